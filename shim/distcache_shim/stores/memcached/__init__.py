"""memcached as the store."""

"""The `distcache` command."""

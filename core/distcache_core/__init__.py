"""What every component shares: wire format, key ids, the fabric file and the fabric map."""

"""The front cache beside other policies, and in a lab."""

"""The DistCache client."""

"""The sockets, threads and clock around the logic."""

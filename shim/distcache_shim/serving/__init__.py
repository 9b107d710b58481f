"""Clients' requests, from the datagram to the answer. No I/O and no clock."""

"""Requests from a trace or a distribution, and the client that plays and checks them."""

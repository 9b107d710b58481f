"""Keys that go from one server's store to another's. No I/O and no clock.

`stages.py` has the theory. `incoming.py` and `outgoing.py` are the ways in for a move's target
and its source, and `leftovers.py` deals with what a store has of keys that have left.
"""

"""The storage server: it serves one store's keys, and keeps the switches' copies equal to them.

Each folder has one job, and imports only from those above it here:

- `stores`: Redis and memcached, behind one interface.
- `balance`: where the boundaries between servers should be.
- `copies`: the values that switches hold.
- `replicas`: popular values that other servers help to answer.
- `moves`: keys that go from one server's store to another's.
- `serving`: clients' requests.
- `shell`: sockets, threads and the clock.

Only `stores` and `shell` do I/O or read a clock. `shim.py` builds the rest, and gives each part
what it uses.
"""

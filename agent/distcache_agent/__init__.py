"""The per-switch agent: ports, routes, insertion and eviction over BF Runtime."""

"""A whole fabric on one Linux machine, and the workloads that run on it."""

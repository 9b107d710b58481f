"""A whole fabric on one machine, built from network namespaces and veths."""

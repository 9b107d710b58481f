"""A compare-and-swap register by Paxos, with no I/O and no clock.

Each revision is decided by one instance of single-decree Paxos among the voters that the revision
before it names, so a write may change the voters freely. The first is decided by all the replicas
of the fabric file, unanimously: while one of them remembers a cluster, no second one is founded.
"""

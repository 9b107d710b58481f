"""The storage server: coherence with the switches, in front of a store."""

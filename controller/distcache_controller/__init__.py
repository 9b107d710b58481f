"""The controller: the replicated fabric map, failure detection and remapping."""

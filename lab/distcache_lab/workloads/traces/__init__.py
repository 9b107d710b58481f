"""The layers of a trace file, and a reader for each layout. `workloads.trace` chooses one."""

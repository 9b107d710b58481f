"""A software switch for TNA programs: P4 to C, two runtimes, a BF Runtime server."""

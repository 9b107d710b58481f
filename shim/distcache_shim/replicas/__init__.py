"""Popular values that are too large for switches, which other servers help to answer."""

"""The copies of keys that switches hold, and their coherence. No I/O and no clock."""

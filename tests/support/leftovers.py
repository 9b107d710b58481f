"""Finding what a lab has left on the machine."""

import os
from contextlib import suppress
from pathlib import Path

MARK = "DISTCACHE_TEST_MARK"


def marked_processes(mark):
    """The live processes that descend from one started with MARK set to this value."""
    found = []
    for entry in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if f"{MARK}={mark}".encode() in Path(f"/proc/{entry}/environ").read_bytes().split(
                b"\0"
            ):
                found.append(int(entry))
    return found


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False

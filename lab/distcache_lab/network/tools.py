"""The programs that a lab needs from the machine."""

from __future__ import annotations

import os
import shutil

from distcache_lab.network.errors import LabError

_PACKAGES = {"ip": "iproute2", "redis-server": "redis-server", "memcached": "memcached"}


def tool(name: str) -> str:
    # An ordinary user's PATH lacks the directories that some systems keep `ip` in.
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if not found:
        raise LabError(
            f"the lab needs {name}, which is not on the PATH. "
            f"On Debian: apt-get install {_PACKAGES[name]}"
        )
    return os.path.abspath(found)


def require_tools(store: str = "redis") -> None:
    for name in ("ip", "memcached" if store == "memcached" else "redis-server"):
        tool(name)

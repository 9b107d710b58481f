"""Limits on the requests that a lab's servers and caching switches take."""

from __future__ import annotations

import time
from collections.abc import Collection
from pathlib import Path

from distcache_core.fabric import Engine, Fabric
from distcache_core.wire import UDP_PORT
from distcache_lab.network.errors import LabError
from distcache_lab.network.run_dir import RunDir
from distcache_softswitch.device import MAX_POLICED_PER_S, POLICED_BYTES, Policing
from distcache_softswitch.policer_file import PolicerFile

_TIMEOUT_S = 30.0
# Offset, value and mask: IPv4 with no options, UDP, to the reserved port, an op of class request.
_REQUEST = (
    (12, b"\x08\x00\x45", b"\xff\xff\xff"),
    (23, b"\x11", b"\xff"),
    (36, UDP_PORT.to_bytes(2), b"\xff\xff"),
    (43, b"\x00", b"\xf0"),
)
_COUNT_AT = 45
"""Where a bundle says how many requests it has."""


def policer_path(directory: RunDir, switch: str) -> Path:
    return directory.path / f"{switch}.policers"


def check_rates(engine: Engine | str, server_rate: float, switch_rate: float) -> None:
    for what, rate in (("server", server_rate), ("switch", switch_rate)):
        if rate and not 1 <= rate <= MAX_POLICED_PER_S:
            raise LabError(
                f"a {what}'s rate is 1 to {MAX_POLICED_PER_S} requests a second, "
                f"or 0 for no limit, not {rate}."
            )
        if rate and engine == "model":
            raise LabError("only the user and xdp engines can limit rates.")


def set_rates(
    fabric: Fabric,
    directory: RunDir,
    server_rate: float,
    switch_rate: float,
    running: Collection[str],
) -> None:
    """Returns when the `running` switches apply them. The others do so as they start."""
    value, mask = bytearray(POLICED_BYTES), bytearray(POLICED_BYTES)
    for at, value_part, mask_part in _REQUEST:
        value[at : at + len(value_part)], mask[at : at + len(mask_part)] = value_part, mask_part
    files = {}
    for name, switch in fabric.switches.items():
        check_rates(switch.engine, server_rate, switch_rate)
        if switch.role != "client_leaf" and switch.engine != "model":
            ports = {
                switch.ports[server.port].dev_port: server_rate
                for host, server in fabric.servers.items()
                if fabric.leaf_of(host) == name
            }
            files[name] = PolicerFile(policer_path(directory, name))
            files[name].write(Policing(value.hex(), mask.hex(), switch_rate, ports, _COUNT_AT))
    deadline = time.monotonic() + _TIMEOUT_S
    while late := [name for name in files if name in running and not files[name].is_applied()]:
        if time.monotonic() > deadline:
            raise LabError(f"{', '.join(late)} did not take the rates in {_TIMEOUT_S:g} s.")
        time.sleep(0.05)

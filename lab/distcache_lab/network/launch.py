"""Starting a lab."""

from __future__ import annotations

import json
import os
import secrets
import select
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from distcache_core.databases import USUAL_DATABASES
from distcache_core.fabric import Fabric, StoreKind, Tuning
from distcache_core.fabric_file import FabricFileError, dump_fabric, parse_fabric
from distcache_lab.network import engines, probes
from distcache_lab.network.daemons import Persistence, require_source
from distcache_lab.network.errors import LabError
from distcache_lab.network.lab import START_TIMEOUT_S, Lab
from distcache_lab.network.rates import check_rates
from distcache_lab.network.run_dir import RunDir
from distcache_lab.network.tools import require_tools
from distcache_lab.network.topology import lab_fabric
from distcache_softswitch.engines.bpf import REFUSAL

_MODEL_TIMEOUT_S = 900.0
_TIMEOUT_S_PER_SERVER = 1.0


class _ProgramRefused(LabError):
    """The kernel's verifier, which changes with each version, did not accept a switch program."""


def start_lab(
    spines: int = 2,
    racks: int = 2,
    servers: int = 2,
    engine: engines.Choice = "auto",
    tuning: Tuning | None = None,
    controllers: int = 3,
    *,
    name: str | None = None,
    store: StoreKind = "redis",
    persistence: Persistence = "log",
    source: Path | None = None,
    spares: int = 0,
    databases: int = USUAL_DATABASES,
    server_rate: float = 0,
    switch_rate: float = 0,
    daemons: bool = True,
    progress: Callable[[str], None] = lambda _: None,
) -> Lab:
    """Returns when every daemon is healthy and packets pass, or raises with nothing left behind.

    The lab ends with this process, however that ends, unless it is detached. With `daemons` off
    there are only the nodes and their cables. The rates are those of `Lab.set_rates`, and
    `source` is that of `Lab.start`, for every daemon.
    """
    directory = RunDir.named(name or f"run-{secrets.token_hex(4)}")
    draft = lab_fabric(spines, racks, servers, "user", tuning, controllers, spares=spares)
    try:
        parse_fabric(dump_fabric(draft))
    except FabricFileError as error:
        raise LabError("\n".join(f"{m.message} {m.suggestion}" for m in error.mistakes)) from None
    check_rates(engine, server_rate, switch_rate)
    if store != "redis" and persistence != "log":
        raise LabError(f"{store} keeps nothing on disk. Only Redis takes --persistence.")
    if source:
        require_source(source)
    require_tools(store)
    if daemons:
        chosen = engines.prepare(engine, draft, progress)
    else:
        chosen = "user" if engine == "auto" else engine
    orders = {
        "directory": str(directory.path),
        "artefacts": str(engines.artefacts_dir()),
        "owner": os.getpid(),
        "daemons": daemons,
        "persistence": persistence,
        "source": source and str(source.absolute()),
    }

    def launch_on(chosen: Literal["user", "xdp", "model"]) -> Lab:
        fabric = lab_fabric(spines, racks, servers, chosen, tuning, controllers, store, spares)
        # An earlier release would not know the setting.
        fabric = replace(fabric, databases=1 if source or store != "redis" else databases)
        timeout_s = _MODEL_TIMEOUT_S if chosen == "model" else START_TIMEOUT_S
        timeout_s += _TIMEOUT_S_PER_SERVER * racks * servers
        return _launch(directory, fabric, orders, (server_rate, switch_rate), timeout_s, progress)

    try:
        return launch_on(chosen)
    except _ProgramRefused:
        if engine != "auto":
            raise
    progress("Using the user engine, as the kernel refuses the programs; --engine xdp shows why")
    return launch_on(engines.prepare("user", draft, progress))


def _launch(
    directory: RunDir,
    fabric: Fabric,
    orders: dict[str, Any],
    rates: tuple[float, float],
    timeout_s: float,
    progress: Callable[[str], None],
) -> Lab:
    progress("Wiring the fabric")
    # In a session of its own, Ctrl-C reaches the lab only through its owner.
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "distcache_lab.network.supervisor"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=_daemon_environment(),
        start_new_session=True,
    )
    lab = Lab(directory, child)
    try:
        _hand_over(child, json.dumps(orders | {"fabric": dump_fabric(fabric)}).encode(), timeout_s)
        if orders["daemons"]:
            _wait_until_serving(lab, timeout_s, progress)
        if any(rates):
            lab.set_rates(*rates)
    except BaseException:
        lab.down()
        raise
    return lab


def _wait_until_serving(lab: Lab, timeout_s: float, progress: Callable[[str], None]) -> None:
    try:
        probes.wait_for_daemons(lab, "", {"healthy"}, timeout_s, progress)
    except LabError as error:
        dead = [daemon.name for daemon in lab.daemons() if daemon.state == "died"]
        if any(REFUSAL in line for name in dead for line in lab.logs(name)):
            raise _ProgramRefused(str(error)) from None
        raise
    probes.wait_for_paths(lab, timeout_s / 4)


def _daemon_environment() -> dict[str, str]:
    """This one's, less what would lead a daemon out of the lab."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith(("NOTIFY_", "WATCHDOG_"))
    }
    if paths := environment.get("PYTHONPATH"):
        environment["PYTHONPATH"] = ":".join(str(Path(p).absolute()) for p in paths.split(":"))
    return environment


def _hand_over(child: subprocess.Popen[bytes], orders: bytes, timeout_s: float) -> None:
    assert child.stdin and child.stdout
    with child.stdout:
        try:
            with child.stdin:
                child.stdin.write(orders)
        except BrokenPipeError:
            pass
        poller = select.poll()
        poller.register(child.stdout, select.POLLIN)
        output = b""
        while poller.poll(timeout_s * 1000):
            if not (more := os.read(child.stdout.fileno(), 1 << 16)):
                break
            output = (output + more)[-(1 << 16) :]
        else:
            raise LabError(f"the lab is not wired after {timeout_s:g} s.")
    lines = output.decode(errors="replace").splitlines()
    if not lines or not lines[-1].startswith("{"):
        raise LabError("the lab's supervisor failed:\n  " + "\n  ".join(lines[-12:]))
    if error := json.loads(lines[-1]).get("error"):
        raise LabError(error)

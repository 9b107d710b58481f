"""Choosing a lab's engine, and building the programs for it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Literal

from distcache_core import sde
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.programs import source_dir, source_of
from distcache_lab.network import linux
from distcache_lab.network.errors import LabError
from distcache_softswitch import toolchain
from distcache_softswitch.device import build
from distcache_softswitch.engines import bpf

Choice = Literal["auto", "user", "xdp", "model"]
_QUIET_BUILD_S = 1.0


def prepare(
    choice: Choice, fabric: Fabric, progress: Callable[[str], None]
) -> Literal["user", "xdp", "model"]:
    """Returns the engine to use, once the fabric's programs are ready to run on it."""
    if choice == "model":
        if obstacle := model_obstacle():
            raise LabError(f"the Tofino model cannot run: {obstacle}.")
        _require_artefacts(fabric)
        return "model"
    if choice == "xdp" and (obstacle := xdp_obstacle()):
        raise LabError(f"the xdp engine cannot run: {obstacle}. Use --engine user.")
    if choice == "xdp" or (choice == "auto" and not xdp_obstacle()):
        try:
            _build("xdp", fabric, progress)
            return "xdp"
        except Error as error:
            if choice == "xdp":
                raise
            progress(f"Using the user engine, as xdp cannot be built: {str(error).splitlines()[0]}")
    _build("user", fabric, progress)
    return "user"


def xdp_obstacle() -> str | None:
    if not linux.is_privileged():
        return "it needs root"
    try:
        toolchain.compiler("xdp")
        bpf.library()
        linux.try_loading_xdp()
    except Error as error:
        return str(error).rstrip(".")
    except OSError as error:
        return f"the kernel refuses to load XDP programs ({error.strerror})"
    return None


def model_obstacle() -> str | None:
    if not os.environ.get("SDE_INSTALL"):
        return "SDE_INSTALL does not name an installed open-p4studio"
    for program in ("tofino-model", "bf_switchd"):
        if not os.access(path := sde.install_dir() / "bin" / program, os.X_OK):
            return f"there is no {path}"
    if not linux.is_privileged():
        return "it needs root"
    free = re.search(r"HugePages_Free:\s*(\d+)", Path("/proc/meminfo").read_text())
    if not free or int(free[1]) < sde.HUGE_PAGES:
        return f"each switch's driver needs {sde.HUGE_PAGES} huge pages. Raise vm.nr_hugepages"
    return None


def artefacts_dir() -> Path:
    """Where `make tofino` leaves its output: in the checkout, else under the working directory."""
    checkout = source_dir().parent
    return (checkout if (checkout / "Makefile").exists() else Path.cwd()) / "build" / "tofino"


def _require_artefacts(fabric: Fabric) -> None:
    newest_source = max(path.stat().st_mtime for path in source_dir().rglob("*.p4"))
    for switch in fabric.switches.values():
        for path in sde.program_files(switch, sde.program_dir(artefacts_dir(), switch)):
            if not path.exists() or path.stat().st_mtime < newest_source:
                raise LabError(f"{path} is missing or older than the P4. Run `make tofino`.")


def _build(engine: Literal["user", "xdp"], fabric: Fabric, progress: Callable[[str], None]) -> None:
    sources = sorted({source_of(switch.role) for switch in fabric.switches.values()})
    with ThreadPoolExecutor(len(sources)) as pool:
        builds = [pool.submit(build, source, engine) for source in sources]
        if wait(builds, _QUIET_BUILD_S).not_done:
            progress(f"Building the switch programs for the {engine} engine; they are then kept")
        for finished in builds:
            finished.result()

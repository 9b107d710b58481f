"""What `switch-driver.service` runs: a program that was compiled elsewhere, on either engine."""

from __future__ import annotations

import argparse
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from distcache_core import sde
from distcache_core.daemon import configure_logging
from distcache_core.errors import ConfigError, Error
from distcache_core.fabric import Switch
from distcache_core.fabric_file import load_fabric
from distcache_core.sd_notify import Notifier
from distcache_softswitch.bfrt import Driver, Server
from distcache_softswitch.device import Program, open_device

log = logging.getLogger(__name__)

PROGRAM_FORMAT = 1
SWITCHD_STOP_S = 20.0
_DESCRIPTION = "program.json"
_BINARY = "switch.bpf.o"
_STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT}
_PASS_S = 1.0


def export(program: Program, scratch: Path) -> dict[str, Path]:
    """The files of an xdp program's directory, by their names in it."""
    description = scratch / _DESCRIPTION
    fields = {"name": program.name, "schema": program.schema, "layout": program.layout}
    description.write_text(json.dumps({"format": PROGRAM_FORMAT, **fields}))
    return {_DESCRIPTION: description, _BINARY: program.binary}


def _load(directory: Path) -> Program:
    try:
        stored = json.loads((directory / _DESCRIPTION).read_bytes())
        if stored["format"] == PROGRAM_FORMAT:
            binary = directory / _BINARY
            return Program(stored["name"], stored["schema"], "xdp", binary, stored["layout"])
    except (OSError, ValueError, LookupError, TypeError):
        pass
    raise ConfigError(f"{directory} holds no program of this release. Remove it, and deploy.")


def _run_xdp(switch: Switch, directory: Path) -> None:
    with open_device(_load(directory), "xdp", switch.pipes) as device:
        for port in switch.ports.values():
            device.port_attach(port.dev_port, str(port.interface))
        with Server(Driver(device), switch.bfrt_port) as server:
            _watch(lambda: server.is_healthy(_PASS_S))


def _run_tofino(switch: Switch, directory: Path) -> None:
    """bf_switchd does not speak to systemd, so its BF Runtime port stands for its health."""
    install = sde.install_dir()

    def answers() -> bool:
        if (status := switchd.poll()) is not None:
            raise Error(f"bf_switchd ended with status {status}")
        try:
            socket.create_connection(("127.0.0.1", switch.bfrt_port), _PASS_S).close()
        except OSError:
            return False
        return True

    with tempfile.NamedTemporaryFile("w", suffix=".conf") as conf:
        json.dump(sde.conf(switch, directory), conf, indent=2)
        conf.flush()
        switchd = subprocess.Popen(
            sde.switchd_command(install, switch, Path(conf.name)),
            env=os.environ | sde.environment(install),
            stdin=subprocess.DEVNULL,
            preexec_fn=lambda: signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS),
        )
        try:
            _watch(answers)
        finally:
            switchd.terminate()
            try:
                switchd.wait(SWITCHD_STOP_S)
            except subprocess.TimeoutExpired:
                switchd.kill()


def _watch(is_healthy: Callable[[], bool]) -> None:
    """Reports to systemd, whose limits bound the start and any silence, until told to stop."""
    notifier, ready = Notifier(), False
    while True:
        if is_healthy():
            if not ready:
                log.info("The program is loaded, and BF Runtime answers.")
                notifier.ready()
                ready = True
            notifier.alive()
        if signal.sigtimedwait(_STOP_SIGNALS, _PASS_S):
            notifier.stopping()
            return


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fabric", required=True, type=Path, metavar="FILE")
    parser.add_argument("--name", required=True)
    parser.add_argument("--program", required=True, type=Path, metavar="DIR")
    args = parser.parse_args()
    configure_logging("info")
    # Every thread from here on inherits the mask, so the signals reach only `_watch`.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        if not (switch := load_fabric(args.fabric).switches.get(args.name)):
            raise ConfigError(f'{args.fabric} has no switch "{args.name}"')
        (_run_tofino if switch.engine == "tofino" else _run_xdp)(switch, args.program)
    except (Error, OSError) as error:
        log.error("%s", error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

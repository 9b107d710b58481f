"""The supervisor's children, in a PID namespace that ends with the supervisor."""

from __future__ import annotations

import os
import select
import shutil
import signal
import subprocess
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from distcache_lab.network import linux
from distcache_lab.network.daemons import Daemon
from distcache_lab.network.run_dir import RunDir
from distcache_lab.network.wiring import Network

_EXIT_TIMEOUT_S = 20.0
_MAX_LOG_BYTES = 64 << 20


def confine_children() -> int:
    """Puts all later children in a PID namespace, and returns the id of its first process.

    When that one ends, as it does with this process, the kernel kills all the others.
    """
    linux.unshare(linux.CLONE_NEWPID)
    parent = os.pidfd_open(os.getpid())
    first = os.fork()
    if not first:
        try:
            linux.die_with_parent()
            signal.signal(signal.SIGCHLD, signal.SIG_IGN)
            os.closerange(0, parent)
            select.select([parent], [], [])
        finally:
            os._exit(0)
    os.close(parent)
    return first


class Processes:
    def __init__(self, network: Network, directory: RunDir) -> None:
        self._network = network
        self._directory = directory
        self.daemons: dict[str, Daemon] = {}
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, daemon: Daemon) -> None:
        """Does nothing if it runs."""
        self.daemons[daemon.name] = daemon
        if self.is_running(daemon.name):
            return
        state = self._directory.state(daemon.name)
        state.mkdir(exist_ok=True)
        with self._network.inside(daemon.node), self._directory.log(daemon.name).open("ab") as log:
            self._children[daemon.name] = subprocess.Popen(
                daemon.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=state,
                env=os.environ | daemon.environment,
                start_new_session=True,
            )

    def kill(self, names: Iterable[str]) -> None:
        children = [self._children.pop(name) for name in names if name in self._children]
        for child in children:
            if child.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_EXIT_TIMEOUT_S)

    def remove(self, name: str) -> None:
        self.kill([name])
        self.daemons.pop(name, None)
        shutil.rmtree(self._directory.state(name), ignore_errors=True)

    def is_running(self, name: str) -> bool:
        return name in self._children and self._children[name].poll() is None

    def send(self, name: str, number: int) -> None:
        """Does nothing unless it runs."""
        if name in self._children:
            self._children[name].send_signal(number)

    def describe(self, name: str) -> dict[str, Any]:
        daemon, child = self.daemons[name], self._children.get(name)
        status = child.poll() if child else None
        running = child is not None and status is None
        return {
            "name": name,
            "node": daemon.node,
            "state": "running" if running else "died" if child else "killed",
            "pid": child.pid if child and running else None,
            "exit_status": status,
            "probe": daemon.probe,
        }

    def tend(self) -> None:
        """Collects the dead, and starts a log anew when it has grown too large."""
        for name, child in self._children.items():
            child.poll()
            with suppress(OSError):
                if self._directory.log(name).stat().st_size > _MAX_LOG_BYTES:
                    os.truncate(self._directory.log(name), 0)


def end_guests(namespaces: set[str], spare: set[int]) -> None:
    """Kills what was started on the lab's hosts from outside, and whatever that left behind."""
    deadline = time.monotonic() + _EXIT_TIMEOUT_S
    while time.monotonic() < deadline:
        pids = {int(entry) for entry in os.listdir("/proc") if entry.isdigit()} - spare
        if not [pid for pid in pids if _kill_if_inside(pid, namespaces)]:
            return
        time.sleep(0.01)


def _kill_if_inside(pid: int, namespaces: set[str]) -> bool:
    with suppress(OSError):
        # The descriptor is taken first, so that the signal cannot reach a later owner of the id.
        process = os.pidfd_open(pid)
        try:
            if os.readlink(f"/proc/{pid}/ns/net") in namespaces:
                signal.pidfd_send_signal(process, signal.SIGKILL)
                return True
        finally:
            os.close(process)
    return False

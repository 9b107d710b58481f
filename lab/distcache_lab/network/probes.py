"""Whether a lab's daemons serve and its packets arrive."""

from __future__ import annotations

import signal
import socket
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from distcache_lab.network.errors import LabError

if TYPE_CHECKING:
    from distcache_lab.network.lab import Lab

Health = Literal["healthy", "unhealthy", "silent"]

_PROBE_TIMEOUT_S = 2.0
_PAUSE_S = 0.05
_LOG_LINES = 12
_EXCHANGES = {
    "http": (b"GET /healthz HTTP/1.0\r\n\r\n", b" 200 "),
    "redis": (b"PING\r\n", b"+PONG"),
}


@dataclass(frozen=True)
class DaemonStatus:
    name: str
    node: str
    state: Literal["running", "killed", "died"]
    """"killed" was asked for; "died" was not."""
    pid: int | None
    exit_status: int | None
    probe: tuple[str, str, int] | None


def health(lab: Lab, daemon: DaemonStatus) -> tuple[Health, str]:
    """The verdict, and the daemon's own words. It is asked from its node, so no cut hides it."""
    if daemon.state != "running":
        return "silent", ""
    if daemon.probe is None:
        return "healthy", ""
    kind, host, port = daemon.probe
    with lab.open_socket(daemon.node, "tcp") as link:
        link.settimeout(_PROBE_TIMEOUT_S)
        try:
            link.connect((host, port))
            if kind not in _EXCHANGES:
                return "healthy", ""
            question, good = _EXCHANGES[kind]
            link.sendall(question)
            with link.makefile("rb") as reply:
                line = reply.readline(256)
                body = reply.read(1 << 16).partition(b"\r\n\r\n")[2] if kind == "http" else b""
        except OSError:
            return "silent", ""
    if not line:
        return "silent", ""
    return "healthy" if good in line else "unhealthy", body.decode(errors="replace").strip()


def obituary(lab: Lab, daemon: DaemonStatus) -> str:
    status = daemon.exit_status or 0
    if status >= 0:
        return _with_log(lab, daemon, f"exited with status {status}")
    return _with_log(lab, daemon, f"was ended by signal {-status} ({signal.strsignal(-status)})")


def _with_log(lab: Lab, daemon: DaemonStatus, what: str) -> str:
    lines = lab.logs(daemon.name, _LOG_LINES)
    log = "Its log ends:" + "".join(f"\n  {line}" for line in lines)
    return f"{daemon.name} {what}. {log if lines else 'Its log is empty.'}"


def wait_for_daemons(
    lab: Lab,
    name: str,
    good: Collection[Health],
    timeout_s: float,
    progress: Callable[[str], None] | None = None,
) -> None:
    deadline = time.monotonic() + timeout_s
    passed: set[str] = set()
    while True:
        daemons = [daemon for daemon in lab.daemons(name) if daemon.state != "killed"]
        for daemon in daemons:
            if daemon.state == "died":
                raise LabError(obituary(lab, daemon))
        # They are listed after those that they need, so the first to fail is the likely cause.
        for daemon in daemons:
            if daemon.name not in passed and health(lab, daemon)[0] not in good:
                break
            passed.add(daemon.name)
        else:
            return
        if time.monotonic() > deadline:
            words = health(lab, daemon)[1].rstrip(".") or "it does not answer"
            raise LabError(_with_log(lab, daemon, f"is not serving after {timeout_s:g} s: {words}"))
        if progress:
            progress(f"Waiting for {daemon.name} ({len(passed)} of {len(daemons)} daemons serve)")
        time.sleep(_PAUSE_S)


def wait_for_paths(lab: Lab, timeout_s: float) -> None:
    """Waits until a datagram has gone from client0 to each server, and one has come back."""
    deadline = time.monotonic() + timeout_s
    fabric = lab.fabric
    with lab.open_socket("client0", "udp") as client:
        client.bind((fabric.clients["client0"].address, 0))
        for name, server in fabric.servers.items():
            with lab.open_socket(name, "udp") as far:
                far.bind((server.address, 0))
                while not (_arrives(client, far) and _arrives(far, client)):
                    if time.monotonic() > deadline:
                        raise LabError(
                            f"every daemon serves, but after {timeout_s:g} s no packet passes "
                            f"between client0 and {name} on the {lab.engine} engine."
                        )


def _arrives(sender: socket.socket, receiver: socket.socket) -> bool:
    receiver.settimeout(_PAUSE_S * 2)
    try:
        sender.sendto(b"distcache lab", receiver.getsockname())
        return bool(receiver.recvfrom(64)[1] == sender.getsockname())
    except OSError:
        time.sleep(_PAUSE_S)
        return False

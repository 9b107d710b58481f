"""What every daemon shares: flags, logging, signals, systemd, metrics and health.

def serve(daemon: Daemon) -> None:
    with Server(daemon.fabric.servers[daemon.name].control, daemon.credentials):
        daemon.health = lambda: (True, "Serving.")
        daemon.ready()
        while daemon.running(0.25):
            do_a_pass()

sys.exit(run("shim", serve, "The storage server's daemon."))
"""

from __future__ import annotations

import argparse
import fcntl
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from prometheus_client import Gauge

from distcache_core.errors import ConfigError, Error
from distcache_core.fabric import Controller, Endpoint, Fabric, Server, Switch
from distcache_core.fabric_file import load_fabric
from distcache_core.identity import NODE_CERT, Credentials, Identity
from distcache_core.monitoring import HealthCheck, MonitoringServer
from distcache_core.sd_notify import Notifier

log = logging.getLogger(__name__)

DaemonRole = Literal["controller", "agent", "shim"]
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class Daemon:
    """The surroundings of one daemon."""

    def __init__(self, role: DaemonRole, args: argparse.Namespace) -> None:
        self.args = args
        self.name: str = args.name
        self.fabric = load_fabric(args.fabric)
        """The fabric as the file has it. The controllers' map is the one to act on."""
        node = _node(self.fabric, role, self.name, args.fabric)
        self.metrics_endpoint = Endpoint(node.host, node.metrics_port)
        self.credentials = Credentials.for_fabric(self.fabric, Identity(role, self.name), args.pki)
        self.state_dir: Path = args.state_dir
        """It exists, and no other daemon uses it."""
        claim_directory(self.state_dir)
        self.health: HealthCheck = lambda: (False, f"{self.name} is starting.")
        """What `/healthz` asks, on a thread of its own. The daemon replaces it."""
        self.stopping = threading.Event()
        """Set on SIGTERM, SIGINT and `fail`."""
        self.on_stop: Callable[[], object] = lambda: None
        """Wakes a main loop that waits for something other than `stopping`."""
        self.failure: BaseException | None = None
        self._notifier = Notifier()

    def ready(self) -> None:
        """Tells systemd that the daemon has started."""
        self._notifier.ready()

    def running(self, wait_s: float = 0.0) -> bool:
        """Feeds systemd's watchdog, sleeps up to `wait_s`, and says whether to go on."""
        self._notifier.alive()
        return not (self.stopping.wait(wait_s) if wait_s > 0 else self.stopping.is_set())

    def stop(self) -> None:
        if not self.stopping.is_set():
            self._notifier.stopping()
            self.stopping.set()
            self.on_stop()

    def fail(self, error: BaseException) -> None:
        """Stops the daemon, from any thread, with this as its last word and a non-zero status."""
        self.failure = self.failure or error
        self.stop()


def run(
    role: DaemonRole,
    serve: Callable[[Daemon], None],
    description: str,
    add_arguments: Callable[[argparse.ArgumentParser], object] | None = None,
    argv: Sequence[str] | None = None,
) -> int:
    """Runs `serve` on the main thread and returns the exit status.

    An exception that ends any other thread stops the daemon too, so that it is restarted whole.
    """
    parser = _parser(role, description)
    if add_arguments:
        add_arguments(parser)
    args = parser.parse_args(argv)
    configure_logging(args.log_level)
    try:
        daemon = Daemon(role, args)
        for number in (signal.SIGTERM, signal.SIGINT):
            # The handler may interrupt the main thread while that holds the event's lock.
            signal.signal(number, lambda *_: threading.Thread(target=daemon.stop).start())
        threading.excepthook = lambda died: daemon.fail(died.exc_value or died.exc_type())
        if daemon.credentials.directory is not None:
            _export_expiry(daemon.credentials.directory / NODE_CERT)
        monitoring = MonitoringServer(daemon.metrics_endpoint, lambda: daemon.health())
        try:
            serve(daemon)
        finally:
            daemon.stop()
            monitoring.close()
        if daemon.failure is not None:
            raise daemon.failure
    except Error as error:
        log.error("%s", error)
        return 1
    return 0


def configure_logging(level: str) -> None:
    """Logs to standard error: with priorities when that is the journal, else with times."""
    handler = logging.StreamHandler()
    if _stderr_is_journal():
        handler.setFormatter(_JournalFormatter())
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.getLogger("grpc").setLevel(logging.WARNING)


class _JournalFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = _SYSLOG_PRIORITIES.get(record.levelno, 2)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def _stderr_is_journal() -> bool:
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _parser(role: DaemonRole, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"distcache_{role}", description=description)
    add = parser.add_argument
    add("--fabric", required=True, type=Path, metavar="FILE", help="the fabric file")
    add("--name", required=True, help="this node's name in the fabric file")
    add("--state-dir", required=True, type=Path, metavar="DIR", help="what survives a restart")
    add("--pki", type=Path, metavar="NODE_DIR", help="this node's ca.crt, node.crt and node.key")
    add("--log-level", default="info", choices=["debug", "info", "warning", "error"])
    return parser


def _node(fabric: Fabric, role: DaemonRole, name: str, path: Path) -> Controller | Switch | Server:
    sections: dict[str, tuple[str, Mapping[str, Controller | Switch | Server]]] = {
        "controller": ("controllers", fabric.controllers),
        "agent": ("switches", fabric.switches),
        "shim": ("servers", fabric.servers),
    }
    section, nodes = sections[role]
    if name not in nodes:
        known = ", ".join(list(nodes)[:8]) + (", ..." if len(nodes) > 8 else "")
        raise ConfigError(f'{path}: --name "{name}" is not under {section}, which has {known}')
    return nodes[name]


def claim_directory(state_dir: Path) -> ExitStack:
    """Locks the directory until the result is closed, or the process ends."""
    with ExitStack() as stack:
        try:
            state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.callback(os.close, descriptor := os.open(state_dir, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"{state_dir} is in use by another daemon") from None
        except OSError as error:
            raise ConfigError(f"cannot keep state in {state_dir}: {error.strerror}") from None
        return stack.pop_all()


def _export_expiry(certificate: Path) -> None:
    def expiry() -> float:
        from distcache_core.pki import describe  # Slow to import, and start-up does not need it.

        try:
            return describe(certificate).expires.timestamp()
        except ConfigError:
            return 0.0

    Gauge(
        "distcache_certificate_expiry_timestamp_seconds",
        "When this daemon's certificate expires; 0 when its file cannot be read.",
    ).set_function(expiry)

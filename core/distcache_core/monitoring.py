"""A daemon's HTTP port: `/metrics` for Prometheus, and `/healthz`."""

from __future__ import annotations

import contextlib
import logging
import socket
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, generate_latest

from distcache_core.errors import ConfigError
from distcache_core.fabric import Endpoint
from distcache_core.listening import listen_endpoint

log = logging.getLogger(__name__)

HealthCheck = Callable[[], tuple[bool, str]]
"""Says whether the daemon is healthy, and a sentence on why."""

_MAX_CONNECTIONS = 16
_TEXT = "text/plain; charset=utf-8"


class MonitoringServer:
    """Serves prometheus-client's default registry, from construction until `close`."""

    def __init__(self, endpoint: Endpoint, health: HealthCheck) -> None:
        self.health = health
        local = listen_endpoint(endpoint)
        family = socket.AF_INET6 if ":" in local.host else socket.AF_INET
        try:
            self._listener = socket.create_server((local.host, local.port), family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (")[0]
            raise ConfigError(f"cannot listen on {endpoint} for metrics: {cause}") from None
        self._slots = threading.Semaphore(_MAX_CONNECTIONS)
        self._closed = threading.Event()
        threading.Thread(target=self._accept, name="http", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                connection, peer = self._listener.accept()
            except OSError:
                self._closed.wait(0.1)
                continue
            if self._slots.acquire(blocking=False):
                threading.Thread(target=self._serve, args=(connection, peer), daemon=True).start()
            else:
                connection.close()

    def _serve(self, connection: socket.socket, peer: Any) -> None:
        try:
            with connection, contextlib.suppress(OSError):
                _Handler(connection, peer, self)  # type: ignore[arg-type]
        finally:
            self._slots.release()


class _Handler(BaseHTTPRequestHandler):
    server: Any
    timeout = 5.0

    def do_GET(self) -> None:
        try:
            status, kind, body = self._answer(self.path.partition("?")[0])
        except Exception:
            log.exception("cannot answer an HTTP request")
            status, kind, body = 500, _TEXT, b"An internal error; see the daemon's log.\n"
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _answer(self, path: str) -> tuple[int, str, bytes]:
        if path == "/metrics":
            return 200, CONTENT_TYPE_LATEST, generate_latest(REGISTRY)
        if path == "/healthz":
            healthy, sentence = self.server.health()
            return 200 if healthy else 503, _TEXT, f"{sentence}\n".encode()
        return 404, _TEXT, b"There are /metrics and /healthz.\n"

    def log_message(self, format: str, *args: Any) -> None:
        pass

"""The proxy's process: its listeners, its limits, signals and systemd."""

from __future__ import annotations

import asyncio
import logging
import os
import resource
import signal
import socket
import ssl
import stat
from contextlib import ExitStack, closing, suppress
from ipaddress import ip_address
from time import monotonic

import uvloop

from distcache_core.errors import ConfigError
from distcache_core.fabric import Endpoint
from distcache_core.listening import listen_endpoint
from distcache_core.metrics import export
from distcache_core.monitoring import MonitoringServer
from distcache_core.sd_notify import Notifier
from distcache_proxy.connection import Connection
from distcache_proxy.settings import Settings
from distcache_proxy.shared import Shared

log = logging.getLogger(__name__)

CHORE_PERIOD_S = 0.1
BACKLOG = 1024
HANDSHAKE_S = 10.0
KEEPALIVE_S = 300
LARGEST_REQUESTS = 4
"""However low the limit on buffers is set, there is room for this many."""


def serve(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT. Raises ConfigError if it cannot start."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    loop, notifier, stopping = asyncio.get_running_loop(), Notifier(), asyncio.Event()
    tls = _tls_context(settings) if settings.tls_listen else None
    shared = Shared(settings)
    with ExitStack() as stack:
        stack.enter_context(closing(shared.fleet))
        stack.enter_context(closing(shared.reads))
        if shared.express:
            stack.enter_context(closing(shared.express))
        listeners: list[tuple[socket.socket, ssl.SSLContext | None]] = [
            *((stack.enter_context(_bind(at, settings)), None) for at in settings.listen),
            *((stack.enter_context(_bind(at, settings)), tls) for at in settings.tls_listen),
        ]
        if settings.socket:
            listeners.append((_bind_path(settings.socket, settings.socket_mode, stack), None))
        if settings.metrics:
            export(shared.metrics)
            stack.enter_context(closing(MonitoringServer(settings.metrics, shared.health)))
        # Clients that connect meanwhile wait in the backlog, so none is refused for coming early.
        await shared.fleet.learn()
        if shared.front:
            shared.front.check_store()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        loop.add_signal_handler(signal.SIGHUP, _reload_certificate, tls, settings)
        servers = [await _accept_on(*listener, shared) for listener in listeners]
        watcher = asyncio.create_task(shared.fleet.watch())
        notifier.ready()
        while not stopping.is_set():
            if watcher.done():
                watcher.result()
            notifier.alive()
            _enforce_limits(shared)
            await asyncio.sleep(CHORE_PERIOD_S)
        notifier.stopping()
        watcher.cancel()
        for server in servers:
            server.close()
        await _drain(shared)


async def _accept_on(
    sock: socket.socket, tls: ssl.SSLContext | None, shared: Shared
) -> asyncio.AbstractServer:
    loop = asyncio.get_running_loop()
    start = loop.create_unix_server if sock.family == socket.AF_UNIX else loop.create_server
    name = sock.getsockname()
    log.info(
        "listening on %s%s",
        name if isinstance(name, str) else Endpoint(*name[:2]),
        " with TLS" * bool(tls),
    )
    return await start(
        lambda: Connection(shared),
        sock=sock.dup(),
        backlog=BACKLOG,
        ssl=tls,
        ssl_handshake_timeout=HANDSHAKE_S if tls else None,
    )


def _enforce_limits(shared: Shared) -> None:
    now, holders = monotonic(), []
    for connection in list(shared.connections):
        if held := connection.held_bytes():
            if connection.is_stalled(now):
                connection.abort("stalled")
            else:
                holders.append((held, connection))
    total = sum(held for held, _ in holders)
    limit = max(shared.settings.max_buffer_bytes, LARGEST_REQUESTS * shared.fleet.max_request_bytes)
    if total > limit:
        holders.sort(key=lambda holder: holder[0])
    while total > limit:
        held, connection = holders.pop()
        connection.abort("memory")
        total -= held
    shared.buffered_bytes = total


async def _drain(shared: Shared) -> None:
    deadline = monotonic() + shared.settings.timeout_s + 1
    for connection in list(shared.connections):
        connection.finish()
    while shared.connections and monotonic() < deadline:
        await asyncio.sleep(CHORE_PERIOD_S / 10)


def _bind(endpoint: Endpoint, settings: Settings) -> socket.socket:
    local = listen_endpoint(endpoint)
    family = socket.AF_INET6 if ":" in local.host else socket.AF_INET
    try:
        sock = socket.create_server((local.host, local.port), family=family, backlog=BACKLOG)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise ConfigError(f"cannot listen on {endpoint}: {cause}") from None
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_S)
    guarded = settings.password or (settings.ca_file and endpoint in settings.tls_listen)
    if not guarded and not ip_address(local.host).is_loopback:
        log.warning("anyone who reaches %s can read and change every key; set a password", endpoint)
    return sock


def _bind_path(path: str, mode: int, stack: ExitStack) -> socket.socket:
    sock = stack.enter_context(socket.socket(socket.AF_UNIX))
    try:
        if _is_abandoned(path):
            os.unlink(path)
        sock.bind(path)
        stack.callback(_remove, path)
        os.chmod(path, mode)
        sock.listen(BACKLOG)
    except OSError as error:
        raise ConfigError(f"cannot listen on {path}: {error.strerror or error}") from None
    return sock


def _is_abandoned(path: str) -> bool:
    """Whether the path is a socket that a process left behind."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            return stat.S_ISSOCK(os.lstat(path).st_mode)
        except OSError:
            pass
    return False


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _tls_context(settings: Settings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_certificate(context, settings)
    if settings.ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(settings.ca_file)
        except OSError as error:
            raise ConfigError(f"{settings.ca_file}: not a usable authority: {error}") from None
    return context


def _load_certificate(context: ssl.SSLContext, settings: Settings) -> None:
    if not settings.cert_file:
        raise ConfigError("listening with TLS needs a certificate: give --cert-file and --key-file")
    try:
        # The empty password keeps OpenSSL from asking a terminal for one.
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        files = " and ".join(filter(None, (settings.cert_file, settings.key_file)))
        raise ConfigError(f"{files}: not a usable certificate and key: {error}") from None


def _reload_certificate(context: ssl.SSLContext | None, settings: Settings) -> None:
    if context is None:
        return
    try:
        # A load that fails half-way would leave the context in use with no key.
        _load_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), settings)
        _load_certificate(context, settings)
    except ConfigError as error:
        log.error("keeping the present certificate: %s", error)
    else:
        log.info("read the certificate again")

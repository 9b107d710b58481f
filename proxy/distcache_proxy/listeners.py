"""The sockets on which a proxy accepts connections, and its certificate."""

from __future__ import annotations

import logging
import os
import socket
import ssl
import stat
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from typing import NamedTuple

from distcache_core.errors import ConfigError
from distcache_core.fabric import Endpoint
from distcache_core.listening import listen_endpoint
from distcache_proxy.settings import Settings

log = logging.getLogger(__name__)

BACKLOG = 1024
KEEPALIVE_S = 300


class Listener(NamedTuple):
    sock: socket.socket
    has_tls: bool

    def announce(self) -> None:
        name = self.sock.getsockname()
        where = name if isinstance(name, str) else Endpoint(*name[:2])
        log.info("listening on %s%s", where, " with TLS" * self.has_tls)


def open_listeners(settings: Settings, stack: ExitStack) -> list[Listener]:
    """Clients that connect before the proxy serves wait in the backlog, and are not refused."""
    listeners = [
        Listener(stack.enter_context(_bind(endpoint, settings)), has_tls)
        for endpoints, has_tls in ((settings.listen, False), (settings.tls_listen, True))
        for endpoint in endpoints
    ]
    if settings.socket:
        listeners.append(Listener(_bind_path(settings.socket, settings.socket_mode, stack), False))
    return listeners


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


def tls_context(settings: Settings) -> ssl.SSLContext:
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


def reload_certificate(context: ssl.SSLContext | None, settings: Settings) -> None:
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

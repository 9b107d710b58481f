"""Starts a proxy: one process that does everything, or a supervisor and its workers."""

from __future__ import annotations

import asyncio
import resource
import ssl
from contextlib import ExitStack, closing, suppress

import uvloop

from distcache_core.client_config import ClientConfig
from distcache_core.errors import ConfigError
from distcache_core.sd_notify import Notifier
from distcache_proxy.counts import Board
from distcache_proxy.handover import STOP_SIGNALS
from distcache_proxy.listeners import Listener, open_listeners, tls_context
from distcache_proxy.settings import Settings
from distcache_proxy.supervisor import Supervisor
from distcache_proxy.worker import Worker


def serve(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT. Raises ConfigError if it cannot start, and WorkerDied."""
    if settings.workers > 1 and settings.front_cache:
        raise ConfigError(
            "a front cache is one process's, and would not see other workers' writes. "
            "Leave out --workers, or the --front options."
        )
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    tls = tls_context(settings) if settings.tls_listen else None
    # A mistake in it is to be told once, and not by every worker.
    ClientConfig.load(settings.config)
    with ExitStack() as stack:
        listeners = open_listeners(settings, stack)
        if settings.workers > 1:
            uvloop.run(Supervisor(settings, listeners, tls).run())
        else:
            uvloop.run(_serve_alone(settings, listeners, tls))


async def _serve_alone(
    settings: Settings, listeners: list[Listener], tls: ssl.SSLContext | None
) -> None:
    notifier = Notifier()
    with closing(Worker(settings, Board(1), 0, tls)) as worker, worker.shared.report.published():
        await worker.start()
        for number in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, worker.stopping.set)
        for listener in listeners:
            listener.announce()
            await worker.accept_on(listener)
        notifier.ready()
        await worker.serve(notifier.alive)
        notifier.stopping()
        await worker.drain()

"""Makes the cache's calls on shims in the background, so that a slow shim holds up only itself."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from distcache_agent.cache import Answer, Request
from distcache_core.fabric import Endpoint
from distcache_core.identity import Credentials, Identity
from distcache_core.rpc import Channel, RpcError
from distcache_core.shim_api import AUDIT, INQUIRE, PLACE, Inquiry, Placement

log = logging.getLogger(__name__)

CALL_TIMEOUT_S = 2.0
WORKERS = 32


class ShimCalls:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._pool = ThreadPoolExecutor(WORKERS, thread_name_prefix="shim-call")
        self._channels: dict[str, Channel] = {}
        self._failing: set[str] = set()

    def start(
        self,
        server: str,
        endpoint: Endpoint,
        request: Request,
        done: Callable[[Answer | None], None],
    ) -> None:
        """`done` is called on another thread, with None if the call failed."""
        channel = self._channels.get(server)
        if channel is None or channel.endpoint != endpoint:
            if channel:
                channel.close()
            channel = Channel(endpoint, Identity("shim", server), self._credentials)
            self._channels[server] = channel
        self._pool.submit(self._call, channel, request, done)

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()
        self._pool.shutdown(cancel_futures=True)

    def _call(
        self, channel: Channel, request: Request, done: Callable[[Answer | None], None]
    ) -> None:
        server = channel.peer.name
        answer: Answer | None = None
        try:
            if isinstance(request, Inquiry):
                answer = channel.call(INQUIRE, request, CALL_TIMEOUT_S)
            elif isinstance(request, Placement):
                answer = channel.call(PLACE, request, CALL_TIMEOUT_S)
            else:
                answer = channel.call(AUDIT, request, CALL_TIMEOUT_S)
            self._failing.discard(server)
        except RpcError as error:
            if server not in self._failing:
                log.warning("No new keys of %s can be cached: %s", server, error)
                self._failing.add(server)
        finally:
            done(answer)

"""Makes a shim's calls on other shims, in the background."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from distcache_core.fabric import Fabric
from distcache_core.identity import Credentials, Identity
from distcache_core.peer_api import MAX_PARCEL_BYTES
from distcache_core.rpc import MAX_MESSAGE_BYTES, Channel, RpcError, Unavailable
from distcache_shim.effects import PeerCall

WORKERS = 24
"""More than the replicas that may be fetched at once, so that no move waits for those."""


class Peers:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._pool = ThreadPoolExecutor(WORKERS, thread_name_prefix="peer-call")
        self._channels: dict[str, Channel] = {}

    def start(self, call: PeerCall, fabric: Fabric, done: Callable[[object], None]) -> None:
        """`done` is called on another thread, with the answer or an `RpcError`."""
        for name, channel in list(self._channels.items()):
            if name not in fabric.servers or fabric.servers[name].control != channel.endpoint:
                self._channels.pop(name).close()
        if call.server in fabric.servers and call.server not in self._channels:
            self._channels[call.server] = Channel(
                fabric.servers[call.server].control,
                Identity("shim", call.server),
                self._credentials,
                max_answer_bytes=MAX_PARCEL_BYTES + MAX_MESSAGE_BYTES,
            )
        self._pool.submit(_call, self._channels.get(call.server), call, done)

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()
        self._pool.shutdown(cancel_futures=True)


def _call(channel: Channel | None, call: PeerCall, done: Callable[[object], None]) -> None:
    answer: object = Unavailable(f"{call.server} is not in the map")
    try:
        if channel:
            answer = channel.call(call.method, call.request, call.timeout_s)
    except RpcError as error:
        answer = error
    try:
        done(answer)
    except Exception as error:
        # The pool would keep it to itself, and whatever awaits the answer would wait for ever.
        threading.excepthook(
            threading.ExceptHookArgs((type(error), error, error.__traceback__, None))
        )

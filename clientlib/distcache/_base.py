"""What the sync and the asyncio client have in common."""

from __future__ import annotations

import os
import socket
import time
import weakref
from collections.abc import Iterable, Iterator
from itertools import count

from distcache._arguments import Encodable, encode_keys
from distcache._call import Call, Command, Inspect, Read
from distcache._errors import DataError, Unavailable
from distcache._front.cache import Front, FrontCache, Missed
from distcache._front.calls import FrontRead
from distcache._operations import Request
from distcache._owners import Owners
from distcache._views import Hints
from distcache_core.client_config import ClientConfig
from distcache_core.databases import MAX_DATABASES, full_name
from distcache_core.keys import KeyHasher
from distcache_core.wire import UDP_PORT, Commands, Layer, max_frame_bytes

DEFAULT_TIMEOUT_S = 5.0
RECEIVE_BYTES = 2048
SOCKET_BUFFER_BYTES = 1 << 20
STREAM_CONNECT_S = 0.5
MAX_IDLE_STREAMS = 16
CALLS_IN_FLIGHT = 64
"""The most datagrams that one socket waits on; their replies fit the smallest receive buffer."""
DATAGRAMS_IN_FLIGHT = 2 * CALLS_IN_FLIGHT
"""So do this many, where reads take several."""

ConfigPath = str | os.PathLike[str] | None

_clients: weakref.WeakSet[BaseClient] = weakref.WeakSet()


def _after_fork() -> None:
    for client in list(_clients):
        client._start_afresh()
        if client._front:
            client._front.start_afresh()


os.register_at_fork(after_in_child=_after_fork)


def request_ids(step: int = 1) -> Iterator[int]:
    """Numbers from a random start, so that no two senders share one."""
    return count(int.from_bytes(os.urandom(8)) >> 1, step)


def new_tally() -> list[int]:
    """A count of answers for each `Layer`."""
    return [0] * len(Layer)


def stats_of(tallies: Iterable[list[int]], front: Front | None) -> dict[str, int]:
    server, spine, leaf = map(sum, zip(new_tally(), *tallies, strict=True))
    return {
        "switch_hits": spine + leaf,
        "spine_hits": spine,
        "leaf_hits": leaf,
        "server_replies": server,
        "front_hits": front.hits[0] if front else 0,
    }


def explain(error: OSError) -> str:
    return error.strerror or str(error) or "timed out"


class BaseClient:
    def __init__(
        self,
        config: ConfigPath = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
        front_cache: FrontCache | None = None,
        db: int = 0,
    ) -> None:
        """
        `config` is the path of the fabric's client file; by default `$DISTCACHE_CONFIG`.
        `timeout` is the seconds that a call may spend on one key, retries included.
        `front_cache` answers the hottest keys in this process, with values that may be stale.
        `db` is the number of the database, as in Redis.
        """
        if type(db) is not int or not 0 <= db < MAX_DATABASES:
            raise DataError(f"db must be an int from 0 to {MAX_DATABASES - 1}, not {db!r}")
        self._db = db
        self._prefix = full_name(db, b"")
        if not isinstance(timeout, int | float) or not 0 < timeout < float("inf"):
            raise DataError(f"timeout must be a positive number of seconds, not {timeout!r}")
        self._config = ClientConfig.load(config)
        self._timeout_s = timeout
        self._hasher = KeyHasher(bytes.fromhex(self._config.key_seed))
        self._id_of = self._hasher.id_of
        self._max_frame_bytes = max_frame_bytes(self._config.max_value_bytes)
        self._owners = Owners()
        self._hints = Hints(self._id_of)
        self._front = None if front_cache is None else Front(front_cache, self._config, self._id_of)
        _clients.add(self)

    def _start_afresh(self) -> None:
        """Lets go of what a forked child must not share with its parent."""
        raise NotImplementedError

    def _keys(
        self, first: Encodable | Iterable[Encodable], more: Iterable[Encodable]
    ) -> list[bytes]:
        keys = encode_keys(first, more)
        return [self._prefix + key for key in keys] if self._db else keys

    def _placed(self, requests: list[Request]) -> list[Request]:
        """Operations know nothing of databases."""
        return [request.into(self._db) for request in requests] if self._db else requests

    def _read(self, request_id: int, key: bytes) -> Read:
        deadline = time.monotonic() + self._timeout_s
        return self._with_views(Read(self._owners, request_id, key, self._id_of(key), deadline))

    def _with_views(self, call: Read) -> Read:
        call.use_views(self._hints)
        return call

    def _call(self, request_id: int, request: Request | Missed) -> Call:
        if isinstance(request, Missed):
            assert self._front
            (key, key_id, ticket, probe), deadline = request, time.monotonic() + self._timeout_s
            listener = self._front.shared
            return self._with_views(
                FrontRead(self._owners, request_id, key, key_id, deadline, listener, ticket, probe)
            )
        key, body = request.key, request.body
        common = self._owners, request_id, key, self._id_of(key), time.monotonic() + self._timeout_s
        if body is None:
            return self._with_views(Read(*common))
        if isinstance(body, Commands) and not request.writes:
            call = Inspect(*common, body)
            return self._with_views(call) if request.is_view else call
        return Command(*common, body)

    def _open_socket(self) -> socket.socket:
        address = self._config.service_address
        sock = None
        try:
            sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
            sock.setblocking(False)
            sock.connect((address, UDP_PORT))
        except OSError as error:
            if sock:
                sock.close()
            raise Unavailable(
                f"cannot reach the service address {address}: {explain(error)}"
            ) from None
        return sock

"""Repeats a control call with one small datagram each way, for a tenth of the processor time.

Nearly every heartbeat says what the one before said, and gets the same answer. A server may add a
`Permit` to such an answer, inside the call's TLS. While the caller has nothing new to say, it then
sends only the permit's number and a count, signed with the permit's secret, to the UDP port that
has the number of the server's control port. The server acts as on the call, and signs an answer
that means "the same as before". Neither datagram has any content, and none can be used twice.

Anything else sends the caller back to the real call: silence, a closed port, or any other
datagram. So a server needs no signature to say that it has news, and where UDP does not pass, or
either side is of a release without this, the calls simply go on.
"""

from __future__ import annotations

import hmac
import os
import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2s
from ipaddress import ip_address
from typing import Any

from distcache_core.fabric import Endpoint
from distcache_core.identity import Identity
from distcache_core.listening import listen_endpoint

LIFETIME_S = 60.0
"""After this a permit needs a real call again, and so a connection with a valid certificate."""

_MAX_PERMITS = 16384
_MOST_CALLS_WITHOUT = 1024
# The permit's number and the count. A signature follows.
_HEAD = struct.Struct("!8sQ")
_SIGNATURE_BYTES = 16
_DATAGRAM_BYTES = _HEAD.size + _SIGNATURE_BYTES
_ASKED, _SAME = b"asked", b"same"
_CALL_AGAIN = b"\0"


@dataclass(frozen=True)
class Permit:
    address: str
    """The server's, as a number, so that no heartbeat waits for a name to be looked up."""
    number: bytes
    secret: bytes

    def signed(self, meaning: bytes, count: int) -> bytes:
        head = _HEAD.pack(self.number, count)
        return (
            head + blake2s(head + meaning, key=self.secret, digest_size=_SIGNATURE_BYTES).digest()
        )


@dataclass
class _Grant:
    permit: Permit
    repeat: Callable[[], bool]
    ends_at: float
    count: int = 0
    source: Any = None


class RepeatServer:
    """Gives each caller at most one permit. Any thread may use it.

    It gives none where it cannot have the port, or listens on no one address.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._grants: dict[bytes, _Grant] = {}
        self._numbers: dict[Identity, bytes] = {}
        self._socket: socket.socket | None = None

    def start(self, endpoint: Endpoint) -> None:
        local = listen_endpoint(endpoint)
        if ip_address(local.host).is_unspecified:
            return
        link = socket.socket(_family(local.host), socket.SOCK_DGRAM)
        try:
            link.bind((local.host, local.port))
        except OSError:
            link.close()
            return
        self._socket, self._address = link, local.host
        self._thread = threading.Thread(
            target=self._serve, args=(link,), name="repeats", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self.recall()
        with self._lock:
            link, self._socket = self._socket, None
        if link:
            _wake(link)
            self._thread.join()
            link.close()

    def grant(self, caller: Identity, repeat: Callable[[], bool]) -> Permit | None:
        """`repeat` acts as on the call, and says whether the answer is still the same."""
        self.revoke(caller)
        with self._lock:
            if self._socket is None or len(self._grants) >= _MAX_PERMITS:
                return None
            permit = Permit(self._address, os.urandom(8), os.urandom(32))
            self._grants[permit.number] = _Grant(permit, repeat, time.monotonic() + LIFETIME_S)
            self._numbers[caller] = permit.number
            return permit

    def revoke(self, caller: Identity) -> None:
        with self._lock:
            self._grants.pop(self._numbers.pop(caller, b""), None)

    def recall(self) -> None:
        """Ends every permit, and tells their holders to call."""
        with self._lock:
            for grant in self._grants.values():
                if grant.source and self._socket:
                    with suppress(OSError):
                        self._socket.sendto(_CALL_AGAIN, socket.MSG_DONTWAIT, grant.source)
            self._grants, self._numbers = {}, {}

    def _serve(self, link: socket.socket) -> None:
        while self._socket is link:
            with suppress(OSError):
                datagram, source = link.recvfrom(_DATAGRAM_BYTES + 1)
                if len(datagram) == _DATAGRAM_BYTES:
                    link.sendto(self._answer(datagram, source), socket.MSG_DONTWAIT, source)

    def _answer(self, datagram: bytes, source: object) -> bytes:
        number, count = _HEAD.unpack_from(datagram)
        with self._lock:
            grant = self._grants.get(number)
            if grant is None or count <= grant.count or time.monotonic() >= grant.ends_at:
                return _CALL_AGAIN
            if not hmac.compare_digest(datagram, grant.permit.signed(_ASKED, count)):
                return _CALL_AGAIN
            grant.count, grant.source = count, source
        return grant.permit.signed(_SAME, count) if grant.repeat() else _CALL_AGAIN


class Repeater:
    """A caller's side. One thread uses it, and any may close it.

    if not repeater.repeat(request, timeout_s=0.1):
        answer = channel.call(METHOD, request, timeout_s=1.0)
        repeater.hold(request, answer.permit, channel.endpoint.port)
    """

    def __init__(self) -> None:
        self.met_silence = False
        """Whether the last `repeat` sent a datagram, and none came back."""
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None
        self._closed = False
        self._request: object = None
        self._permit: Permit | None = None
        self._count = self._silences = self._calls_without = 0

    def hold(self, request: object, permit: Permit | None, port: int) -> None:
        """Takes the permit, if any, that came with the answer to a request."""
        with self._lock:
            self._drop()
            self._calls_without -= 1
            if permit is None or self._closed or self._calls_without > 0:
                return
            try:
                self._socket = socket.socket(_family(permit.address), socket.SOCK_DGRAM)
                self._socket.connect((permit.address, port))
            except (OSError, ValueError):
                self._drop()
            else:
                self._request, self._permit, self._count = request, permit, 0

    def repeat(self, request: object, timeout_s: float) -> bool:
        """Whether the server has taken this request again, and its answer is as before."""
        permit, link, self.met_silence = self._permit, self._socket, False
        if permit is None or link is None or request != self._request:
            return False
        self._count += 1
        try:
            link.settimeout(timeout_s)
            link.send(permit.signed(_ASKED, self._count))
            answer = link.recv(_DATAGRAM_BYTES + 1)
        except OSError:
            # Where datagrams do not pass, ever fewer calls are kept waiting for one.
            self._calls_without = min(1 << self._silences, _MOST_CALLS_WITHOUT)
            self._silences += self._calls_without < _MOST_CALLS_WITHOUT
            self._permit, self.met_silence = None, True
            return False
        self._silences = 0
        if not hmac.compare_digest(answer, permit.signed(_SAME, self._count)):
            self._permit = None
        return self._permit is not None

    def is_recalled(self, wait_s: float) -> bool:
        """After a repeat, waits so long for the server to have news, or for `close`."""
        if link := self._socket:
            with suppress(OSError):
                link.settimeout(max(wait_s, 1e-6))
                try:
                    link.recv(1)
                except TimeoutError:
                    return False
        self._permit = None
        return True

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._socket:
                _wake(self._socket)
            self._drop()

    def _drop(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._permit = None


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ip_address(address).version == 6 else socket.AF_INET


def _wake(link: socket.socket) -> None:
    """Ends another thread's wait on a socket, even one that reports that it is not connected."""
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)

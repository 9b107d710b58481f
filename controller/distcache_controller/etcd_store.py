"""The register as one key in etcd, through its JSON gateway."""

from __future__ import annotations

import base64
import http.client
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import SplitResult, urlsplit

import msgspec

from distcache_controller.messages import PaxosMessage
from distcache_controller.store import EMPTY, OPERATION_TIMEOUT_S, Conflict, Stored, StoreError
from distcache_core.errors import ConfigError
from distcache_core.fabric import Etcd
from distcache_core.rpc import MAX_MESSAGE_BYTES

_READ_TIMEOUT_S = 1.0


# The gateway leaves out fields that are zero, and writes 64-bit numbers as strings.
@dataclass(frozen=True)
class _Header:
    revision: int


@dataclass(frozen=True)
class _KeyValue:
    mod_revision: int
    value: bytes = b""


@dataclass(frozen=True)
class _Reply:
    header: _Header
    kvs: list[_KeyValue] = field(default_factory=list)
    succeeded: bool = False


def parse_reply(body: bytes) -> _Reply:
    try:
        return msgspec.json.decode(body, type=_Reply, strict=False)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise StoreError(f"its answer is not etcd's: {error}") from None


class EtcdStore:
    """Each operation runs on a thread of its own, which calls `wake` when there is a result."""

    backend = "etcd"
    known = None
    voters = None
    incarnation = 0

    def __init__(self, etcd: Etcd, fabric_name: str, wake: Callable[[], object]) -> None:
        self._etcd = etcd
        self._urls = [urlsplit(url) for url in etcd.endpoints]
        self._key = _base64(f"{etcd.prefix.rstrip('/')}/{fabric_name}/map".encode())
        self._wake = wake
        self._turn = 0
        self._results: list[Stored | StoreError] | None = None
        self._deadline = 0.0
        if any(url.scheme == "https" for url in self._urls):
            self._tls_context()

    def begin_read(self, now: float) -> None:
        self._begin(self._read, now)

    def begin_swap(
        self, revision: int, value: bytes, now: float, voters: Mapping[str, int] | None = None
    ) -> None:
        self._begin(lambda: self._swap(revision, value), now)

    def poll(self, now: float) -> Stored | StoreError | None:
        results = self._results
        if results is None or (not results and now < self._deadline):
            return None
        self._results = None
        return results[0] if results else StoreError("etcd did not answer in time")

    def receive(self, sender: str, message: PaxosMessage, now: float) -> None:
        """The replicas do not vote."""

    def _begin(self, operation: Callable[[], Stored], now: float) -> None:
        results: list[Stored | StoreError] = []
        self._results, self._deadline = results, now + 2 * OPERATION_TIMEOUT_S

        def run() -> None:
            try:
                results.append(operation())
            except StoreError as error:
                results.append(error)
            self._wake()

        threading.Thread(target=run, name="etcd", daemon=True).start()

    def _read(self) -> Stored:
        reply = self._post("range", {"key": self._key}, _READ_TIMEOUT_S, repeatable=True)
        return Stored(reply.kvs[0].mod_revision, reply.kvs[0].value) if reply.kvs else EMPTY

    def _swap(self, revision: int, value: bytes) -> Stored:
        same = {"key": self._key, "target": "MOD", "result": "EQUAL", "mod_revision": str(revision)}
        put = {"request_put": {"key": self._key, "value": _base64(value)}}
        request = {"compare": [same], "success": [put]}
        reply = self._post("txn", request, OPERATION_TIMEOUT_S, repeatable=False)
        if not reply.succeeded:
            raise Conflict("another replica has written since")
        return Stored(reply.header.revision, value)

    def _post(self, call: str, request: object, timeout_s: float, repeatable: bool) -> _Reply:
        """Tries each endpoint in turn. A swap that may have arrived at one goes to no other."""
        causes, deadline = [], time.monotonic() + OPERATION_TIMEOUT_S
        for _ in self._urls:
            url, sent = self._urls[self._turn % len(self._urls)], False
            try:
                connection = self._connection(url)
                try:
                    connection.connect()
                    connection.sock.settimeout(timeout_s)
                    sent = True
                    path = f"{url.path.rstrip('/')}/v3/kv/{call}"
                    connection.request("POST", path, msgspec.json.encode(request))
                    response = connection.getresponse()
                    body = response.read(MAX_MESSAGE_BYTES)
                finally:
                    connection.close()
                if response.status != 200:
                    text = " ".join(body[:200].decode(errors="replace").split())
                    raise StoreError(f"HTTP {response.status}, {text}")
                return parse_reply(body)
            except (OSError, http.client.HTTPException, StoreError, ConfigError) as error:
                causes.append(f"etcd at {url.hostname}:{url.port or 2379} failed: {error}")
                self._turn += 1
                if (sent and not repeatable) or time.monotonic() >= deadline:
                    break
        raise StoreError("; ".join(causes))

    def _connection(self, url: SplitResult) -> http.client.HTTPConnection:
        host, port = url.hostname or "", url.port or 2379
        if url.scheme == "https":
            return http.client.HTTPSConnection(
                host, port, timeout=_READ_TIMEOUT_S, context=self._tls_context()
            )
        return http.client.HTTPConnection(host, port, timeout=_READ_TIMEOUT_S)

    def _tls_context(self) -> ssl.SSLContext:
        """Made anew for each connection, so that renewed files are picked up."""
        etcd = self._etcd
        try:
            context = ssl.create_default_context(cafile=etcd.ca_file)
            if etcd.cert_file:
                context.load_cert_chain(etcd.cert_file, etcd.key_file, password="")
        except OSError as error:
            files = ", ".join(filter(None, (etcd.ca_file, etcd.cert_file, etcd.key_file)))
            raise ConfigError(f"cannot use etcd's TLS files ({files}): {error}") from None
        return context


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()

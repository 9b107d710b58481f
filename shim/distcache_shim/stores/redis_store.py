"""Redis as the store: values lie under their own key names, as any other client would put them."""

from __future__ import annotations

import logging
import os
import select
import socket
import ssl
import time
from collections.abc import Iterator, Sequence
from struct import Struct
from typing import Any, cast, get_args

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from distcache_core import fabric, resp
from distcache_core.commands import CommandTable, unsupported
from distcache_core.secret_file import read_secret
from distcache_shim.stores.base import (
    Execute,
    Executed,
    Failed,
    Fetch,
    Fetched,
    Operation,
    Outcome,
    Refused,
    Relay,
    Transfer,
    reply_too_long,
)
from distcache_shim.stores.redis_transfer import RedisTransfer
from distcache_shim.stores.replies import NOT_NOW, Replies, pack_command

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 0.5
REPLY_TIMEOUT_S = 2.0
RECONNECT_PAUSE_S = 0.1
# Redis keeps expiry times in whole milliseconds.
TTL_ROUNDING_S = 0.001
NO_EXPIRY, NO_KEY = -1, -2
_TIMEVAL = Struct("ll")
_FAILURES = (Refused, Failed)
_TRANSFERS = frozenset(get_args(Transfer))


class RedisStore:
    """One connection, on which each batch goes as one pipeline.

    redis-py sets the connection up. Replies are then read as bytes, to be passed on unchanged.
    """

    _sock: socket.socket
    _readable: select.poll
    _replies: Replies
    _transfer: RedisTransfer

    def __init__(self, options: fabric.Store, connection_name: str) -> None:
        self.trouble: str | None = None
        self.descriptor: int | None = None
        self.table: CommandTable | None = None
        self._protocol = 2
        self._has_transactions = False
        self._name = connection_name
        self._where = options.socket or f"{options.host}:{options.port}"
        self._connection = _make_connection(options)
        self._connected = False
        self._retry_at = 0.0

    def close(self) -> None:
        self._connection.disconnect()
        self._connected, self.descriptor = False, None

    def resume(
        self, operations: Sequence[Fetch | Execute], replies: bytes, error: int
    ) -> Iterator[Outcome]:
        answered = 0
        try:
            if error and not operations:
                self.close()
                self._ensure_connected()
                return
            if error:
                raise OSError(error, os.strerror(error))
            self._replies.begin_with(replies)
            for operation in operations:
                outcome = self._outcome(operation, 0)
                answered += 1
                yield outcome
        except (redis.RedisError, OSError, ValueError) as failure:
            self._give_up(failure)
        yield from [Failed(str(self.trouble), True)] * (len(operations) - answered)

    def run(self, operations: Sequence[Operation]) -> Iterator[Outcome]:
        answered = sent = 0
        asked_at = time.monotonic()
        if self._connected or asked_at >= self._retry_at:
            try:
                self._ensure_connected()
                if not operations:
                    self._sock.sendall(pack_command((b"PING",)))
                    self._replies.take()
                while answered < len(operations):
                    first = operations[answered]
                    if isinstance(first, Relay) and (early := self._preempt(first)):
                        answered = sent = answered + 1
                        yield Executed(early)
                        continue
                    sent += 1
                    if type(first) in _TRANSFERS:
                        outcome = self._transfer.run(cast(Transfer, first), asked_at)
                        answered += 1
                        yield outcome
                        continue
                    while sent < len(operations) and (
                        (kind := type(operations[sent])) is Fetch
                        or not (kind in _TRANSFERS or self._is_conditional(operations[sent]))
                    ):
                        sent += 1
                    plain = cast("Sequence[Fetch | Execute | Relay]", operations[answered:sent])
                    for outcome in self._pipeline(plain):
                        answered += 1
                        yield outcome
            except (redis.RedisError, OSError, ValueError) as error:
                self._give_up(error)
            else:
                self.trouble = None
        for index in range(answered, len(operations)):
            yield Failed(str(self.trouble), index < sent)

    def _is_conditional(self, operation: Operation) -> bool:
        return isinstance(operation, Relay) and bool(
            operation.watched or (operation.transaction and not self._has_transactions)
        )

    def _preempt(self, relay: Relay) -> bytes | None:
        """The reply to a transaction that is not to run."""
        if not self._is_conditional(relay):
            return None
        if not self._has_transactions:
            return unsupported(b"multi", "the store does not let the shim use it").reply
        if relay.aborted:
            return resp.NULL_ARRAY[relay.protocol]
        # The shim has seen to writes. This catches expiry and eviction, up to the EXEC.
        checks = [(b"WATCH", *(key for key, _ in relay.watched))]
        checks += [(b"EXISTS", key) for key, _ in relay.watched]
        self._sock.sendall(b"".join(map(pack_command, checks)))
        seen = [self._replies.take()[0] for _ in checks]
        if seen == [resp.OK, *(resp.integer(existed) for _, existed in relay.watched)]:
            return None
        self._sock.sendall(pack_command((b"UNWATCH",)))
        self._replies.take()
        errors = [reply for reply in seen if reply.startswith(b"-")]
        return errors[0] if errors else resp.NULL_ARRAY[relay.protocol]

    def _pipeline(self, operations: Sequence[Fetch | Execute | Relay]) -> Iterator[Outcome]:
        commands: list[Sequence[bytes]] = []
        preludes = []
        for operation in operations:
            before = len(commands)
            if isinstance(operation, Relay):
                if operation.protocol != self._protocol:
                    self._protocol = operation.protocol
                    commands.append((b"HELLO", b"%d" % operation.protocol))
                if operation.transaction:
                    commands += [(b"MULTI",), *operation.commands, (b"EXEC",)]
                else:
                    commands += operation.commands
            elif isinstance(operation, Execute):
                commands.append(operation.arguments)
            else:
                commands.append((b"GET", operation.key))
                if operation.with_ttl:
                    commands.append((b"PTTL", operation.key))
            preludes.append(len(commands) - before - 1)
        self._sock.sendall(b"".join([pack_command(tuple(command)) for command in commands]))
        for operation, prelude in zip(operations, preludes, strict=True):
            yield self._outcome(operation, prelude)

    def _outcome(self, operation: Fetch | Execute | Relay, prelude: int) -> Outcome:
        if isinstance(operation, Relay):
            return self._relayed(operation, prelude)
        if isinstance(operation, Execute):
            reply = self._read()
            return reply if isinstance(reply, _FAILURES) else Executed(reply)
        return self._fetched(operation)

    def _give_up(self, error: Exception) -> None:
        cause = "timed out" if isinstance(error, BlockingIOError) else error
        trouble = f"Redis at {self._where} is unavailable: {cause}"
        if trouble != self.trouble:
            log.warning("%s", trouble)
        self.trouble = trouble
        self.close()
        self._retry_at = time.monotonic() + RECONNECT_PAUSE_S

    def _ensure_connected(self) -> None:
        if self._connected:
            # Finding here that Redis has gone keeps the batch's outcome known: nothing was sent.
            try:
                if not self._readable.poll(0) or not self._connection.can_read(0):
                    return
            except redis.ConnectionError:
                pass
            self.close()
        self._connection.connect()
        self._call("PING")
        self._fence()
        self._read_table()
        self._sock = self._connection._sock
        if not isinstance(self._sock, ssl.SSLSocket):
            # The kernel keeps the time: for the lane, and so that Python need not poll first.
            limit = _TIMEVAL.pack(*divmod(int(REPLY_TIMEOUT_S * 1e6), 1_000_000))
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                self._sock.setsockopt(socket.SOL_SOCKET, option, limit)
            self._sock.settimeout(None)
            self.descriptor = self._sock.fileno()
        self._readable = select.poll()
        self._readable.register(self._sock, select.POLLIN)
        self._replies, self._protocol = Replies(self._sock), 2
        self._transfer = RedisTransfer(self._sock, self._replies)
        self._connected = True
        log.info("connected to Redis at %s", self._where)

    def _fence(self) -> None:
        """Ends this shim's earlier connections, whose unanswered commands could yet be run."""
        try:
            for line in self._call("CLIENT", "LIST").splitlines():
                fields = dict(part.split(b"=", 1) for part in line.split() if b"=" in part)
                if fields.get(b"name") == self._name.encode():
                    self._call("CLIENT", "KILL", "ID", fields[b"id"])
            self._call("CLIENT", "SETNAME", self._name)
        except redis.ResponseError as error:
            log.warning(
                "Redis refuses CLIENT LIST, KILL or SETNAME (%s). Allow them: without them a "
                "write that timed out can be applied late, and is then noticed only within a lease",
                error,
            )

    def _call(self, *arguments: str | bytes) -> Any:
        self._connection.send_command(*arguments, check_health=False)
        return self._connection.read_response()

    def _read_table(self) -> None:
        try:
            self.table = CommandTable(self._call("COMMAND"))
        except redis.ResponseError as error:
            self.table = CommandTable([], f"the store does not let the shim use COMMAND: {error}")
        # Were MULTI refused later, the commands behind it would run one by one.
        try:
            self._call("MULTI")
        except redis.ResponseError:
            self._has_transactions = False
        else:
            self._call("EXEC")
            self._has_transactions = True

    def _relayed(self, relay: Relay, prelude: int) -> Outcome:
        for _ in range(prelude):
            self._replies.take()
        reply, size = self._replies.take(relay.max_reply_bytes)
        return Executed(reply or reply_too_long(size, relay.max_reply_bytes))

    def _fetched(self, fetch: Fetch) -> Outcome:
        reply = self._read()
        if type(reply) is bytes and not fetch.with_ttl:
            return Fetched(reply)
        ttl_ms = self._read() if fetch.with_ttl else NO_EXPIRY
        for part in (reply, ttl_ms):
            if isinstance(part, _FAILURES):
                return part
        if reply is None or ttl_ms == NO_EXPIRY:
            return Fetched(reply)
        return Fetched(reply, 0 if ttl_ms == NO_KEY else ttl_ms / 1000 - TTL_ROUNDING_S)

    def _read(self) -> Any:
        if (string := self._replies.take_string()) is not None:
            return string
        reply, _ = self._replies.take()
        if reply.startswith(b"-"):
            text = reply[1:-2].decode(errors="replace")
            return Failed(text, False) if reply.startswith(NOT_NOW) else Refused(text)
        return None if reply == resp.NULL[3] else resp.decode(reply)


def _make_connection(options: fabric.Store) -> Any:
    settings: dict[str, Any] = {
        "username": options.username,
        "password": options.password_file
        and read_secret(options.password_file, "the store's password"),
        "socket_timeout": REPLY_TIMEOUT_S,
        "socket_connect_timeout": CONNECT_TIMEOUT_S,
        "protocol": 2,
        # redis-py must never send a command again: only the shim knows when that is safe.
        "retry": Retry(NoBackoff(), 0),
    }
    kind: Any = redis.Connection
    if options.socket:
        kind = redis.UnixDomainSocketConnection
        settings["path"] = options.socket
    else:
        settings |= {"host": options.host, "port": options.port}
        if options.tls:
            kind = redis.SSLConnection
            settings |= {
                "ssl_ca_certs": options.ca_file,
                "ssl_certfile": options.cert_file,
                "ssl_keyfile": options.key_file,
                "ssl_check_hostname": True,
            }
    return kind(**settings)

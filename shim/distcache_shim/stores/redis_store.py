"""Redis as the store: values lie under their own key names, as any other client would put them."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import hiredis
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from distcache_core import fabric
from distcache_core.errors import ConfigError
from distcache_shim.stores.base import (
    Execute,
    Executed,
    Failed,
    Fetched,
    Operation,
    Outcome,
    Refused,
)

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 0.5
REPLY_TIMEOUT_S = 2.0
RECONNECT_PAUSE_S = 0.1
# Redis keeps expiry times in whole milliseconds.
TTL_ROUNDING_S = 0.001
NO_EXPIRY, NO_KEY = -1, -2

# Its declared type allows only a command of one word.
_pack_command: Callable[..., bytes] = hiredis.pack_command


class RedisStore:
    """One connection, on which each batch goes as one pipeline."""

    def __init__(self, options: fabric.Store, connection_name: str) -> None:
        self.trouble: str | None = None
        self._name = connection_name
        self._where = options.socket or f"{options.host}:{options.port}"
        self._connection = _make_connection(options)
        self._connected = False
        self._retry_at = 0.0

    def close(self) -> None:
        self._connection.disconnect()
        self._connected = False

    def run(self, operations: Sequence[Operation]) -> Iterator[Outcome]:
        answered, sent = 0, False
        if self._connected or time.monotonic() >= self._retry_at:
            try:
                self._ensure_connected()
                sent = True
                if operations:
                    self._connection.send_packed_command([_pack(operations)], check_health=False)
                else:
                    self._call("PING")
                for operation in operations:
                    outcome = self._outcome_of(operation)
                    answered += 1
                    yield outcome
            except (redis.RedisError, OSError) as error:
                self._give_up(error)
            else:
                self.trouble = None
        for _ in operations[answered:]:
            yield Failed(str(self.trouble), sent)

    def _give_up(self, error: Exception) -> None:
        trouble = f"Redis at {self._where} is unavailable: {error}"
        if trouble != self.trouble:
            log.warning("%s", trouble)
        self.trouble = trouble
        self.close()
        self._retry_at = time.monotonic() + RECONNECT_PAUSE_S

    def _ensure_connected(self) -> None:
        if self._connected:
            # Finding here that Redis has gone keeps the batch's outcome known: nothing was sent.
            try:
                if not self._connection.can_read(0):
                    return
            except redis.ConnectionError:
                pass
            self.close()
        self._connection.connect()
        self._call("PING")
        self._fence()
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

    def _outcome_of(self, operation: Operation) -> Outcome:
        reply = self._read()
        if isinstance(operation, Execute):
            return reply if isinstance(reply, Refused) else Executed(reply)
        ttl_ms = self._read() if operation.with_ttl else NO_EXPIRY
        for part in (reply, ttl_ms):
            if isinstance(part, Refused):
                return part
        if reply is None or ttl_ms == NO_EXPIRY:
            return Fetched(reply)
        return Fetched(reply, 0 if ttl_ms == NO_KEY else ttl_ms / 1000 - TTL_ROUNDING_S)

    def _read(self) -> Any:
        try:
            return self._connection.read_response()
        except redis.ResponseError as error:
            return Refused(str(error))


def _pack(operations: Sequence[Operation]) -> bytes:
    commands = []
    for operation in operations:
        if isinstance(operation, Execute):
            commands.append(_pack_command(tuple(operation.arguments)))
        else:
            commands.append(_pack_command((b"GET", operation.key)))
            if operation.with_ttl:
                commands.append(_pack_command((b"PTTL", operation.key)))
    return b"".join(commands)


def _make_connection(options: fabric.Store) -> Any:
    settings: dict[str, Any] = {
        "username": options.username,
        "password": _read_password(options.password_file),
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


def _read_password(path: str | None) -> str | None:
    if path is None:
        return None
    try:
        return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the store's password: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path}: the store's password file is not UTF-8") from None

"""One connection to Redis: how it is set up, and what that finds out about the server."""

from __future__ import annotations

import logging
import re
import select
import socket
import ssl
from collections.abc import Callable, Iterable, Sequence
from struct import Struct
from typing import Any

import hiredis
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from distcache_core import fabric
from distcache_core.commands import OLDEST_REDIS
from distcache_core.errors import ConfigError
from distcache_core.secret_file import read_secret
from distcache_shim.stores.redis.replies import CHUNK_BYTES, Replies, pack_command

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 0.5
SET_UP_TIMEOUT_S = 2.0
SHIM_NAMES = "distcache-shim-"
LEAST_LIMIT_BYTES = 1 << 20
"""Redis cannot be set to refuse a request that is smaller than this."""

NOT_NOW = ("LOADING ", "BUSY ", "MASTERDOWN ")
"""How the errors begin with which Redis puts off nearly every command."""
NO_WRITES = ("READONLY ", "OOM ", "MISCONF ", "NOREPLICAS ")

_DENIAL = re.compile(r"ERR unknown (sub)?command|NOPERM ")
_FIELD = re.compile(r"^(\w+):(.*?)\r$", re.MULTILINE)
_DATABASE, _COUNTS = re.compile(r"db\d+"), re.compile(r"keys=(\d+),expires=(\d+)")
_ENTRY_FIELDS = 10
"""In Redis 7's table of commands."""
_TIMEVAL = Struct("ll")
_LIMITS = b"proto-max-bulk-len", b"client-query-buffer-limit", b"client-output-buffer-limit"

Command = Sequence[bytes]
ReplyError = hiredis.ReplyError


class Unusable(OSError):
    """Redis answers, but cannot be used: not yet, or not as it is."""


FAILURES = (redis.RedisError, OSError, ValueError, hiredis.ProtocolError)
"""After any of these the connection must be closed."""


class Connection:
    """redis-py sets it up. Replies are then read here, since most are passed on unchanged."""

    sock: socket.socket
    replies: Replies

    def __init__(self, options: fabric.Store, name: str, timeout_s: float) -> None:
        """Raises ConfigError if the password cannot be read."""
        self.name = name
        self.where = options.socket or f"{options.host}:{options.port}"
        self.is_open = False
        self.database = 0
        """The one that is selected. No command may be sent behind a SELECT that could fail."""
        self.identity = ""
        """That of the process which it last reached, if that tells it."""
        self.version: tuple[int, ...] = ()
        self.settings: dict[str, str] = {}
        """Some of Redis's, where it shows them."""
        self.is_patient: Callable[[], bool] = bool
        self._options = options
        self._timeout_s = timeout_s
        self._connection = _make_connection(options)
        self._denied: set[str] = set()
        self._reader = hiredis.Reader()

    def open(self) -> bool:
        """Returns whether it had to connect. Raises one of `FAILURES`."""
        # Finding here that Redis has gone keeps the next outcome known: nothing was sent.
        if self.is_open and not (self.is_readable() and self._has_ended()):
            return False
        self.close()
        try:
            self._connection = _make_connection(self._options)
        except ConfigError as error:
            log.debug("going on with the password that was read before: %s", error)
        self._connection.connect()
        self.sock, self._denied, self.database = self._connection._sock, set(), 0
        self.replies, self._reader = Replies(self), hiredis.Reader()
        self._readable = select.poll()
        self._readable.register(self.sock, select.POLLIN)
        self.set_timeout(SET_UP_TIMEOUT_S)
        self._meet()
        self._fence()
        self.read_settings()
        self.set_timeout(self._timeout_s)
        self.is_open = True
        return True

    def close(self) -> None:
        self._connection.disconnect()
        self.is_open = False

    @property
    def has_unread(self) -> bool:
        """Whether more has come than `read` has returned."""
        return self._reader.has_data()

    def explain(self, error: Exception) -> str:
        cause = "timed out" if is_timeout(error) else error
        return f"Redis at {self.where} is unavailable: {cause}"

    def set_timeout(self, seconds: float) -> None:
        if isinstance(self.sock, ssl.SSLSocket):
            self.sock.settimeout(seconds)
            return
        # The kernel keeps the time: for the lane, and so that Python need not poll first.
        limit = _TIMEVAL.pack(*divmod(int(seconds * 1e6), 1_000_000))
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self.sock.setsockopt(socket.SOL_SOCKET, option, limit)
        self.sock.settimeout(None)

    def is_readable(self, wait_s: float = 0.0) -> bool:
        return bool(self._readable.poll(wait_s * 1000))

    def recv(self, size: int) -> bytes:
        was_patient = False
        while True:
            try:
                return self.sock.recv(size)
            except (BlockingIOError, TimeoutError):
                # One more wait when the cause has just passed, for what has queued up behind it.
                if not (is_patient := self.is_patient()) and not was_patient:
                    raise
                was_patient = is_patient

    def send(self, commands: Iterable[Command]) -> None:
        self.sock.sendall(b"".join([pack_command(tuple(command)) for command in commands]))

    def read(self) -> Any:
        """The next reply, decoded; an error as a `ReplyError`. Not while `replies` is in use."""
        while (reply := self._reader.gets()) is False:
            if not (chunk := self.recv(CHUNK_BYTES)):
                raise ConnectionError("it closed the connection")
            self._reader.feed(chunk)
        return reply

    def ask(self, commands: Sequence[Command]) -> list[Any]:
        """Raises `Unusable` if Redis puts one of them off."""
        self.send(commands)
        replies = [self.read() for _ in commands]
        for reply in replies:
            if isinstance(reply, ReplyError) and str(reply).startswith((*NOT_NOW, "NOAUTH ")):
                raise Unusable(str(reply))
        return replies

    def ask_apart(self, command: Command) -> bytes:
        """On a new connection that is not set up, as a Redis that runs a script allows no more."""
        try:
            connection = _make_connection(self._options)
        except ConfigError as error:
            raise Unusable(str(error)) from None
        try:
            connection.connect()
            connection._sock.sendall(pack_command(tuple(command)))
            return Replies(connection._sock).take()[0]
        finally:
            connection.disconnect()

    def if_allowed(self, *command: bytes) -> Any:
        """None if the shim may not use it. Redis logs each denial, so that is remembered."""
        name = b" ".join(command[: 1 + (command[0] in (b"CLIENT", b"CONFIG"))]).decode()
        if name not in self._denied:
            (reply,) = self.ask([command])
            if not isinstance(reply, ReplyError):
                return reply
            if not is_denial(reply):
                raise Unusable(f"it answers {name} with {reply}")
            self._denied.add(name)
        return None

    def info(self, *sections: bytes) -> dict[str, str]:
        text = self.if_allowed(b"INFO", *sections) or b""
        return dict(_FIELD.findall(text.decode(errors="replace")))

    def read_settings(self) -> None:
        found = self.if_allowed(b"CONFIG", b"GET", b"save", *_LIMITS) or []
        words = iter(found) if isinstance(found, list) else (w for p in found.items() for w in p)
        self.settings = {name.decode(): next(words).decode(errors="replace") for name in words}

    def too_large(self, longest: int, total: int) -> str | None:
        """Why Redis would hang up on a request with arguments of these sizes, if it would."""
        for setting, size in (
            ("proto-max-bulk-len", longest),
            ("client-query-buffer-limit", total),
        ):
            if size > int(self.settings.get(setting, size)):
                return f"{size} bytes are over the store's {setting}, {self.settings[setting]}"
        return None

    def clients(self) -> list[tuple[bytes, str]] | None:
        """The id and name of each connection of a shim, if Redis tells."""
        if (listed := self.if_allowed(b"CLIENT", b"LIST")) is None:
            return None
        named = re.findall(rb"^id=(\d+) .*? name=(\S+) ", listed, re.MULTILINE)
        return [(number, name.decode(errors="replace")) for number, name in named]

    def _has_ended(self) -> bool:
        try:
            return bool(self._connection.can_read(0))
        except redis.ConnectionError:
            return True
        finally:
            if self._connection._sock:
                self.set_timeout(self._timeout_s)

    def _meet(self) -> None:
        """PING is no test: a Redis that cannot save refuses it, and still serves reads."""
        info = self.info(b"server")
        self.identity = info.get("run_id", "")
        self.version = tuple(map(int, re.findall(r"\d+", info.get("redis_version", ""))))
        if info.get("redis_mode") == "sentinel":
            raise Unusable("it is a Sentinel. Give the address of the primary")
        if self.version and self.version < OLDEST_REDIS:
            raise _too_old(f"Redis {info['redis_version']}")
        if not self.version:
            (ping,) = self.if_allowed(b"COMMAND", b"INFO", b"PING") or [None]
            if ping and len(ping) < _ENTRY_FIELDS:
                raise _too_old("a Redis before 7")

    def _fence(self) -> None:
        """Ends earlier connections of this name, whose unanswered commands could yet be run."""
        clients = self.clients()
        earlier = [number for number, name in clients or () if name == self.name]
        steps = [self.if_allowed(b"CLIENT", b"KILL", b"ID", number) for number in earlier]
        steps.append(self.if_allowed(b"CLIENT", b"SETNAME", self.name.encode()))
        if (clients is None or None in steps) and ":" not in self.name:
            log.warning(
                "Redis refuses CLIENT LIST, KILL or SETNAME. Allow them: without them a write that "
                "timed out can be applied late, and is then noticed only within a lease"
            )


def keyspace_of(info: dict[str, str]) -> dict[int, tuple[int, int]]:
    """For each database that has keys, how many, and how many of them expire."""
    found = {int(n[2:]): _COUNTS.match(text) for n, text in info.items() if _DATABASE.fullmatch(n)}
    return {number: (int(m[1]), int(m[2])) for number, m in found.items() if m}


def is_denial(reply: object) -> bool:
    return isinstance(reply, ReplyError) and bool(_DENIAL.match(str(reply)))


def is_timeout(error: Exception) -> bool:
    return isinstance(error, BlockingIOError | TimeoutError | redis.TimeoutError)


def _too_old(what: str) -> Unusable:
    least = ".".join(map(str, OLDEST_REDIS))
    return Unusable(f"it is {what}, and the shim needs {least} or later. Upgrade it")


def _make_connection(options: fabric.Store) -> Any:
    settings: dict[str, Any] = {
        "username": options.username,
        "password": options.password_file
        and read_secret(options.password_file, "the store's password"),
        "socket_timeout": SET_UP_TIMEOUT_S,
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

"""One connection's state, and the commands that are about it. No I/O."""

from __future__ import annotations

import hmac
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from hashlib import sha256

from distcache import Unavailable
from distcache_core import resp
from distcache_core.commands import CommandTable, Rejected, unsupported, wrong_arity
from distcache_core.errors import Error
from distcache_core.keys import MAX_KEY_BYTES
from distcache_core.resp import OK, bulk, keyword
from distcache_proxy.fleet import Turn
from distcache_proxy.routing import Job, failure
from distcache_proxy.shared import Shared
from distcache_proxy.transaction import Transaction

MAX_NAME_BYTES = 1024
MAX_PATTERN_BYTES = 64

_NAME = re.compile(rb"[!-~]*")
_WRONG_PASSWORD = "WRONGPASS invalid username-password pair or user is disabled."
_WITHOUT_AUTH = (b"auth", b"hello", b"quit", b"reset")
_NOT_QUEUED = (b"multi", b"exec", b"discard", b"watch", b"quit", b"reset")
# A web page can make a browser send these to a port on loopback.
_HTTP = (b"post", b"host:")
# The proxy's own: it has one database, and keeps nothing on disk.
_CONFIG = {b"databases": b"1", b"save": b"", b"appendonly": b"no", b"cluster-enabled": b"no"}

Handler = Callable[["Session", list[bytes]], bytes | Job]
_handlers: dict[bytes, tuple[int, Handler]] = {}


def _command(name: bytes, arity: int) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _handlers[name] = arity, handler
        return handler

    return register


class Session:
    def __init__(self, shared: Shared, peer: str) -> None:
        self.id = next(shared.connection_ids)
        self.protocol = 2
        self.trusted = shared.settings.password is None
        self.transaction = Transaction(shared.fleet.max_request_bytes)
        self.ended = False
        self._shared = shared
        self._peer = peer
        self._name = b""

    def handle(self, arguments: list[bytes]) -> bytes | Job:
        """The reply, or the job that will yield it."""
        name = arguments[0][:16].lower()
        try:
            return self._dispatch(name, arguments)
        except Error as error:
            return failure(error)

    def _dispatch(self, name: bytes, arguments: list[bytes]) -> bytes | Job:
        if name in _HTTP:
            self.ended = True
            return b""
        arity, handler = _handlers.get(name, (0, None))
        queued = self.transaction.is_open and name not in _NOT_QUEUED
        try:
            if handler and len(arguments) != arity and not 0 > arity >= -len(arguments):
                raise wrong_arity(name)
            if not self.trusted and name not in _WITHOUT_AUTH:
                if not handler and self._shared.fleet.table:
                    self._shared.fleet.table.find(arguments)
                raise Rejected("NOAUTH Authentication required.")
            if queued:
                if handler and name not in (b"ping", b"echo"):
                    raise unsupported(name, "inside MULTI, a command must be about keys")
                self.transaction.queue(self._table().plan(arguments), arguments)
                return b"+QUEUED\r\n"
        except Error as error:
            if name == b"exec":
                self._take_transaction()
                cause = str(error).removeprefix("ERR ")
                raise Rejected(f"EXECABORT Transaction discarded because of: {cause}") from None
            self.transaction.spoil()
            raise
        return handler(self, arguments) if handler else self._route(arguments)

    def _table(self) -> CommandTable:
        fleet = self._shared.fleet
        if fleet.table is None:
            raise Unavailable(f"the proxy has not reached the fabric yet: {fleet.trouble}")
        return fleet.table

    def _route(self, arguments: list[bytes]) -> Job:
        return self._shared.router.job(self._table().plan(arguments), arguments, self.protocol)

    @_command(b"ping", -1)
    def _ping(self, arguments: list[bytes]) -> bytes:
        if len(arguments) > 2:
            raise wrong_arity(b"ping")
        return bulk(arguments[1]) if arguments[1:] else b"+PONG\r\n"

    @_command(b"echo", 2)
    def _echo(self, arguments: list[bytes]) -> bytes:
        return bulk(arguments[1])

    @_command(b"quit", -1)
    def _quit(self, arguments: list[bytes]) -> bytes:
        self.ended = True
        return OK

    @_command(b"reset", 1)
    def _reset(self, arguments: list[bytes]) -> bytes:
        self._take_transaction()
        self.protocol, self._name = 2, b""
        self.trusted = self._shared.settings.password is None
        return b"+RESET\r\n"

    @_command(b"select", 2)
    def _select(self, arguments: list[bytes]) -> bytes:
        if resp.to_integer(arguments[1]) is None:
            raise Rejected("ERR value is not an integer or out of range")
        if arguments[1] != b"0":
            raise Rejected("ERR DB index is out of range")
        return OK

    @_command(b"flushall", -1)
    def _flushall(self, arguments: list[bytes]) -> Job:
        return self._route([b"FLUSHDB", *arguments[1:]])

    @_command(b"auth", -2)
    def _auth(self, arguments: list[bytes]) -> bytes:
        if len(arguments) > 3:
            raise Rejected("ERR syntax error")
        if len(arguments) == 2 and self._shared.settings.password is None:
            raise Rejected(
                "ERR AUTH <password> called without any password configured for the default "
                "user. Are you sure your configuration is correct?"
            )
        self._log_in(arguments[1] if len(arguments) == 3 else b"default", arguments[-1])
        return OK

    def _log_in(self, user: bytes, password: bytes) -> None:
        wanted = self._shared.settings.password
        if user != b"default" or (
            wanted is not None
            and not hmac.compare_digest(sha256(password).digest(), sha256(wanted).digest())
        ):
            raise Rejected(_WRONG_PASSWORD)
        self.trusted = True

    @_command(b"hello", -1)
    def _hello(self, arguments: list[bytes]) -> bytes:
        protocol = resp.to_integer(arguments[1]) if arguments[1:] else self.protocol
        if protocol is None:
            raise Rejected("ERR Protocol version is not an integer or out of range")
        if protocol not in (2, 3):
            raise Rejected("NOPROTO unsupported protocol version")
        at, login, name = 2, None, self._name
        while at < len(arguments):
            word, left = keyword(arguments[at]), len(arguments) - at - 1
            if word == b"AUTH" and left >= 2:
                login, at = arguments[at + 1 : at + 3], at + 3
            elif word == b"SETNAME" and left:
                name, at = _checked_name(arguments[at + 1]), at + 2
            else:
                raise Rejected(b"ERR Syntax error in HELLO option '%b'" % arguments[at][:128])
        if login:
            self._log_in(*login)
        if not self.trusted:
            raise Rejected(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
                "HELLO AUTH <user> <pass> option can be used to authenticate the client and "
                "select the RESP protocol version at the same time"
            )
        self.protocol, self._name = protocol, name
        return self._map(
            {
                b"server": b"redis",
                b"version": self._shared.fleet.version,
                b"proto": protocol,
                b"id": self.id,
                b"mode": b"standalone",
                b"role": b"master",
                b"modules": [],
            }
        )

    @_command(b"client", -2)
    def _client(self, arguments: list[bytes]) -> bytes:
        verb = arguments[1][:32].lower()
        arities = {b"id": 2, b"getname": 2, b"setname": 3, b"setinfo": 4, b"info": 2}
        if verb not in arities:
            if b"client" in self._table().commands:
                self._table().find(arguments)
            raise unsupported(b"client|" + verb, "the proxy has only ID, INFO and the names")
        if len(arguments) != arities[verb]:
            raise wrong_arity(b"client|" + verb)
        if verb == b"id":
            return resp.integer(self.id)
        if verb == b"getname":
            return bulk(self._name or None, self.protocol)
        if verb == b"info":
            name = self._name.decode()
            return self._text(
                f"id={self.id} addr={self._peer} name={name} db=0 resp={self.protocol}\n"
            )
        if verb == b"setname":
            self._name = _checked_name(arguments[2])
        return OK

    @_command(b"config", -2)
    def _config(self, arguments: list[bytes]) -> bytes:
        if keyword(arguments[1]) != b"GET":
            raise unsupported(b"config", "it is administrative. Send it to a store directly")
        if len(arguments) < 3:
            raise wrong_arity(b"config|get")
        patterns = [each.lower() for each in arguments[2:34] if len(each) <= MAX_PATTERN_BYTES]
        found = [name for name in _CONFIG if any(fnmatchcase(name, each) for each in patterns)]
        return self._map({name: _CONFIG[name] for name in found})

    @_command(b"info", -1)
    def _info(self, arguments: list[bytes]) -> bytes:
        asked = set(map(keyword, arguments[1:]))
        whole = not asked or asked & {b"ALL", b"DEFAULT", b"EVERYTHING"}
        sections = [
            f"# {title}\r\n" + "".join(f"{name}:{value}\r\n" for name, value in fields.items())
            for title, fields in self._shared.report.info().items()
            if whole or title.upper().encode() in asked
        ]
        return self._text("\r\n".join(sections))

    @_command(b"multi", 1)
    def _multi(self, arguments: list[bytes]) -> bytes:
        if self.transaction.is_open:
            raise Rejected("ERR MULTI calls can not be nested")
        self.transaction.is_open = True
        # Refusing here would leave the commands behind it in the pipeline to run one by one.
        try:
            self._table().find(arguments)
        except Error as error:
            self.transaction.refusal = failure(error)
        return OK

    @_command(b"discard", 1)
    def _discard(self, arguments: list[bytes]) -> bytes:
        if not self.transaction.is_open:
            raise Rejected("ERR DISCARD without MULTI")
        self._take_transaction()
        return OK

    @_command(b"exec", 1)
    def _exec(self, arguments: list[bytes]) -> bytes | Job:
        if not self.transaction.is_open:
            raise Rejected("ERR EXEC without MULTI")
        queued = self._take_transaction()
        if queued.refusal or not (queued.plans or queued.marks):
            return queued.refusal or resp.array([])
        request = queued.request(self.protocol)
        return self._shared.router.transaction(queued.plans, request, list(queued.marks))

    @_command(b"watch", -2)
    def _watch(self, arguments: list[bytes]) -> Job:
        if self.transaction.is_open:
            raise Rejected("ERR WATCH inside MULTI is not allowed")
        self._table().find(arguments)
        if max(map(len, arguments)) > MAX_KEY_BYTES:
            raise Rejected(f"ERR a key may have at most {MAX_KEY_BYTES} bytes")
        marks, keys = self.transaction.marks, self.transaction.watch(arguments[1:])

        async def run(turn: Turn) -> bytes:
            for key in keys:
                marks[key] = await self._shared.router.mark(key, turn)
                if self._shared.front:
                    self._shared.front.forget(key)
            return OK

        return Job(run, None)

    @_command(b"unwatch", 1)
    def _unwatch(self, arguments: list[bytes]) -> bytes:
        self._take_transaction()
        return OK

    def _take_transaction(self) -> Transaction:
        fresh = Transaction(self._shared.fleet.max_request_bytes)
        taken, self.transaction = self.transaction, fresh
        return taken

    def _map(self, fields: dict[bytes, object]) -> bytes:
        body = b"".join([bulk(name) + resp.encode(value) for name, value in fields.items()])
        if self.protocol == 3:
            return b"%%%d\r\n%b" % (len(fields), body)
        return b"*%d\r\n%b" % (2 * len(fields), body)

    def _text(self, text: str) -> bytes:
        data = text.encode(errors="replace")
        return b"=%d\r\ntxt:%b\r\n" % (len(data) + 4, data) if self.protocol == 3 else bulk(data)


OWN_COMMANDS = frozenset((*_handlers, *_HTTP))
"""Those that a session deals with itself, whatever the store's table says of them."""


def _checked_name(name: bytes) -> bytes:
    if not _NAME.fullmatch(name):
        raise Rejected("ERR Client names cannot contain spaces, newlines or special characters.")
    if len(name) > MAX_NAME_BYTES:
        raise Rejected(f"ERR a client's name may have at most {MAX_NAME_BYTES} bytes")
    return name

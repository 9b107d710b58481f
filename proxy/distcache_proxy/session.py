"""One connection's state, and the commands that are about it. No I/O."""

from __future__ import annotations

import hmac
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from hashlib import sha256
from itertools import islice

from distcache import Unavailable
from distcache_core import resp
from distcache_core.commands import CommandTable, Plan, Rejected, unsupported, wrong_arity
from distcache_core.databases import PREFIX, RESERVED_NAME, full_name, out_of_range
from distcache_core.errors import Error
from distcache_core.keys import MAX_KEY_BYTES
from distcache_core.resp import OK, bulk, keyword
from distcache_proxy.fleet import Turn
from distcache_proxy.jobs import Job, check_size, failure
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
_CLIENT_ARITIES = {b"id": 2, b"getname": 2, b"setname": 3, b"setinfo": 4, b"info": 2}
# The proxy's own: it keeps nothing on disk.
_CONFIG = {b"save": b"", b"appendonly": b"no", b"cluster-enabled": b"no"}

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
        self.peer = peer
        self.protocol = 2
        self.database = 0
        self.trusted = shared.settings.password is None
        self.transaction = Transaction(shared.fleet.max_request_bytes)
        self.ended = False
        self._shared = shared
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
            if self.transaction.is_open and name in (b"multi", b"watch"):
                self._check_nesting(name)
            if queued:
                self._queue(name, arguments)
                return b"+QUEUED\r\n"
        except Error as error:
            if name == b"exec":
                self._take_transaction()
                cause = str(error).removeprefix("ERR ")
                raise Rejected(f"EXECABORT Transaction discarded because of: {cause}") from None
            self.transaction.spoil()
            raise
        return handler(self, arguments) if handler else self._route(arguments)

    def _check_nesting(self, name: bytes) -> None:
        """Redis refuses these and goes on with the transaction. Valkey discards it."""
        table = self._shared.fleet.table
        if table and name in table.commands and b"no_multi" in table.commands[name].flags:
            raise Rejected(b"ERR Command '%b' not allowed inside a transaction" % name)

    def _queue(self, name: bytes, arguments: list[bytes]) -> None:
        if name not in _handlers or name in (b"ping", b"echo"):
            self.transaction.queue(self._plan(arguments), arguments)
            return
        if name == b"client":
            self._client_verb(arguments)
        elif name == b"config":
            _check_config(arguments)
        elif name == b"select":
            if self._database_in(arguments) != self.database:
                raise unsupported(name, "a transaction keeps to one database. SELECT before MULTI")
        elif name not in (b"unwatch", b"info"):
            raise unsupported(name, "inside MULTI, a command must be about keys")
        self.transaction.queue_own(arguments)

    def _table(self) -> CommandTable:
        fleet = self._shared.fleet
        if fleet.table is None:
            raise Unavailable(f"the proxy has not reached the fabric yet: {fleet.trouble}")
        return fleet.table

    def _plan(self, arguments: list[bytes]) -> Plan:
        return self._table().plan(arguments, self.database)

    def _route(self, arguments: list[bytes]) -> Job:
        plan = self._plan(arguments)
        return self._shared.router.job(plan, arguments, self.protocol, self.database)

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
        self.protocol, self.database, self._name = 2, 0, b""
        self.trusted = self._shared.settings.password is None
        return b"+RESET\r\n"

    @_command(b"select", 2)
    def _select(self, arguments: list[bytes]) -> bytes:
        self.database = self._database_in(arguments)
        return OK

    def _database_in(self, arguments: list[bytes]) -> int:
        if (number := resp.to_integer(arguments[1])) is None:
            raise Rejected("ERR value is not an integer or out of range")
        if not 0 <= number < self._shared.fleet.databases:
            # Until the fabric has been reached, it is not known how many there are.
            self._table()
            raise Rejected(out_of_range(self._shared.fleet.databases))
        return number

    @_command(b"flushall", -1)
    def _flushall(self, arguments: list[bytes]) -> Job:
        flush = [b"FLUSHDB", *arguments[1:]]
        return self._shared.router.flush_all(self._plan(flush), flush)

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

    def _client_verb(self, arguments: list[bytes]) -> bytes:
        verb = arguments[1][:32].lower()
        if verb not in _CLIENT_ARITIES:
            if b"client" in self._table().commands:
                self._table().find(arguments)
            raise unsupported(b"client|" + verb, "the proxy has only ID, INFO and the names")
        if len(arguments) != _CLIENT_ARITIES[verb]:
            raise wrong_arity(b"client|" + verb)
        return verb

    @_command(b"client", -2)
    def _client(self, arguments: list[bytes]) -> bytes:
        verb = self._client_verb(arguments)
        if verb == b"id":
            return resp.integer(self.id)
        if verb == b"getname":
            return bulk(self._name or None, self.protocol)
        if verb == b"info":
            who = f"id={self.id} addr={self.peer} name={self._name.decode()}"
            return self._text(f"{who} db={self.database} resp={self.protocol}\n")
        if verb == b"setname":
            self._name = _checked_name(arguments[2])
        return OK

    @_command(b"config", -2)
    def _config(self, arguments: list[bytes]) -> bytes:
        _check_config(arguments)
        config = _CONFIG | {
            b"databases": b"%d" % self._shared.fleet.databases,
            b"maxclients": b"%d" % self._shared.settings.max_connections,
        }
        patterns = [each.lower() for each in arguments[2:34] if len(each) <= MAX_PATTERN_BYTES]
        found = [name for name in config if any(fnmatchcase(name, each) for each in patterns)]
        return self._map({name: config[name] for name in found})

    @_command(b"info", -1)
    def _info(self, arguments: list[bytes]) -> Job:
        async def run(turn: Turn) -> bytes:
            return self._text(await self._shared.report.info(set(map(keyword, arguments[1:]))))

        return Job(run, None)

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
        if queued.refusal:
            return queued.refusal
        job = None
        if queued.plans or queued.marks:
            request = queued.request(self.protocol, self.database)
            job = self._shared.router.transaction(queued.plans, request, list(queued.marks))
        if queued.own:
            return Job(partial(self._exec_with_own, job, queued.own), None, queued.size)
        return job or resp.array([])

    async def _exec_with_own(
        self, job: Job | None, own: dict[int, list[bytes]], turn: Turn
    ) -> bytes:
        """The session's own commands run once the shards have run theirs, if they have."""
        reply = await job.run(turn) if job else resp.array([])
        if not reply.startswith(b"*") or reply == resp.NULL_ARRAY[2]:
            return reply
        theirs, replies = iter(resp.items_of(reply)), list[bytes]()
        size = len(reply)
        for position, arguments in own.items():
            replies += islice(theirs, position - len(replies))
            result = self.handle(arguments)
            replies.append(result if isinstance(result, bytes) else await result.run(turn))
            check_size(self._shared.fleet, size := size + len(replies[-1]))
        return resp.array([*replies, *theirs])

    @_command(b"watch", -2)
    def _watch(self, arguments: list[bytes]) -> Job:
        if self.transaction.is_open:
            raise Rejected("ERR WATCH inside MULTI is not allowed")
        self._table().find(arguments)
        if max(map(len, arguments)) > MAX_KEY_BYTES:
            raise Rejected(f"ERR a key may have at most {MAX_KEY_BYTES} bytes")
        if any(key.startswith(PREFIX) for key in arguments[1:]):
            raise Rejected(RESERVED_NAME)
        names = [full_name(self.database, key) for key in arguments[1:]]
        marks, keys = self.transaction.marks, self.transaction.watch(names)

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


def _check_config(arguments: list[bytes]) -> None:
    if keyword(arguments[1]) != b"GET":
        raise unsupported(b"config", "it is administrative. Send it to a store directly")
    if len(arguments) < 3:
        raise wrong_arity(b"config|get")


def _checked_name(name: bytes) -> bytes:
    if not _NAME.fullmatch(name):
        raise Rejected("ERR Client names cannot contain spaces, newlines or special characters.")
    if len(name) > MAX_NAME_BYTES:
        raise Rejected(f"ERR a client's name may have at most {MAX_NAME_BYTES} bytes")
    return name

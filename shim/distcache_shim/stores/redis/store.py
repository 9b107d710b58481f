"""Redis as the store: values lie under their own key names, as any other client would put them."""

from __future__ import annotations

import errno
import logging
import os
import ssl
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice, takewhile
from typing import Any, cast

from distcache_core import fabric, resp
from distcache_core.commands import SCRIPTS, CommandTable, unsupported
from distcache_core.databases import key_of, split_name
from distcache_shim.stores.base import (
    REPLACED,
    Changed,
    Changes,
    Examine,
    Examined,
    Execute,
    Executed,
    Failed,
    Fetch,
    Fetched,
    Operation,
    Outcome,
    Refused,
    Relay,
    Survey,
    Surveyed,
    reply_too_long,
)
from distcache_shim.stores.redis.connection import (
    FAILURES,
    LEAST_LIMIT_BYTES,
    NO_WRITES,
    NOT_NOW,
    Command,
    Connection,
    Unusable,
    is_timeout,
)
from distcache_shim.stores.redis.lifetimes import lifetimes
from distcache_shim.stores.redis.survey import PAUSED, Surveyor
from distcache_shim.stores.redis.tracker import Tracker, fetched

log = logging.getLogger(__name__)

REPLY_TIMEOUT_S = 2.0
RECONNECT_PAUSE_S = 0.1
PAUSE_WAIT_S = 0.1
FAILOVER_S = 3.0
"""For so long after Redis has become a replica, writes wait for its name to lead elsewhere."""
WARY_S = 60.0
"""For so long after Redis has hung up on a pipeline, requests go one at a time."""
ROOMY_OUTPUT_BYTES = 64 << 20
"""Under a lower limit on a client's replies, they always do."""
MOST_EXAMINED = 64
"""In one pipeline."""
HUNG_UP = (
    "ERR the store hangs up on this request. It is over Redis's client-output-buffer-limit, "
    "maxmemory-clients, proto-max-bulk-len or client-query-buffer-limit"
)

_FAILURES = (Refused, Failed)

Request = Fetch | Execute | Relay


class RedisStore:
    """One connection, on which a batch goes as one pipeline.

    Redis hangs up on a request that passes one of its limits, and the replies to its neighbours
    are lost too. So a request that might goes alone.
    """

    def __init__(self, options: fabric.Store, connection_name: str) -> None:
        self.trouble: str | None = None
        self.table: CommandTable | None = None
        self.is_patient: Callable[[], bool] = bool
        self._connection = Connection(options, connection_name, REPLY_TIMEOUT_S)
        self._connection.is_patient = lambda: self.is_patient()
        self._surveyor = Surveyor(options, self._connection)
        self._tracker = Tracker(options, self._connection)
        self._logged: str | None = None
        self._protocol = 2
        self._has_transactions = False
        self._table_of: str | None = None
        """The identity of the Redis whose table it has."""
        self._is_encrypted = options.tls and not options.socket
        self._has_low_limit = False
        self._has_timed_out = False
        self._retry_at = self._redial_at = self._wary_until = 0.0
        self._demoted_at: float | None = None
        self._must_redial = False

    def close(self) -> None:
        self._connection.close()
        self._surveyor.close()
        self._tracker.close()

    def descriptor(self, pinned_to: str) -> tuple[int, int, int] | None:
        connection = self._connection
        is_right = connection.is_open and pinned_to in ("", connection.identity)
        is_usual = not (self._surveyor.is_paused or self._must_redial or self._is_wary())
        is_plain = is_right and is_usual and not self._is_encrypted
        return (connection.sock.fileno(), self._protocol, connection.database) if is_plain else None

    def changes_descriptor(self) -> tuple[int, Collection[bytes]] | None:
        return None if self._is_encrypted else self._tracker.descriptor()

    def catch_up(self) -> None:
        self._tracker.catch_up()

    def resume(
        self, operations: Sequence[Request], replies: bytes, error: int
    ) -> Iterator[Outcome]:
        answered = 0
        try:
            if error and not operations:
                self._connection.close()
                self._connect()
                return
            if error and not (error == errno.EAGAIN and self.is_patient()):
                raise OSError(error, os.strerror(error))
            self._connection.replies.begin_with(replies)
            for operation in operations:
                outcome = self._outcome(operation, 0)
                answered += 1
                yield outcome
        except FAILURES as failure:
            self._recover(failure)
            lost = Failed(self._connection.explain(failure), True)
            yield from [lost] * (len(operations) - answered)

    def run(self, operations: Sequence[Operation], pinned_to: str = "") -> Iterator[Outcome]:
        if not operations:
            list(self.run([Survey()]))
        answered, suspect = 0, -1
        while answered < len(operations):
            first, end = operations[answered], answered + 1
            if _kills(first):
                answered += 1
                yield self._answer_apart(first)
                continue
            if not self._try_to_connect():
                yield from map(self._answer_apart, operations[answered:])
                return
            try:
                if early := self._answer_unsent(first, pinned_to):
                    answered += 1
                    yield early
                    continue
                read = self._fetch_tracked(operations, answered)
                if read := read or self._examine(operations, answered):
                    answered += len(read)
                    yield from read
                    continue
                end = self._end_of_pipeline(operations, answered)
                for outcome in self._pipeline(cast("Sequence[Request]", operations[answered:end])):
                    answered += 1
                    yield outcome
            except FAILURES as error:
                is_alone = self._is_wary() or _is_large(first)
                has_hung_up = self._recover(error)
                if has_hung_up and is_alone and not (_writes(first) or type(first) is Survey):
                    # Once may be chance.
                    if suspect == answered:
                        answered += 1
                        yield Refused(HUNG_UP)
                    else:
                        suspect = answered
                    continue
                cause = HUNG_UP[4:] if has_hung_up and is_alone else self._connection.explain(error)
                yield from [Failed(cause, True)] * (end - answered)
                answered = end

    def _answer_apart(self, operation: Operation) -> Outcome:
        """Without the serving connection, which a script that does not end holds up."""
        if not (isinstance(operation, Relay) and _kills(operation)):
            return Failed(str(self.trouble), False)
        try:
            return Executed(self._connection.ask_apart(operation.commands[0]))
        except FAILURES as error:
            return Failed(self._connection.explain(error), False)

    def _try_to_connect(self) -> bool:
        if self._connection.is_open or time.monotonic() >= self._retry_at:
            try:
                self._connect()
            except FAILURES as error:
                self._give_up(error)
        return self._connection.is_open

    def _connect(self) -> None:
        connection, identity = self._connection, self._connection.identity
        if is_redial := self._must_redial:
            self._must_redial = False
            connection.close()
        if not connection.open():
            return
        self._protocol = 2
        if connection.identity != identity:
            log.info("connected to Redis at %s", connection.where)
            self._demoted_at = None
        # The table is large, and a replica is dialled again and again.
        if not is_redial or connection.identity != self._table_of:
            self._read_table()
            self._table_of = connection.identity
        self._note_limits()
        # Or else, short of memory for its clients, Redis would drop the busiest.
        connection.if_allowed(b"CLIENT", b"NO-EVICT", b"on")
        self._surveyor.on_connect()
        self._tracker.on_connect()
        if self._has_timed_out:
            self._has_timed_out = False
            self._surveyor.look_for_pause(PAUSE_WAIT_S)
        self.trouble = None

    def _recover(self, error: Exception) -> bool:
        """Returns whether Redis has hung up, and is still there: the requests were the cause."""
        identity = self._connection.identity
        if is_timeout(error) or not isinstance(error, ConnectionError | ssl.SSLError):
            self._has_timed_out = is_timeout(error)
            self._give_up(error)
            return False
        self._connection.close()
        if has_hung_up := self._try_to_connect() and self._connection.identity == identity:
            log.warning("Redis hung up on a request (%s), so each now goes alone", error)
            self._wary_until = time.monotonic() + WARY_S
        return has_hung_up

    def _give_up(self, error: Exception) -> None:
        self._note_trouble(error)
        self.close()
        self._retry_at = time.monotonic() + RECONNECT_PAUSE_S

    def _note_trouble(self, error: Exception) -> str:
        self.trouble = self._connection.explain(error)
        if self.trouble != self._logged:
            log.warning("%s", self.trouble)
        self._logged = self.trouble
        return self.trouble

    def _read_table(self) -> None:
        connection = self._connection
        if (entries := connection.if_allowed(b"COMMAND")) is None:
            self.table = CommandTable([], "the store does not let the shim use COMMAND")
        else:
            self.table = CommandTable(entries)
        # Were MULTI refused later, the commands behind it would run one by one.
        self._has_transactions = bool(connection.if_allowed(b"MULTI"))
        if self._has_transactions:
            connection.ask([(b"EXEC",)])

    def _note_limits(self) -> None:
        words = self._connection.settings.get("client-output-buffer-limit", "").split()
        limits = map(int, words[1:3] if words[:1] == ["normal"] else ())
        self._has_low_limit = any(0 < limit < ROOMY_OUTPUT_BYTES for limit in limits)

    def _is_wary(self) -> bool:
        return self._has_low_limit or time.monotonic() < self._wary_until

    def _survey(self, survey: Survey) -> Outcome:
        try:
            facts = self._surveyor.survey(survey.databases)
        except Unusable as error:
            # It is loading, or busy with a script; or it is a replica, and may have a successor.
            if str(error).startswith(("MASTERDOWN ", "NOAUTH ")):
                self._note_demotion()
            return Failed(self._note_trouble(error), False)
        self.trouble = self._logged = None
        self._tracker.close_if_unused()
        self._note_limits()
        if facts.refusal and facts.refusal.startswith("READONLY "):
            self._note_demotion()
        else:
            self._demoted_at = None
        return Surveyed(facts)

    def _note_demotion(self) -> bool:
        """Returns whether it is recent. The store's name may by now lead to the new primary."""
        now = time.monotonic()
        self._demoted_at = self._demoted_at or now
        if now >= self._redial_at:
            self._must_redial, self._redial_at = True, now + RECONNECT_PAUSE_S
        return now - self._demoted_at < FAILOVER_S

    def _answer_unsent(self, operation: Operation, pinned_to: str) -> Outcome | None:
        """The outcome of an operation that does not go in a pipeline."""
        if isinstance(operation, Survey):
            return self._survey(operation)
        if pinned_to and pinned_to != self._connection.identity:
            return REPLACED
        if isinstance(operation, Changes):
            if self._is_wary():
                self._tracker.close()
                return Changed()
            return self._tracker.changes(operation.touch)
        if self._surveyor.is_paused and _writes(operation) and self._surveyor.look_for_pause(0):
            return Failed(PAUSED, False)
        if _is_large(operation):
            sizes = [len(word) for command in _commands(operation) for word in command]
            if cause := self._connection.too_large(max(sizes), sum(sizes)):
                return Refused(f"ERR {cause}")
        if (database := _database_of(operation)) != self._connection.database:
            (reply,) = self._ask([(b"SELECT", b"%d" % database)])
            if isinstance(reply, _FAILURES):
                return reply
            self._connection.database = database
        if isinstance(operation, Relay) and self._is_conditional(operation):
            reply = self._preempt(operation)
            return Executed(reply) if reply else None
        return None

    def _alike(self, operations: Sequence[Operation], start: int) -> Iterator[Operation]:
        """From `start` on, for as long as they are for the selected database."""
        database = self._connection.database
        return takewhile(lambda op: _database_of(op) == database, islice(operations, start, None))

    def _fetch_tracked(self, operations: Sequence[Operation], start: int) -> list[Outcome]:
        """Those of the fetches for copies from `start` on; none if they cannot be tracked."""
        if not _is_for_copy(operations[start]):
            return []
        if self._is_wary():
            self._tracker.close()
            return []
        fetches = cast("Iterator[Fetch]", takewhile(_is_for_copy, self._alike(operations, start)))
        return self._tracker.fetch([fetch.key for fetch in fetches])

    def _examine(self, operations: Sequence[Operation], start: int) -> list[Outcome]:
        """Those of the operations from `start` on that are an `Examine`."""
        if type(operations[start]) is not Examine:
            return []
        alike = takewhile(lambda each: type(each) is Examine, self._alike(operations, start))
        batch = cast("list[Examine]", list(islice(alike, 1 if self._is_wary() else MOST_EXAMINED)))
        for_copies = [examine for examine in batch if examine.for_copy]
        if self._is_wary():
            self._tracker.close()
        elif for_copies:
            self._tracker.follow([examine.key for examine in for_copies])
        # Lifetimes come first: what has expired is no longer there to tell its own.
        fields_expire = self.table is not None and b"hpttl" in self.table.commands
        found = iter(lifetimes(for_copies, self._ask, fields_expire))
        outcomes = self._pipeline([read for examine in batch for read in examine.reads])
        examined: list[Outcome] = []
        for examine in batch:
            own = Examined(list(islice(outcomes, len(examine.reads))))
            examined.append(next(found).bound(own) if examine.for_copy else own)
        return examined

    def _ask(self, commands: Sequence[Command]) -> list[Any]:
        if commands:
            self._connection.send(commands)
        return [self._read() for _ in commands]

    def _end_of_pipeline(self, operations: Sequence[Operation], start: int) -> int:
        end = start + 1
        if end == len(operations) or self._is_wary() or _is_large(operations[start]):
            return end
        is_paused, is_tracking = self._surveyor.is_paused, not _is_for_copy(operations[start])
        for operation in self._alike(operations, end):
            if is_tracking and _is_for_copy(operation):
                break
            if type(operation) is not Fetch and (
                isinstance(operation, Survey | Changes | Examine)
                or (isinstance(operation, Relay) and self._is_conditional(operation))
                or _kills(operation)
                or (is_paused and _writes(operation))
                or _is_large(operation)
            ):
                break
            end += 1
        return end

    def _is_conditional(self, relay: Relay) -> bool:
        is_denied = relay.transaction and not self._has_transactions
        return bool(relay.watched or relay.follows or is_denied)

    def _preempt(self, relay: Relay) -> bytes | None:
        """The reply to a transaction that is not to run."""
        connection = self._connection
        if relay.follows:
            self._tracker.watch(*relay.follows)
            return None
        if not self._has_transactions:
            return unsupported(b"multi", "the store does not let the shim use it").reply
        if relay.aborted:
            return resp.NULL_ARRAY[relay.protocol]
        # The shim has seen to writes. This catches expiry and eviction, up to the EXEC.
        keys = [key_of(name) for name, _ in relay.watched]
        checks = [(b"WATCH", *keys), *((b"EXISTS", key) for key in keys)]
        connection.send(checks)
        seen = [connection.replies.take()[0] for _ in checks]
        wanted = [resp.OK, *(resp.integer(existed) for _, existed in relay.watched)]
        if seen == wanted and self._tracker.knows_unchanged(relay.doubts):
            return None
        connection.send([(b"UNWATCH",)])
        connection.replies.take()
        errors = [reply for reply in seen if reply.startswith(b"-")]
        return errors[0] if errors else resp.NULL_ARRAY[relay.protocol]

    def _pipeline(self, operations: Sequence[Request]) -> Iterator[Outcome]:
        commands: list[Command] = []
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
                verb, name, *rest = operation.arguments
                commands.append((verb, key_of(name), *rest))
            else:
                commands.append((b"GET", key := key_of(operation.key)))
                if operation.for_copy:
                    commands.append((b"PTTL", key))
            preludes.append(len(commands) - before - 1)
        self._connection.send(commands)
        for operation, prelude in zip(operations, preludes, strict=True):
            yield self._outcome(operation, prelude)

    def _outcome(self, operation: Request, prelude: int) -> Outcome:
        if isinstance(operation, Relay):
            return self._relayed(operation, prelude)
        if isinstance(operation, Execute):
            reply = self._read()
            return reply if isinstance(reply, _FAILURES) else Executed(reply)
        return self._fetched(operation)

    def _relayed(self, relay: Relay, prelude: int) -> Outcome:
        replies, cause = self._connection.replies, b""
        for _ in range(prelude):
            queued, _ = replies.take()
            cause = cause or (queued if queued.startswith(b"-") else b"")
        reply, size = replies.take(relay.max_reply_bytes)
        if cause and reply.startswith(b"-EXECABORT "):
            # The client was told that its commands are queued, so this is its one chance to learn.
            reply = cause
        if reply.startswith(b"-"):
            # A script may have written before its error, and can make up any.
            name = relay.commands[0][0].lower() if relay.commands else b""
            if relay.transaction or name not in SCRIPTS:
                error = self._error(reply)
                if isinstance(error, Failed) and error.reason.startswith("READONLY "):
                    return error
        return Executed(reply or reply_too_long(size, relay.max_reply_bytes))

    def _fetched(self, fetch: Fetch) -> Outcome:
        reply = self._read()
        if not fetch.for_copy:
            return reply if isinstance(reply, _FAILURES) else Fetched(reply)
        ttl_ms = self._read()
        failure = next((part for part in (reply, ttl_ms) if isinstance(part, _FAILURES)), None)
        return failure or fetched(reply, ttl_ms)

    def _read(self) -> Any:
        replies = self._connection.replies
        if (string := replies.take_string()) is not None:
            return string
        reply, _ = replies.take()
        if reply.startswith(b"-"):
            return self._error(reply)
        return None if reply == resp.NULL[3] else resp.decode(reply)

    def _error(self, reply: bytes) -> Refused | Failed:
        text = reply[1:-2].decode(errors="replace")
        if text.startswith(NO_WRITES):
            self._surveyor.note_refusal(text)
        is_passing = text.startswith("READONLY ") and self._note_demotion()
        return Failed(text, False) if is_passing or text.startswith(NOT_NOW) else Refused(text)


def _is_for_copy(operation: Operation) -> bool:
    return type(operation) is Fetch and operation.for_copy


def _database_of(operation: Operation) -> int:
    if isinstance(operation, Relay):
        return operation.database
    if isinstance(operation, Execute):
        return split_name(operation.arguments[1])[0]
    return split_name(operation.key)[0] if isinstance(operation, Fetch | Examine) else 0


def _kills(operation: Operation) -> bool:
    if type(operation) is not Relay or operation.transaction or len(operation.commands[0]) != 2:
        return False
    verb, word = map(resp.keyword, operation.commands[0])
    return word == b"KILL" and verb in (b"SCRIPT", b"FUNCTION")


def _writes(operation: Operation) -> bool:
    return operation.writes if isinstance(operation, Relay) else type(operation) is Execute


def _commands(operation: Operation) -> Sequence[Command]:
    if isinstance(operation, Relay):
        return operation.commands
    return [operation.arguments] if isinstance(operation, Execute) else ()


def _is_large(operation: Operation) -> bool:
    if type(operation) is Fetch:
        return False
    size = sum([sum(map(len, command)) + 16 * len(command) for command in _commands(operation)])
    return size > LEAST_LIMIT_BYTES // 2

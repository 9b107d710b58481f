"""Guards Redis commands on their way to the store, and keeps the copies coherent with them.

No I/O and no clock.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

from distcache_core import resp, wire
from distcache_core.commands import CROSS_SHARD, MAX_TABLE_BYTES, SCRIPTS, CommandTable, Rejected
from distcache_core.databases import HOW_MANY, full_name, out_of_range
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.readings import answer_of
from distcache_shim.effects import Effects, OnOutcome
from distcache_shim.ownership import Ownership
from distcache_shim.serving.gate import FOREIGN_SEED, Gate, over_limit
from distcache_shim.serving.scripts import LEARNED_FROM, KnownScripts, Script
from distcache_shim.serving.watches import Watches
from distcache_shim.stores.base import Executed, Outcome, Relay

_WATCH = b"WATCH"


@dataclass
class Work:
    """A request that has passed the guard."""

    request: wire.Commands
    max_reply_bytes: int
    commands: list[list[bytes]] = field(default_factory=list)
    keys: dict[bytes, bytes] = field(default_factory=dict)
    """All that it names, by id."""
    written: set[bytes] = field(default_factory=set)
    marks: dict[bytes, bytes] = field(default_factory=dict)
    """What WATCH answered for a transaction's watched keys, by id."""
    writes: bool = False
    unbounded: bool = False
    """Whether all copies must be out of service for it."""
    guarded: dict[int, Script] = field(default_factory=dict)
    """Its scripts that run under the guard, by their place among the commands."""
    answer: bytes | None = None
    """It is set if the shim answers for the store."""
    wants_mark: bool = False
    names: set[bytes] = field(default_factory=set)
    """Those of its commands, as the table has them."""
    question: bytes = b""
    """It is set if the reply is a view of its one key."""
    draws: int = 0
    """How often a RANDOMKEY has drawn a key that is not this server's."""


class RedisCommands:
    def __init__(
        self,
        coherence: Coherence,
        effects: Effects,
        watches: Watches,
        ownership: Ownership,
        gate: Gate,
    ) -> None:
        self._coherence = coherence
        self._effects = effects
        self._watches = watches
        self._id_of = ownership.id_of
        self._owns = ownership.owns
        self._gate = gate
        self.scripts = KnownScripts()

    def check(
        self, request: wire.Commands, routed_by: bytes, table: CommandTable, now: float
    ) -> Work:
        """Raises `Rejected` unless every command may run, and on keys of this server only."""
        max_value_bytes, databases = self._gate.max_value_bytes, self._gate.databases
        work = Work(request, wire.max_reply_bytes(max_value_bytes))
        if request.database >= databases:
            raise Rejected(out_of_range(databases))
        if request.commands == [HOW_MANY] and not request.transaction:
            work.answer = resp.encode([b"databases", b"%d" % databases])
            return work
        if not request.transaction and (answer := self.scripts.answer(request.commands[0], table)):
            work.answer, work.commands = answer, self.scripts.to_load(request.commands[0])
            return work
        for arguments in request.commands:
            if arguments[0] == _WATCH and _WATCH.lower() in table.commands:
                if request.transaction and len(arguments) == 3:
                    name = full_name(request.database, arguments[1])
                    work.marks[self._claim(work, name)] = arguments[2]
                    continue
                if not request.transaction and len(arguments) == 2:
                    arguments, work.wants_mark = [b"EXISTS", arguments[1]], True
            command, keys, unbounded = table.plan(arguments, request.database)
            for argument in arguments[2:]:
                if len(argument) > max_value_bytes and (
                    full_name(request.database, argument) not in keys
                ):
                    raise Rejected(over_limit(len(argument), max_value_bytes))
            if command.name in SCRIPTS and command.name.startswith(b"eval"):
                arguments, script = self.scripts.prepare(arguments, request.transaction, table)
                unbounded = script is not None and script.strays(now)
                if script:
                    work.guarded[len(work.commands)] = script
            elif command.name == b"command":
                work.max_reply_bytes = max(work.max_reply_bytes, MAX_TABLE_BYTES)
            key_ids = [self._claim(work, key) for key in keys]
            if command.writes:
                work.writes = True
                work.written.update(key_ids)
            work.unbounded |= unbounded
            work.names.add(command.name)
            work.commands.append(arguments)
        if work.keys and routed_by not in work.keys:
            raise Rejected(FOREIGN_SEED)
        if not all(map(self._owns, work.keys)):
            raise Rejected(CROSS_SHARD)
        return work

    def run(self, work: Work, done: OnOutcome, now: float) -> None:
        if work.answer:
            # The store takes operations in order, so these come before whatever follows the answer.
            for command in work.commands:
                self._effects.ask_store(Relay([command]), lambda *_: None)
            done(Executed(work.answer), now)
            return
        if work.guarded or not work.names.isdisjoint(LEARNED_FROM):
            done = partial(self._after_scripts, work, done)
        if work.unbounded:
            self._coherence.exclusively_all(lambda: self._hand_over(work, done), now)
        elif work.writes:
            self._coherence.exclusively_each(work.keys, lambda: self._hand_over(work, done), now)
        else:

            def confirm(outcome: Outcome, now: float) -> None:
                seen = (work.question, answer_of(outcome)) if work.question else None
                self._coherence.confirm(work.keys, lambda at: done(outcome, at), done, now, seen)

            self._hand_over(work, confirm)

    def _after_scripts(self, work: Work, done: OnOutcome, outcome: Outcome, now: float) -> None:
        """A script's undeclared writes are like those behind the shim, until it is answered."""
        if isinstance(outcome, Executed) and isinstance(reply := outcome.reply, bytes):
            reply, has_strayed = self.scripts.take_reply(work.request, work.guarded, reply, now)
            outcome = Executed(reply)
            if has_strayed and not work.unbounded:
                self._coherence.exclusively_all(partial(done, outcome, now), now)
                return
        done(outcome, now)

    def _claim(self, work: Work, key: bytes) -> bytes:
        key_id = self._id_of(key)
        work.keys[key_id] = key
        return key_id

    def _hand_over(self, work: Work, done: OnOutcome) -> None:
        """The store takes operations in order, so what is compared here holds when it runs."""
        watches, request = self._watches, work.request
        aborted = not all(map(watches.is_ours, work.marks.values()))
        doubts = [
            (work.keys[key_id], since)
            for key_id, mark in work.marks.items()
            if not aborted and (since := watches.doubted_since(key_id, mark)) is not None
        ]
        if work.writes and not aborted:
            # A watched key that is flushed no longer exists, which the store sees for itself.
            is_anywhere = bool(work.guarded) or (work.unbounded and work.names != {b"flushdb"})
            watches.note_write(work.written, is_anywhere)
        writes = watches.writes

        def marked(outcome: Outcome, now: float) -> None:
            if isinstance(outcome, Executed) and outcome.reply in (b":0\r\n", b":1\r\n"):
                outcome = Executed(resp.bulk(watches.mark(writes, outcome.reply == b":1\r\n")))
            done(outcome, now)

        watched = [(work.keys[key_id], watches.existed(m)) for key_id, m in work.marks.items()]
        relay = Relay(
            work.commands, request.protocol, work.max_reply_bytes, request.transaction, watched
        )
        relay = relay._replace(aborted=aborted, doubts=doubts, writes=work.writes)
        follows = (next(iter(work.keys.values())), writes) if work.wants_mark else None
        relay = relay._replace(database=request.database, follows=follows)
        self._effects.ask_store(relay, marked if follows else done)

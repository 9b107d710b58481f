"""Guards Redis commands on their way to the store, and keeps the copies coherent with them.

No I/O and no clock.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache_core import resp, wire
from distcache_core.commands import CROSS_SHARD, MAX_TABLE_BYTES, SCRIPTS, CommandTable, Rejected
from distcache_core.scripts import Scripts
from distcache_shim.copies.coherence import Coherence
from distcache_shim.copies.readings import answer_of
from distcache_shim.effects import Effects, OnOutcome
from distcache_shim.ownership import Ownership
from distcache_shim.serving.gate import FOREIGN_SEED, over_limit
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
    ) -> None:
        self._coherence = coherence
        self._effects = effects
        self._watches = watches
        self._id_of = ownership.id_of
        self._owns = ownership.owns
        self.scripts = Scripts()

    def check(
        self, request: wire.Commands, routed_by: bytes, table: CommandTable, max_value_bytes: int
    ) -> Work:
        """Raises `Rejected` unless every command may run, and on keys of this server only."""
        work = Work(request, wire.max_reply_bytes(max_value_bytes))
        for arguments in request.commands:
            if arguments[0] == _WATCH and _WATCH.lower() in table.commands:
                if request.transaction and len(arguments) == 3:
                    work.marks[self._claim(work, arguments[1])] = arguments[2]
                    continue
                if not request.transaction and len(arguments) == 2:
                    arguments, work.wants_mark = [b"EXISTS", arguments[1]], True
            command, keys, unbounded = table.plan(arguments)
            for argument in arguments[2:]:
                if len(argument) > max_value_bytes and argument not in keys:
                    raise Rejected(over_limit(len(argument), max_value_bytes))
            if command.name in SCRIPTS:
                unbounded = unbounded and not self.scripts.confined(command.name, arguments, table)
            elif command.name == b"script|load":
                self.scripts.learn(arguments[2], table)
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
        if work.unbounded:
            self._coherence.exclusively_all(lambda: self._hand_over(work, done), now)
        elif work.writes:
            self._coherence.exclusively_each(work.keys, lambda: self._hand_over(work, done), now)
        else:

            def confirm(outcome: Outcome, now: float) -> None:
                seen = (work.question, answer_of(outcome)) if work.question else None
                self._coherence.confirm(work.keys, lambda at: done(outcome, at), done, now, seen)

            self._hand_over(work, confirm)

    def _claim(self, work: Work, key: bytes) -> bytes:
        key_id = self._id_of(key)
        work.keys[key_id] = key
        return key_id

    def _hand_over(self, work: Work, done: OnOutcome) -> None:
        """The store takes operations in order, so what is compared here holds when it runs."""
        watches, request = self._watches, work.request
        aborted = not all(watches.unwritten(key_id, mark) for key_id, mark in work.marks.items())
        if work.writes and not aborted:
            watches.note_write(work.written, work.unbounded)
        writes = watches.writes

        def marked(outcome: Outcome, now: float) -> None:
            if isinstance(outcome, Executed) and outcome.reply in (b":0\r\n", b":1\r\n"):
                outcome = Executed(resp.bulk(watches.mark(writes, outcome.reply == b":1\r\n")))
            done(outcome, now)

        watched = [(work.keys[key_id], watches.existed(m)) for key_id, m in work.marks.items()]
        relay = Relay(
            work.commands, request.protocol, work.max_reply_bytes, request.transaction, watched
        )
        self._effects.ask_store(
            relay._replace(aborted=aborted, writes=work.writes), marked if work.wants_mark else done
        )

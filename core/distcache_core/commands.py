"""What a Redis command touches, and whether a fabric can run it, from the store's own table.

The shim decides by this; the proxy asks the same question first, to route and order commands.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from distcache_core import resp
from distcache_core.databases import PREFIX, RESERVED_NAME, full_name
from distcache_core.errors import Error
from distcache_core.keys import MAX_KEY_BYTES
from distcache_core.resp import keyword
from distcache_core.wire import MAX_ARGUMENTS

OLDEST_REDIS = (7, 0)
"""Before it, the table tells neither which commands block nor all of their keys."""
MAX_TABLE_BYTES = 1 << 20
"""The reply to COMMAND may be this large, however small the fabric's values are."""
SCRIPTS = frozenset((b"eval", b"eval_ro", b"evalsha", b"evalsha_ro", b"fcall", b"fcall_ro"))
CROSS_SHARD = (
    "CROSSSLOT the keys lie on more than one shard. Give them one {hash tag} to keep them together"
)
KEYS_MOVING = (
    "TRYAGAIN keys are moving between servers, so a command on all of them would miss some. "
    "`distcache status` shows the move"
)
NOT_IN_MEMCACHED = (
    "this fabric's store is memcached, which has only strings, counters and expiry, "
    "and no transactions, scripts or list of its keys"
)

# A command that names no key is refused unless it is known to be harmless.
_KEYLESS = frozenset(
    b"command dbsize echo flushdb function|delete function|flush function|list function|load info "
    b"function|kill keys ping randomkey scan script|exists script|flush script|kill script|load "
    b"time".split()
)
_ONE_DATABASE = "a key's shard depends on its database, so a command must keep to one database"
_PLAIN_REDIS = "Keep queues, such as Celery's and RQ's brokers, on a plain Redis"
_REASONS = {
    b"move": _ONE_DATABASE,
    b"swapdb": _ONE_DATABASE,
    b"flushall": "a store may have databases that are not the fabric's. Use FLUSHDB",
    b"migrate": "it would make the store connect to another server",
    b"restore-asking": "it is for the nodes of a Redis Cluster",
    b"watch": "all clients share the shim's connection to the store",
    b"wait": "it blocks, and all clients share the shim's connection to the store",
}
_FLAG_REASONS = {
    b"admin": "it is administrative. Send it to a store directly",
    b"pubsub": f"a fabric is a cache, and carries no pub/sub messages. {_PLAIN_REDIS}",
    b"blocking": f"{_REASONS[b'wait']}. {_PLAIN_REDIS}",
}
_CHANGING = frozenset((b"RW", b"OW", b"RM"))
_SHOWN_BYTES = 128

Arguments = Sequence[bytes]


class Rejected(Error):
    """A command is not to be run. `reply` is the error to answer with."""

    def __init__(self, text: str | bytes) -> None:
        self.reply = resp.error(text)
        super().__init__(self.reply[1:-2].decode(errors="replace"))


def unsupported(name: bytes, reason: str) -> Rejected:
    shown = name[:_SHOWN_BYTES].decode(errors="replace").replace("|", " ").upper()
    return Rejected(f"ERR {shown} is not supported: {reason}")


def wrong_arity(name: bytes) -> Rejected:
    return Rejected(b"ERR wrong number of arguments for '%b' command" % name)


@dataclass(frozen=True)
class KeySpec:
    """One of the table's rules for finding keys."""

    begin_kind: bytes
    begin: dict[bytes, Any]
    find_kind: bytes
    find: dict[bytes, Any]

    def positions(self, arguments: Arguments) -> Iterator[int]:
        """Raises LookupError where the arguments do not fit the rule."""
        count, find = len(arguments), self.find
        if self.begin_kind == b"index":
            firsts = [self.begin[b"index"]]
        else:
            searched = range(self.begin[b"startfrom"], count - 1)
            firsts = [at + 1 for at in searched if keyword(arguments[at]) == self.begin[b"keyword"]]
            # Of an option that names one key, such as STORE, a command may use any occurrence.
            if find.get(b"lastkey") != 0:
                del firsts[1:]
        for first in firsts:
            if self.find_kind == b"keynum":
                keys = resp.to_integer(arguments[first + find[b"keynumidx"]])
                if keys is None or keys < 0:
                    raise LookupError
                first += find[b"firstkey"]
                last = first + (keys - 1) * find[b"keystep"]
            elif find[b"lastkey"] >= 0:
                last = first + find[b"lastkey"]
            else:
                last = first + (count - first) // (find[b"limit"] or 1) + find[b"lastkey"]
            if last >= count:
                raise LookupError
            yield from range(first, last + 1, find[b"keystep"])


class Command:
    """An entry of the reply to COMMAND."""

    def __init__(self, entry: list[Any]) -> None:
        name, arity, flags, first, last, step, *rest = entry
        padded: list[Any] = [*rest, [], [], [], []]
        _, tips, specs, subcommands = padded[:4]
        self.name: bytes = name.lower()
        self.arity: int = arity
        self.flags = frozenset(flags)
        self.tips = frozenset(tips)
        self.key_step: int = step if (first, last) == (1, -1) else 0
        """For a command that is only a list of keys, each with its operands; else 0."""
        self.subcommands = {sub.name.partition(b"|")[2]: sub for sub in map(Command, subcommands)}
        self.writes = b"write" in flags or self.name == b"script|flush"
        self.specs: list[KeySpec] = []
        self.hides_keys = b"movablekeys" in flags and not specs
        """Whether it can touch keys that the specs do not find."""
        for spec in map(_mapping, specs):
            begin, find = _mapping(spec[b"begin_search"]), _mapping(spec[b"find_keys"])
            rule = KeySpec(
                begin[b"type"], _mapping(begin[b"spec"]), find[b"type"], _mapping(find[b"spec"])
            )
            # PFCOUNT is flagged read-only, and rewrites its key.
            self.writes |= not _CHANGING.isdisjoint(spec[b"flags"])
            known = rule.begin_kind == b"index" or rule.begin.get(b"startfrom", 0) > 0
            if known and rule.find_kind in (b"range", b"keynum"):
                self.specs.append(rule)
                self.hides_keys |= b"incomplete" in spec[b"flags"]
            else:
                self.hides_keys = True
        if first and not specs:
            span = {b"lastkey": last - first if last > 0 else last, b"keystep": step, b"limit": 0}
            self.specs.append(KeySpec(b"index", {b"index": first}, b"range", span))

    @property
    def has_one_key(self) -> bool:
        """Whether its first argument is always its only key."""
        spans = [(spec.begin.get(b"index"), spec.find.get(b"lastkey")) for spec in self.specs]
        return spans == [(1, 0)] and not self.hides_keys and self.name not in _REASONS


class Plan(NamedTuple):
    command: Command
    keys: list[bytes]
    """By their full names."""
    unbounded: bool = False
    """Whether it may touch any key of the store that runs it."""


class Form(IntEnum):
    """How a command names its keys. The loops in C know these by number."""

    KEY = 0
    """It touches the key in its second argument alone."""
    SCRIPT = 1
    """A script's source or digest, the number of keys, and the keys. It is plain if there is one,
    and `Scripts.judged` has the script as confined."""
    FUNCTION = 2
    """The same with a function's name, and never plain."""
    KEYS = 3
    """Only keys, each of which is read as by GET."""


class Plain(NamedTuple):
    """For so many arguments, its name included."""

    least: int
    most: int
    writes: bool
    form: Form = Form.KEY


class CommandTable:
    def __init__(self, entries: list[Any], absence: str | None = None) -> None:
        """`absence` is why a command is missing, for a store that does not have all of Redis's."""
        self.commands = {command.name: command for command in map(Command, entries)}
        self._absence = absence

    @cached_property
    def plain(self) -> dict[bytes, Plain]:
        """By name in upper case, the commands for which `plan` has nothing to find out or refuse.

        The loops in C take these, and no others.
        """
        found = {}
        for name, command in self.commands.items():
            least = max(abs(command.arity), 2)
            most = least if command.arity > 0 else MAX_ARGUMENTS
            if name in SCRIPTS and command.specs:
                form = Form.FUNCTION if name.startswith(b"fcall") else Form.SCRIPT
                found[name.upper()] = Plain(4, most, command.writes, form)
                continue
            if command.key_step and not command.has_one_key:
                # A list of keys, of which it is given one.
                least = most = 1 + command.key_step
            elif not command.has_one_key:
                continue
            try:
                sample = [name, b"key", *[b"0"] * (least - 2)]
                if not command.subcommands and self.plan(sample) == Plan(command, [b"key"]):
                    found[name.upper()] = Plain(least, most, command.writes)
            except Rejected:
                continue
        return found

    @cached_property
    def viewable(self) -> frozenset[bytes]:
        """Of `plain`, those whose reply changes only with their key, so that switches may hold it.

        GET's is held as the key's value.
        """
        commands = {name: self.commands[name.lower()] for name in self.plain}
        return frozenset(
            name
            for name, command in commands.items()
            if b"readonly" in command.flags
            and not (command.writes or command.name in SCRIPTS or b"module" in command.flags)
            and b"nondeterministic_output" not in command.tips
            and not (name in (b"GET", b"MGET", b"TOUCH") or name.endswith(b"TTL"))
        )

    def is_viewable(self, arguments: Arguments) -> bool:
        if (name := arguments[0][:_SHOWN_BYTES].upper()) not in self.viewable:
            return False
        return self.plain[name].least <= len(arguments) <= self.plain[name].most

    def find(self, arguments: Arguments) -> Command:
        """Raises Redis's own errors for an unknown command and a wrong argument count."""
        command = self.commands.get(arguments[0][:_SHOWN_BYTES].lower())
        if command is None:
            if self._absence:
                raise unsupported(arguments[0], self._absence)
            raise _unknown(arguments)
        if command.subcommands and len(arguments) > 1:
            parent = command.name.upper()
            command = command.subcommands.get(arguments[1][:_SHOWN_BYTES].lower())
            if command is None:
                shown = _c_string(arguments[1], _SHOWN_BYTES)
                raise Rejected(b"ERR unknown subcommand '%b'. Try %b HELP." % (shown, parent))
        if len(arguments) != command.arity and not 0 > command.arity >= -len(arguments):
            raise wrong_arity(command.name)
        return command

    def plan(self, arguments: Arguments, database: int = 0) -> Plan:
        """Raises `Rejected` for a command that must not reach a store."""
        command = self.find(arguments)
        name = command.name
        if reason := _objection(command, arguments, database):
            raise unsupported(name, reason)
        unbounded = name in SCRIPTS or name == b"flushdb"
        keys: list[bytes] = []
        for spec in command.specs:
            try:
                keys += [arguments[at] for at in spec.positions(arguments)]
            except LookupError:
                # The store will have its own words for the mistake; until then, assume the worst.
                unbounded = command.writes
        if name in (b"sort", b"sort_ro"):
            keys += _sort_targets(name, arguments)
        elif command.hides_keys:
            raise unsupported(name, "the store's command table does not tell all of its keys")
        if keys and (longest := max(map(len, keys))) > MAX_KEY_BYTES:
            raise Rejected(f"ERR a key of {longest} bytes is over the limit of {MAX_KEY_BYTES}")
        if any(key.startswith(PREFIX) for key in keys):
            raise Rejected(RESERVED_NAME)
        return Plan(command, [full_name(database, key) for key in keys], unbounded)


def _objection(command: Command, arguments: Arguments, database: int) -> str | None:
    name = command.name
    if name in _REASONS:
        return _REASONS[name]
    flags = command.flags
    if name in (b"xread", b"xreadgroup") and not _asks_to_block(arguments):
        flags -= {b"blocking"}
    for flag, reason in _FLAG_REASONS.items():
        if flag in flags:
            return reason
    if name == b"copy":
        for at in range(3, len(arguments) - 1):
            if keyword(arguments[at]) == b"DB" and arguments[at + 1] != b"%d" % database:
                return _ONE_DATABASE
    if command.specs or name in _KEYLESS or name.startswith(b"command|") or name.endswith(b"|help"):
        return None
    return "it is about one server or one connection, and a fabric has many of both"


def _asks_to_block(arguments: Arguments) -> bool:
    at, operands = 1, {b"COUNT": 1, b"GROUP": 2, b"NOACK": 0}
    while at < len(arguments) and (word := keyword(arguments[at])) in operands:
        at += 1 + operands[word]
    rest = [keyword(argument) for argument in arguments[at:]]
    return rest[:1] != [b"STREAMS"] and b"BLOCK" in rest


def _sort_targets(name: bytes, arguments: Arguments) -> Iterator[bytes]:
    """The table cannot describe SORT's options."""
    at = 2
    while at < len(arguments) - 1:
        word, operand = keyword(arguments[at]), arguments[at + 1]
        if word in (b"BY", b"GET") and b"*" in operand:
            raise unsupported(name, "a BY or GET pattern reads keys that may lie on any shard")
        if word == b"STORE":
            yield operand
        at += {b"BY": 2, b"GET": 2, b"STORE": 2, b"LIMIT": 3}.get(word, 1)


def _unknown(arguments: Arguments) -> Rejected:
    shown = b""
    for argument in arguments[1:_SHOWN_BYTES]:
        if len(shown) < _SHOWN_BYTES:
            shown += b"'%b' " % _c_string(argument, _SHOWN_BYTES - len(shown))
    name = _c_string(arguments[0], _SHOWN_BYTES)
    return Rejected(b"ERR unknown command '%b', with args beginning with: %b" % (name, shown))


def _c_string(argument: bytes, most: int) -> bytes:
    return argument[:most].partition(b"\0")[0]


def _mapping(flat: list[Any]) -> dict[bytes, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))

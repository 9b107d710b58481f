"""Keeps a match table's records, in the form that translator/tables.py describes and searches.

Every change is a series of atomic writes, and after each of them a packet finds either the old
entry or the new one.
"""

import bisect
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any, Protocol, TypeAlias

from distcache_softswitch import abi
from distcache_softswitch.device import Columns, Key, Lpm, Ternary
from distcache_softswitch.engines.records import Spans, checked, join, pack, pack_many
from distcache_softswitch.errors import InvalidArgumentError, NotFoundError, TableFullError

Step: TypeAlias = tuple[int, bytes]
"""An offset, and at most a chunk to write there."""

_Match: TypeAlias = tuple[int, int, int]
"""An entry's identity: its rank, value and mask. Sorted, the best match comes first."""

_NO_LINK = bytes(4)


class Memory(Protocol):
    """The pipes' state."""

    def write(self, gress: int, steps: Sequence[Step], pipe: int | None = None) -> None:
        """Takes the steps in order, each between two packets of the gress."""

    def fill(
        self, gress: int, offset: int, size: int, cell: bytes, pipe: int | None = None
    ) -> None:
        """Repeats a cell over `size` bytes rounded up to chunks. Each chunk is written at once."""


class Table:
    def __init__(self, name: str, layout: dict[str, Any]) -> None:
        self.name = name
        self.layout = layout
        self.kind: str = layout["kind"]
        self.gress: int = layout["gress"]
        self.default: tuple[str, dict[str, int]] = tuple(layout["default"])
        self._fields = sorted(layout["keys"], key=lambda field: field["match"] == "lpm")
        self._names = {field["name"] for field in self._fields}
        self._width = sum(field["width"] for field in self._fields)
        self._has_priority = any(field["match"] == "ternary" for field in self._fields)
        self._slots: dict[_Match, int] = {}
        self._free: list[int] = []
        self._chains: dict[int, list[_Match]] = {}
        self._heads: dict[int, int] = {}
        """The number of each slot's chain."""
        self._shifts: Counter[int] = Counter()

    def set(
        self, memory: Memory, key: Key, priority: int, action: str, data: Mapping[str, int]
    ) -> None:
        match, call = self._match(key, priority), self._encode(action, data, "defaultonly")
        steps: list[Step] = []
        self._put(steps, match, call)
        memory.write(self.gress, steps)

    def set_many(self, memory: Memory, keys: Columns, action: str, data: Columns) -> int:
        matches = self._exact_matches(keys)
        number, spans, size = self._action(action, data, "defaultonly")
        calls = map(number.__add__, pack_many(action, spans, data, size, len(matches)))
        steps: list[Step] = []
        done = 0
        with suppress(TableFullError):
            for match, call in zip(matches, calls, strict=True):
                self._put(steps, match, call)
                done += 1
        memory.write(self.gress, steps)
        return done

    def delete(self, memory: Memory, key: Key, priority: int) -> None:
        self._delete(memory, [self._existing(key, priority)])

    def delete_many(self, memory: Memory, keys: Columns) -> int:
        return self._delete(memory, self._exact_matches(keys))

    def clear(self, memory: Memory) -> None:
        layout = self.layout
        if layout["const_entries"]:
            raise InvalidArgumentError(f"the entries of {self.name} are const")
        if not self._slots:
            return
        if self.kind == "prefix":
            memory.write(self.gress, [(layout["shifts"], b"\0")])
        if self.kind == "indexed":
            size = layout["record_count"] * layout["record_bytes"]
            memory.fill(self.gress, layout["records"], size, b"\0")
        else:
            memory.fill(self.gress, layout["heads"], layout["head_count"] * 4, b"\0")
        self._slots, self._free, self._chains, self._heads = {}, [], {}, {}
        self._shifts = Counter()

    def set_default(self, memory: Memory, action: str, data: Mapping[str, int]) -> None:
        if self.layout["const_default"]:
            raise InvalidArgumentError(f"the default action of {self.name} is const")
        call = self._encode(action, data, "tableonly")
        memory.write(self.gress, [(self.layout["default_record"] + self.layout["action_at"], call)])
        self.default = (action, dict(data))

    def reset_default(self, memory: Memory) -> None:
        memory.write(
            self.gress, [(self.layout["default_record"] + self.layout["action_at"], b"\0")]
        )
        self.default = tuple(self.layout["default"])

    def counter_offset(self, key: Key, priority: int) -> int:
        return self._counter_at() + self._record(self._existing(key, priority))

    def counter_offsets(self, keys: Columns) -> list[int]:
        first, stride = self.layout["records"] + self._counter_at(), self.layout["record_bytes"]
        slots = self._slots
        try:
            return [first + slots[match] * stride for match in self._exact_matches(keys)]
        except KeyError as error:
            raise NotFoundError(f"{self.name} has no entry {error.args[0][1]}") from None

    def _counter_at(self) -> int:
        if not self.layout["counter"]:
            raise InvalidArgumentError(f"{self.name} has no direct counter")
        return int(self.layout["counter_at"])

    def _put(self, steps: list[Step], match: _Match, call: bytes) -> None:
        layout, slots = self.layout, self._slots
        if match in slots:
            steps.append((self._record(match) + layout["action_at"], call))
            return
        if len(slots) >= layout["size"]:
            raise TableFullError(f"{self.name} is full, at {layout['size']} entries")
        if self.kind == "indexed":
            slots[match] = match[1]
            steps.append((self._record(match), bytes(layout["action_at"]) + call))
            return
        stored, head = self._locate(match)
        chain = self._chains.setdefault(head, [])
        if len(chain) == abi.MAX_CHAIN and self.kind != "ordered":
            raise TableFullError(f"{self.name} has no room for this key: too many share its hash")
        slot = slots[match] = self._free.pop() if self._free else len(slots)
        self._heads[slot] = head
        position = bisect.bisect(chain, match)
        record = stored.to_bytes(layout["key_bytes"], "little")
        if self.kind == "ordered":
            record += match[2].to_bytes(layout["key_bytes"], "little")
        record = record.ljust(layout["link_at"], b"\0") + self._link(chain, position) + call
        chain.insert(position, match)
        steps.append((layout["records"] + slot * layout["record_bytes"], record))
        steps.append(self._relink(chain, head, position))
        if self.kind == "prefix":
            self._count_prefix(steps, match[0], 1)

    def _delete(self, memory: Memory, matches: Iterable[_Match]) -> int:
        steps: list[Step] = []
        slots, before = self._slots, len(self._slots)
        for match in matches:
            if match not in slots:
                break
            if self.kind == "indexed":
                steps.append((self._record(match) + self.layout["action_at"], b"\0"))
                del slots[match]
                continue
            self._free.append(slot := slots.pop(match))
            chain = self._chains[head := self._heads.pop(slot)]
            del chain[position := chain.index(match)]
            steps.append(self._relink(chain, head, position))
            if not chain:
                del self._chains[head]
            if self.kind == "prefix":
                self._count_prefix(steps, match[0], -1)
        memory.write(self.gress, steps)
        return before - len(slots)

    def _encode(self, action: str, data: Mapping[str, int], forbidden: str) -> bytes:
        number, spans, size = self._action(action, data, forbidden)
        return number + pack(action, spans, data, size)

    def _action(
        self, action: str, data: Mapping[str, object], forbidden: str
    ) -> tuple[bytes, Spans, int]:
        """The action's number, where its parameters lie behind that, and the room for them."""
        layout = self.layout["actions"].get(action)
        if layout is None:
            actions = list(self.layout["actions"])
            raise InvalidArgumentError(f"{self.name} has no action {action}; it has {actions}")
        if layout["scope"] == forbidden:
            raise InvalidArgumentError(f"{action} is @{forbidden} in {self.name}")
        if missing := layout["data"].keys() - data.keys():
            raise InvalidArgumentError(f"{action} needs a value for {', '.join(sorted(missing))}")
        size = self.layout["record_bytes"] - self.layout["action_at"] - 1
        return bytes([layout["number"]]), layout["data"], size

    def _exact_matches(self, keys: Columns) -> list[_Match]:
        spans, bit = {}, 0
        for field in self._fields:
            if field["match"] == "exact":
                spans[field["name"]] = bit, field["width"]
            bit += field["width"]
        if self.kind == "keyless" or not keys.keys() == spans.keys() == self._names:
            raise InvalidArgumentError(f"{self.name} has no exact key of {sorted(keys)}")
        values = join(self.name, spans, keys, bit, max(map(len, keys.values())))
        return list(zip(repeat(0), values, repeat((1 << bit) - 1)))

    def _match(self, key: Key, priority: int) -> _Match:
        if self.kind == "keyless":
            why = "are const" if self.layout["const_entries"] else "cannot exist: it has no key"
            raise InvalidArgumentError(f"the entries of {self.name} {why}")
        if not self._names.issuperset(key):
            raise InvalidArgumentError(f"{self.name} has the keys {sorted(self._names)}")
        values = masks = rank = 0
        for field in self._fields:
            name, kind, width = field["name"], field["match"], field["width"]
            given, full = key.get(name), (1 << width) - 1
            if isinstance(given, int):
                value, mask = given, full
            elif given is None and kind != "exact":
                value = mask = 0
            elif isinstance(given, Ternary) and kind == "ternary":
                value, mask = given.value, checked(self.name, name, given.mask, width)
            elif isinstance(given, Lpm) and kind == "lpm" and 0 <= given.prefix_len <= width:
                value, mask = given.value, full ^ full >> given.prefix_len
            else:
                raise InvalidArgumentError(
                    f"{self.name}: {name} is {kind} on {width} bits, so it cannot be {given!r}"
                )
            values = values << width | checked(self.name, name, value, width) & mask
            masks = masks << width | mask
            if kind == "lpm":
                rank = width - mask.bit_count()
        if self._has_priority:
            rank = checked(self.name, "the priority", priority, 32)
        return rank, values, masks

    def _existing(self, key: Key, priority: int) -> _Match:
        match = self._match(key, priority)
        if match not in self._slots:
            raise NotFoundError(f"{self.name} has no entry {dict(key)}")
        return match

    def _record(self, match: _Match) -> int:
        return int(self.layout["records"] + self._slots[match] * self.layout["record_bytes"])

    def _locate(self, match: _Match) -> tuple[int, int]:
        """The key as it is stored, and the number of its chain."""
        rank, stored, _ = match
        if self.kind == "ordered":
            return stored, 0
        if self.kind == "prefix":
            stored = (stored | 1 << self._width) >> rank
        mixed = 0
        for low in range(0, self._width, 64):
            mixed = abi.mix(mixed ^ stored >> low & 0xFFFFFFFFFFFFFFFF)
        return stored, mixed % self.layout["head_count"]

    def _link(self, chain: list[_Match], position: int) -> bytes:
        if position == len(chain):
            return _NO_LINK
        return (self._slots[chain[position]] + 1).to_bytes(4, "little")

    def _relink(self, chain: list[_Match], head: int, position: int) -> Step:
        """Points what comes before a position of a chain at what is now there."""
        offset = self.layout["heads"] + head * 4
        if position:
            offset = self._record(chain[position - 1]) + self.layout["link_at"]
        return offset, self._link(chain, position)

    def _count_prefix(self, steps: list[Step], shift: int, change: int) -> None:
        self._shifts[shift] += change
        if self._shifts[shift] == max(change, 0):
            in_use = bytes(each + 1 for each in sorted(+self._shifts))
            steps.append((self.layout["shifts"], in_use + b"\0"))

"""Keeps a match table's records, in the form that translator/tables.py describes and searches.

Every change is a series of atomic writes, and after each of them a packet finds either the old
entry or the new one.
"""

import bisect
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from distcache_softswitch import abi
from distcache_softswitch.device import Key, Lpm, Ternary
from distcache_softswitch.engines.records import checked, pack
from distcache_softswitch.errors import InvalidArgumentError, NotFoundError, TableFullError


class Memory(Protocol):
    """The pipes' state."""

    def write(self, gress: int, offset: int, data: bytes, pipe: int | None = None) -> None:
        """Writes at most a chunk, between two packets of the gress."""

    def fill(
        self, gress: int, offset: int, size: int, cell: bytes, pipe: int | None = None
    ) -> None:
        """Repeats a cell over `size` bytes rounded up to chunks. Each chunk is written at once."""


class _Match(NamedTuple):
    """An entry's identity. Sorted, the best match comes first."""

    rank: int
    value: int
    mask: int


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
        self._shifts: Counter[int] = Counter()

    def set(
        self, memory: Memory, key: Key, priority: int, action: str, data: Mapping[str, int]
    ) -> None:
        layout, match = self.layout, self._match(key, priority)
        call = self._encode(action, data, "defaultonly")
        if match in self._slots:
            memory.write(self.gress, self._record(match) + layout["action_at"], call)
            return
        if len(self._slots) >= layout["size"]:
            raise TableFullError(f"{self.name} is full, at {layout['size']} entries")
        if self.kind == "indexed":
            self._slots[match] = match.value
            memory.write(self.gress, self._record(match), bytes(layout["action_at"]) + call)
            return
        stored, head = self._locate(match)
        chain = self._chains.setdefault(head, [])
        if self.kind != "ordered" and len(chain) == abi.MAX_CHAIN:
            raise TableFullError(f"{self.name} has no room for this key: too many share its hash")
        self._slots[match] = self._free.pop() if self._free else len(self._slots)
        position = bisect.bisect(chain, match)
        record = stored.to_bytes(layout["key_bytes"], "little")
        if self.kind == "ordered":
            record += match.mask.to_bytes(layout["key_bytes"], "little")
        record = record.ljust(layout["link_at"], b"\0") + self._link(chain, position) + call
        chain.insert(position, match)
        memory.write(self.gress, self._record(match), record)
        self._relink(memory, head, position)
        self._count_prefix(memory, match, 1)

    def delete(self, memory: Memory, key: Key, priority: int) -> None:
        match = self._existing(key, priority)
        if self.kind == "indexed":
            memory.write(self.gress, self._record(match) + self.layout["action_at"], b"\0")
            del self._slots[match]
            return
        _, head = self._locate(match)
        position = self._chains[head].index(match)
        del self._chains[head][position]
        self._relink(memory, head, position)
        if not self._chains[head]:
            del self._chains[head]
        self._free.append(self._slots.pop(match))
        self._count_prefix(memory, match, -1)

    def clear(self, memory: Memory) -> None:
        layout = self.layout
        if layout["const_entries"]:
            raise InvalidArgumentError(f"the entries of {self.name} are const")
        if not self._slots:
            return
        if self.kind == "prefix":
            memory.write(self.gress, layout["shifts"], b"\0")
        if self.kind == "indexed":
            size = layout["record_count"] * layout["record_bytes"]
            memory.fill(self.gress, layout["records"], size, b"\0")
        else:
            memory.fill(self.gress, layout["heads"], layout["head_count"] * 4, b"\0")
        self._slots, self._free, self._chains, self._shifts = {}, [], {}, Counter()

    def set_default(self, memory: Memory, action: str, data: Mapping[str, int]) -> None:
        if self.layout["const_default"]:
            raise InvalidArgumentError(f"the default action of {self.name} is const")
        call = self._encode(action, data, "tableonly")
        memory.write(self.gress, self.layout["default_record"] + self.layout["action_at"], call)
        self.default = (action, dict(data))

    def reset_default(self, memory: Memory) -> None:
        memory.write(self.gress, self.layout["default_record"] + self.layout["action_at"], b"\0")
        self.default = tuple(self.layout["default"])

    def counter_offset(self, key: Key, priority: int) -> int:
        if not self.layout["counter"]:
            raise InvalidArgumentError(f"{self.name} has no direct counter")
        return self._record(self._existing(key, priority)) + int(self.layout["counter_at"])

    def _encode(self, action: str, data: Mapping[str, int], forbidden: str) -> bytes:
        layout = self.layout["actions"].get(action)
        if layout is None:
            actions = list(self.layout["actions"])
            raise InvalidArgumentError(f"{self.name} has no action {action}; it has {actions}")
        if layout["scope"] == forbidden:
            raise InvalidArgumentError(f"{action} is @{forbidden} in {self.name}")
        if missing := layout["data"].keys() - data.keys():
            raise InvalidArgumentError(f"{action} needs a value for {', '.join(sorted(missing))}")
        size = self.layout["record_bytes"] - self.layout["action_at"] - 1
        return bytes([layout["number"]]) + pack(action, layout["data"], data, size)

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
        return _Match(rank, values, masks)

    def _existing(self, key: Key, priority: int) -> _Match:
        match = self._match(key, priority)
        if match not in self._slots:
            raise NotFoundError(f"{self.name} has no entry {dict(key)}")
        return match

    def _record(self, match: _Match) -> int:
        return int(self.layout["records"] + self._slots[match] * self.layout["record_bytes"])

    def _locate(self, match: _Match) -> tuple[int, int]:
        """The key as it is stored, and the number of its chain."""
        if self.kind == "ordered":
            return match.value, 0
        stored, mixed = match.value, 0
        if self.kind == "prefix":
            stored = (stored | 1 << self._width) >> match.rank
        for low in range(0, self._width, 64):
            mixed = abi.mix(mixed ^ stored >> low & 0xFFFFFFFFFFFFFFFF)
        return stored, mixed % self.layout["head_count"]

    def _link(self, chain: list[_Match], position: int) -> bytes:
        link = self._slots[chain[position]] + 1 if position < len(chain) else 0
        return link.to_bytes(4, "little")

    def _relink(self, memory: Memory, head: int, position: int) -> None:
        """Points what comes before a position of a chain at what is now there."""
        chain = self._chains[head]
        offset = self.layout["heads"] + head * 4
        if position:
            offset = self._record(chain[position - 1]) + self.layout["link_at"]
        memory.write(self.gress, offset, self._link(chain, position))

    def _count_prefix(self, memory: Memory, match: _Match, change: int) -> None:
        if self.kind != "prefix":
            return
        self._shifts[match.rank] += change
        if self._shifts[match.rank] == max(change, 0):
            in_use = bytes(shift + 1 for shift in sorted(+self._shifts))
            memory.write(self.gress, self.layout["shifts"], in_use + b"\0")

"""Registers and indexed counters."""

from collections.abc import Iterable, Mapping
from typing import Any

from distcache_agent.bfrt.codec import Count, short_names
from distcache_agent.bfrt.link import Link
from distcache_agent.bfrt.table import Resource
from distcache_core.bfrt.channel import ALL_PIPES
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import SchemaError, TableInfo


class _Array(Resource):
    def clear(self) -> None:
        """Restores the initial value in every pipe, with one cheap update. Not atomic."""
        self._clear()

    def _fetch(self, indices: Iterable[int] | None, pipe: int) -> list[Message]:
        if indices is None:
            self._sync("Sync")
            return self._link.read(self.name, [None], self._whole, pipe)

        def fill(entity: Message, index: int) -> None:
            self._codec.put_key(entity.table_entry, (index,))
            entity.table_entry.table_flags.from_hw = True

        return self._link.read(self.name, indices, fill, pipe)


class Counter(_Array):
    def read(self, indices: Iterable[int] | None = None) -> dict[int, Count]:
        """These cells, or all of them, fresh from the chip and summed over the pipes."""
        return {
            self._codec.key_of(entry)[0]: self._codec.count_of(entry)
            for entry in self._fetch(indices, ALL_PIPES)
        }


class Register(_Array):
    """An array of which each pipe has its own copy.

    A cell is an int; in a register of structs it is a dict with every member, by name.
    """

    def __init__(self, link: Link, info: TableInfo) -> None:
        super().__init__(link, info)
        self._members = short_names(info.data.values())
        self._only = next(iter(info.data)) if len(info.data) == 1 else None

    def write(self, cells: Mapping[int, int | Mapping[str, int]], *, pipe: int | None) -> None:
        """Writes cells by index in one pipe, or in every pipe for None."""
        put_key, put_data = self._codec.put_key, self._codec.put_data

        def fill(entity: Message, item: tuple[int, Any]) -> None:
            index, cell = item
            if self._only:
                cell = {self._only: cell}
            elif isinstance(cell, int) or len(cell) != len(self._members):
                members = ", ".join(self._members.values())
                raise SchemaError(f"a cell of {self.name} has {members}; {cell!r} does not")
            entry = entity.table_entry
            put_key(entry, (index,))
            put_data(entry, None, cell)

        target = ALL_PIPES if pipe is None else pipe
        self._link.write(self.name, cells.items(), fill, self._update.MODIFY, target)

    def read(self, indices: Iterable[int] | None = None, *, pipe: int) -> dict[int, Any]:
        """These cells of one pipe, or all of them, fresh from the chip."""
        cells = {}
        for entry in self._fetch(indices, pipe):
            cell = {self._members[f.field_id]: int.from_bytes(f.stream) for f in entry.data.fields}
            cells[self._codec.key_of(entry)[0]] = cell.popitem()[1] if self._only else cell
        return cells

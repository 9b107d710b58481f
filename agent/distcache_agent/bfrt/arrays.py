"""Registers and indexed counters."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from distcache_agent.bfrt.codec import Count, data_columns, short_names
from distcache_agent.bfrt.link import Batch, Link
from distcache_agent.bfrt.resource import Resource
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import SchemaError, TableInfo


class _Array(Resource):
    def clear(self) -> None:
        """Restores the initial value in every pipe, with one cheap update. Not atomic."""
        self._clear()

    def _aim(self, entry: Message, pipe: int | None) -> None:
        """An entry names its pipe itself, so that one request can serve several."""
        if pipe is not None:
            self._link.aim(entry.entry_tgt, pipe)

    def _fetch_all(self, pipe: int | None) -> list[Message]:
        return self._read_fresh("Sync", lambda entry: self._aim(entry, pipe))

    def _fetch(self, indices: Iterable[int], pipe: int | None) -> bytes:
        def fill(entry: Message, index: int) -> None:
            self._codec.put_key(entry, (index,))
            entry.table_flags.from_hw = True
            self._aim(entry, pipe)

        batch = list(indices)
        entities = self._encode(None, batch, fill, lambda: (pipe, [batch]))
        return self._link.read_batch(Batch(self.name, entities))


class Counter(_Array):
    def read(self, indices: Iterable[int] | None = None) -> dict[int, Count]:
        """These cells, or all of them, fresh from the chip and summed over the pipes."""
        if indices is None:
            found = self._fetch_all(None)
        else:
            found = self._link.entries_in(self._fetch(indices, None))
        return {self._codec.key_of(entry)[0]: self._codec.count_of(entry) for entry in found}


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

        def fill(entry: Message, item: tuple[int, Any]) -> None:
            index, cell = item
            if self._only:
                cell = {self._only: cell}
            elif isinstance(cell, int) or len(cell) != len(self._members):
                members = ", ".join(self._members.values())
                raise SchemaError(f"a cell of {self.name} has {members}; {cell!r} does not")
            self._codec.put_key(entry, (index,))
            self._codec.put_data(entry, None, cell)
            self._aim(entry, pipe)

        def split() -> tuple[Hashable, list[Any]]:
            values: list[Any] = list(cells.values())
            names, columns = ((), [values]) if self._only else data_columns(values)
            return (pipe, names), [list(cells), *columns]

        updates = self._encode(self._update.MODIFY, list(cells.items()), fill, split)
        self._link.write_batch(Batch(self.name, updates))

    def read(self, indices: Iterable[int] | None = None, *, pipe: int) -> dict[int, Any]:
        """These cells of one pipe, or all of them, fresh from the chip."""
        if indices is None:
            found = self._fetch_all(pipe)
        else:
            response = self._fetch(indices, pipe)
            if self._only and (alike := self._decode(response)) and len(alike[1]) == 2:
                return dict(zip(*alike[1], strict=True))
            found = self._link.entries_in(response)
        cells = {}
        for entry in found:
            cell = {self._members[f.field_id]: int.from_bytes(f.stream) for f in entry.data.fields}
            cells[self._codec.key_of(entry)[0]] = cell.popitem()[1] if self._only else cell
        return cells

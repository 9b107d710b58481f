"""What match tables, registers and counters have in common."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from distcache_agent.bfrt.codec import Codec
from distcache_agent.bfrt.link import Link
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import TableInfo
from distcache_core.bfrt.stencil import Column, Stencil, field_at

_T = TypeVar("_T")

# Up to this size, fetching each counter from the chip costs less than a second call for a sync.
_SMALL_TABLE = 512


class Resource:
    """Anything that BF Runtime presents as a table."""

    def __init__(self, link: Link, info: TableInfo) -> None:
        self.name = info.name
        self.size = info.size
        self._link = link
        self._info = info
        self._codec = Codec(info)
        self._update = link.pb.Update
        self._stencils: dict[Hashable, Stencil | None] = {}
        self._answer: Stencil | None = None

    def _whole(self, entity: Message, _: None = None) -> None:
        entity.table_entry.table_id = self._info.id

    def _clear(self) -> None:
        self._link.write(self.name, [None], self._whole, self._update.DELETE)

    def _read_fresh(self, operation: str, fill: Callable[[Message], None]) -> list[Message]:
        """Reads all entries as the chip has them. `operation` has the driver copy them in bulk."""
        is_small = self.size <= _SMALL_TABLE

        def sync(entity: Message, _: None) -> None:
            entity.table_operation.table_id = self._info.id
            entity.table_operation.table_operations_type = operation

        def ask(entity: Message) -> None:
            self._whole(entity)
            entity.table_entry.table_flags.from_hw = is_small
            fill(entity.table_entry)

        if not is_small:
            self._link.write(self.name, [None], sync, self._update.INSERT)
        return self._link.read(self.name, ask)

    def _encode(
        self,
        kind: int | None,
        items: Sequence[_T],
        fill: Callable[[Message, _T], None],
        split: Callable[[], tuple[Hashable, list[Any]]],
    ) -> list[bytes]:
        """Each item as an update of type `kind`, or for None as an entity to read.

        `fill` writes an item's TableEntry, and raises if the item does not fit. `split` gives the
        values by columns, and before them whatever else `fill` puts in an entry. It raises
        ValueError, TypeError or KeyError if the items are not alike. Those that are go through a
        stencil, for which `fill` sees only the first.
        """

        def build(item: _T) -> tuple[Message, Message]:
            if kind is None:
                request = self._link.pb.ReadRequest()
                entry = request.entities.add().table_entry
            else:
                request = self._link.pb.WriteRequest()
                entry = request.updates.add(type=kind).entity.table_entry
            fill(entry, item)
            return request, entry

        if not items:
            return []
        with suppress(ValueError, TypeError, KeyError):
            shape, columns = split()
            if (kind, shape) not in self._stencils:
                self._stencils[kind, shape] = self._codec.stencil_of(*build(items[0]))
            if stencil := self._stencils[kind, shape]:
                return stencil.fill(columns)
        return [build(item)[0].SerializeToString() for item in items]

    def _decode(self, response: bytes) -> tuple[Stencil, list[Column]] | None:
        """The values in a ReadResponse, if it has entries and all of them are alike."""

        def fits(stencil: Stencil) -> bool:
            return stencil.count(response) * stencil.size == len(response)

        if not response:
            return None
        if not (self._answer and fits(self._answer)):
            first = self._link.pb.ReadResponse.FromString(response[: field_at(response, 0)[1]])
            if not first.entities:
                return None
            self._answer = self._codec.stencil_of(first, first.entities[0].table_entry)
            if not (self._answer and fits(self._answer)):
                return None
        if self._answer.key != self._info.key:
            return None
        return self._answer, self._answer.read(response)

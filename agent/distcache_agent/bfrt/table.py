"""Match tables."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import repeat
from typing import Any, NamedTuple

from distcache_agent.bfrt.codec import Count, Key, data_columns, key_columns
from distcache_agent.bfrt.link import Batch
from distcache_agent.bfrt.resource import Resource
from distcache_core.bfrt.channel import Code
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import BYTES, PACKETS, SchemaError


class Entry(NamedTuple):
    key: Key
    action: str
    """When read back, the last dotted part of the name, unless two actions share it."""
    data: Mapping[str, int]
    """Every parameter of the action."""


class Table(Resource):
    """A match table. All pipes share its entries."""

    def upsert(self, entries: Iterable[Entry]) -> None:
        """Inserts or replaces, in order. A full table gives `Code.RESOURCE_EXHAUSTED`.

        Do not rely on what replacing an entry does to its counter.
        """
        batch = list(entries)

        def fill(entry: Message, item: Entry) -> None:
            key, action, data = item
            self._codec.put_key(entry, key)
            self._codec.put_data(entry, action, data)

        def split() -> tuple[Hashable, list[Any]]:
            keys, actions, rows = zip(*batch, strict=True)
            (action,) = set(actions)
            names, columns = data_columns(rows)
            return (action, names), key_columns(keys) + columns

        updates = self._encode(self._update.INSERT_OR_MODIFY, batch, fill, split)
        self._link.write_batch(Batch(self.name, updates))

    def delete(self, keys: Iterable[Key]) -> None:
        """Deletes these keys. One that is absent is no error."""
        batch, fill = list(keys), self._codec.put_key
        updates = self._encode(self._update.DELETE, batch, fill, lambda: ((), key_columns(batch)))
        self._link.write_batch(Batch(self.name, updates, {Code.NOT_FOUND}))

    def clear(self) -> None:
        """Deletes every entry, and restores the program's own default action."""
        self._clear()

    def set_default(self, action: str, data: Mapping[str, int]) -> None:
        def fill(entity: Message, _: None) -> None:
            entity.table_entry.table_id = self._info.id
            entity.table_entry.is_default_entry = True
            self._codec.put_data(entity.table_entry, action, data)

        self._link.write(self.name, [None], fill, self._update.MODIFY)

    def default(self) -> Entry | None:
        """The default action, under an empty key."""

        def fill(entity: Message) -> None:
            entity.table_entry.table_id = self._info.id
            entity.table_entry.is_default_entry = True

        found = self._link.read(self.name, fill)
        return Entry((), *self._codec.action_of(found[0])) if found else None

    def entries(self) -> list[Entry]:
        """Every entry but the default, in no set order."""
        return [
            Entry(self._codec.key_of(entry), *self._codec.action_of(entry))
            for entry in self._link.read(self.name, self._whole)
            if not entry.is_default_entry
        ]

    def counters(self, keys: Iterable[Key] | None = None) -> dict[Key, Count]:
        """Direct counters, fresh from the chip, of these keys or of all. Skips absent keys."""
        codec = self._codec
        if not codec.counter_ids:
            raise SchemaError(f"{self.name} has no direct counter")

        def name_counters(entry: Message) -> None:
            for field_id in codec.counter_ids:
                entry.data.fields.add(field_id=field_id)

        def fill(entry: Message, key: Key) -> None:
            codec.put_key(entry, key)
            entry.table_flags.from_hw = True
            name_counters(entry)

        if keys is None:
            found = self._read_fresh("SyncCounters", name_counters)
        else:
            batch = list(keys)
            entities = self._encode(None, batch, fill, lambda: ((), key_columns(batch)))
            response = self._link.read_batch(Batch(self.name, entities, {Code.NOT_FOUND}))
            if alike := self._decode(response):
                stencil, columns = alike
                in_key = len(stencil.key)
                data = {f.name: c for f, c in zip(stencil.data, columns[in_key:], strict=True)}
                if len(data) == len(stencil.data):
                    pairs = zip(data.get(PACKETS, repeat(0)), data.get(BYTES, repeat(0)))  # noqa: B905
                    counts = map(tuple.__new__, repeat(Count), pairs)
                    return dict(zip(zip(*columns[:in_key], strict=True), counts, strict=False))
            found = self._link.entries_in(response)
        return {
            codec.key_of(entry): codec.count_of(entry)
            for entry in found
            if not entry.is_default_entry
        }

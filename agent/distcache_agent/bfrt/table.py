"""Match tables."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from distcache_agent.bfrt.codec import Codec, Count, Key
from distcache_agent.bfrt.link import Link
from distcache_core.bfrt.channel import Code
from distcache_core.bfrt.messages import Message
from distcache_core.bfrt.schema import SchemaError, TableInfo


class Entry(NamedTuple):
    key: Key
    action: str
    """When read back, the last dotted part of the name, unless two actions share it."""
    data: Mapping[str, int]
    """Every parameter of the action."""


class Resource:
    """Anything that BF Runtime presents as a table."""

    def __init__(self, link: Link, info: TableInfo) -> None:
        self.name = info.name
        self.size = info.size
        self._link = link
        self._info = info
        self._codec = Codec(info)
        self._update = link.pb.Update

    def _whole(self, entity: Message, _: None) -> None:
        entity.table_entry.table_id = self._info.id

    def _clear(self) -> None:
        self._link.write(self.name, [None], self._whole, self._update.DELETE)

    def _sync(self, operation: str) -> None:
        """Has the driver copy the chip's values in bulk, which beats fetching them one by one."""

        def fill(entity: Message, _: None) -> None:
            entity.table_operation.table_id = self._info.id
            entity.table_operation.table_operations_type = operation

        self._link.write(self.name, [None], fill, self._update.INSERT)


class Table(Resource):
    """A match table. All pipes share its entries."""

    def upsert(self, entries: Iterable[Entry]) -> None:
        """Inserts or replaces, in order. A full table gives `Code.RESOURCE_EXHAUSTED`.

        Do not rely on what replacing an entry does to its counter.
        """
        put_key, put_data = self._codec.put_key, self._codec.put_data

        def fill(entity: Message, item: Entry) -> None:
            key, action, data = item
            entry = entity.table_entry
            put_key(entry, key)
            put_data(entry, action, data)

        self._link.write(self.name, entries, fill, self._update.INSERT_OR_MODIFY)

    def delete(self, keys: Iterable[Key]) -> None:
        """Deletes these keys. One that is absent is no error."""

        def fill(entity: Message, key: Key) -> None:
            self._codec.put_key(entity.table_entry, key)

        self._link.write(self.name, keys, fill, self._update.DELETE, tolerate={Code.NOT_FOUND})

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

        def fill(entity: Message, _: None) -> None:
            entity.table_entry.table_id = self._info.id
            entity.table_entry.is_default_entry = True

        found = self._link.read(self.name, [None], fill)
        return Entry((), *self._codec.action_of(found[0])) if found else None

    def entries(self) -> list[Entry]:
        """Every entry but the default, in no set order."""
        return [
            Entry(self._codec.key_of(entry), *self._codec.action_of(entry))
            for entry in self._link.read(self.name, [None], self._whole)
            if not entry.is_default_entry
        ]

    def counters(self, keys: Iterable[Key] | None = None) -> dict[Key, Count]:
        """Direct counters, fresh from the chip, of these keys or of all. Skips absent keys."""
        codec = self._codec
        if not codec.counter_ids:
            raise SchemaError(f"{self.name} has no direct counter")

        def fill(entity: Message, key: Key | None) -> None:
            entry = entity.table_entry
            if keys is None:
                entry.table_id = self._info.id
            else:
                codec.put_key(entry, key or ())
                entry.table_flags.from_hw = True
            for field_id in codec.counter_ids:
                entry.data.fields.add(field_id=field_id)

        if keys is None:
            self._sync("SyncCounters")
            found = self._link.read(self.name, [None], fill)
        else:
            found = self._link.read(self.name, keys, fill, tolerate={Code.NOT_FOUND})
        return {
            codec.key_of(entry): codec.count_of(entry)
            for entry in found
            if not entry.is_default_entry
        }

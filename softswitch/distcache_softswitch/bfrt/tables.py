"""Carries out the updates and reads of a request on a device's tables."""

import json

from distcache_core.bfrt.channel import ALL_PIPES, Code, Failure, RpcError
from distcache_core.bfrt.messages import Message, Messages
from distcache_core.bfrt.schema import Schema
from distcache_softswitch.bfrt import fixed_schema
from distcache_softswitch.bfrt.arrays import CounterArray, RegisterArray
from distcache_softswitch.bfrt.fixed import DeviceConfiguration, MirrorSessions, Ports
from distcache_softswitch.bfrt.match import MatchTable
from distcache_softswitch.bfrt.resource import Key, Pipe, Resource, Undo, invalid
from distcache_softswitch.device import Device
from distcache_softswitch.errors import (
    InvalidArgumentError,
    NotFoundError,
    SwitchError,
    TableFullError,
)

_KINDS: dict[str, type[Resource]] = {
    "MatchAction_Direct": MatchTable,
    "Register": RegisterArray,
    "Counter": CounterArray,
    "PortConfigure": Ports,
    "MirrorCfg": MirrorSessions,
    "DevConfigure": DeviceConfiguration,
}

_CODES: dict[type[Exception], Code] = {
    InvalidArgumentError: Code.INVALID_ARGUMENT,
    NotFoundError: Code.NOT_FOUND,
    TableFullError: Code.RESOURCE_EXHAUSTED,
}


class Tables:
    """Not safe across threads."""

    def __init__(self, device: Device, pb: Messages) -> None:
        self.program_json = json.dumps(device.program.schema).encode()
        self.fixed_json = json.dumps(fixed_schema.DOCUMENT).encode()
        self.schema = Schema(self.program_json, self.fixed_json)
        self._pipes = device.pipes
        self._by_id = {
            info.id: _KINDS.get(info.type, Resource)(device, info)
            for info in self.schema.tables.values()
        }
        self._update = pb.Update
        self._keyed = {
            pb.Update.INSERT: "insert",
            pb.Update.MODIFY: "modify",
            pb.Update.INSERT_OR_MODIFY: "upsert",
            pb.Update.DELETE: "delete",
        }

    def write(self, request: Message, atomic: bool, ignore_not_found: bool) -> dict[int, Failure]:
        """Returns the failures by position. If `atomic`, the first takes everything back."""
        undo: Undo = [] if atomic else None
        pipe_id = request.target.pipe_id
        failures = {}
        for position, update in enumerate(request.updates):
            try:
                self._write_one(update, pipe_id, undo)
            except (RpcError, SwitchError) as error:
                failure = self._failure(update.entity, error)
                absent = failure.code == Code.NOT_FOUND and update.type == self._update.DELETE
                if absent and ignore_not_found:
                    continue
                failures[position] = failure
                if undo is not None:
                    for step in reversed(undo):
                        step()
                    break
        return failures

    def read(self, request: Message, response: Message) -> dict[int, Failure]:
        """Adds what it finds to `response`, and returns the failures by position."""
        pipe_id = request.target.pipe_id
        found = response.entities
        failures = {}
        for position, entity in enumerate(request.entities):
            before = len(found)
            try:
                self._read_one(entity, pipe_id, found)
            except (RpcError, SwitchError) as error:
                del found[before:]
                failures[position] = self._failure(entity, error)
        return failures

    def _write_one(self, update: Message, pipe_id: int, undo: Undo) -> None:
        entity = update.entity
        what = entity.WhichOneof("entity")
        if what == "table_operation":
            self._operate(entity.table_operation)
            return
        if what != "table_entry":
            raise RpcError(Code.UNIMPLEMENTED, "only entries and operations can be written")
        entry, kind = entity.table_entry, update.type
        table = self._table(entry.table_id)
        pipe = self._pipe(entry, pipe_id)
        if (method := self._keyed.get(kind)) is None:
            raise table.unsupported("this type of update") if kind else invalid("no update type")
        if entry.is_default_entry:
            if entry.key.fields:
                raise invalid("a default entry has no key")
            if method not in ("modify", "delete"):
                raise RpcError(Code.UNIMPLEMENTED, "a default entry takes MODIFY or DELETE")
            table.set_default(entry if method == "modify" else None, pipe, undo)
        elif (key := self._key(table, entry)) is not None:
            getattr(table, method)(key, entry, pipe, undo)
        elif method == "delete":
            table.clear(pipe, undo)
        else:
            raise invalid("the update has no key")

    def _operate(self, operation: Message) -> None:
        table = self._table(operation.table_id)
        offered = table.info.operations & {"Sync", "SyncCounters"}
        fitting = "SyncRegisters" if isinstance(table, RegisterArray) else "SyncCounters"
        if not offered or operation.table_operations_type not in ("Sync", fitting):
            raise table.unsupported(f'the operation "{operation.table_operations_type}"')
        table.sync()

    def _read_one(self, entity: Message, pipe_id: int, found: Message) -> None:
        what = entity.WhichOneof("entity")
        if what == "table_usage":
            usage = found.add().table_usage
            usage.table_id = entity.table_usage.table_id
            usage.usage = self._table(usage.table_id).usage()
            return
        if what != "table_entry":
            raise RpcError(Code.UNIMPLEMENTED, "only entries and usage can be read")
        entry = entity.table_entry
        table_id = entry.table_id
        table = self._table(table_id)
        pipe = self._pipe(entry, pipe_id)
        flags, old_flags = entry.table_flags, entry.table_read_flag
        if flags.key_only or old_flags.key_only:
            raise table.unsupported("key_only")
        from_hw = flags.from_hw or old_flags.from_hw
        wanted = table.parse_wanted(entry.data)
        asked = self._key(table, entry)
        # Without a key, an action narrows the read to the entries that use it.
        action_id = entry.data.action_id if asked is None else 0
        if asked is not None or not entry.is_default_entry:
            for key in table.keys() if asked is None else [asked]:
                out = found.add().table_entry
                out.table_id = table_id
                table.put_key(out, key)
                table.read(key, wanted, from_hw, pipe, out.data)
                if action_id and out.data.action_id != action_id:
                    del found[-1]
        if asked is None:
            out = found.add().table_entry
            out.table_id = table_id
            out.is_default_entry = True
            if not table.read_default(wanted, out.data):
                del found[-1]

    def _table(self, table_id: int) -> Resource:
        if (table := self._by_id.get(table_id)) is None:
            raise RpcError(Code.NOT_FOUND, f"there is no table {table_id}")
        return table

    def _pipe(self, entry: Message, pipe_id: int) -> Pipe:
        if entry.HasField("entry_tgt"):
            pipe_id = entry.entry_tgt.pipe_id
        if pipe_id == ALL_PIPES:
            return None
        if pipe_id >= self._pipes:
            raise invalid(f"a switch with {self._pipes} pipes has no pipe {pipe_id}")
        return pipe_id

    def _key(self, table: Resource, entry: Message) -> Key | None:
        given = entry.WhichOneof("value")
        if given == "handle_id":
            raise table.unsupported("naming an entry by its handle")
        return table.parse_key(entry) if given else None

    def _failure(self, entity: Message, error: RpcError | SwitchError) -> Failure:
        code = error.code if isinstance(error, RpcError) else _CODES.get(type(error), Code.INTERNAL)
        table = self._by_id.get(entity.table_entry.table_id)
        return Failure(code, f"{error} (table {table.name})" if table else str(error))

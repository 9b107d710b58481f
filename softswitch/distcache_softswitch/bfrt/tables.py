"""Carries out the updates and reads of a request on a device's tables."""

import json
from collections.abc import Iterator
from itertools import repeat

from distcache_core.bfrt.channel import ALL_PIPES, Code, Failure, RpcError
from distcache_core.bfrt.messages import Message, Messages
from distcache_core.bfrt.schema import Schema
from distcache_core.bfrt.stencil import Column
from distcache_softswitch.bfrt import fixed_schema
from distcache_softswitch.bfrt.arrays import CounterArray, RegisterArray
from distcache_softswitch.bfrt.fixed import DeviceConfiguration, MirrorSessions, PortListener, Ports
from distcache_softswitch.bfrt.match import MatchTable
from distcache_softswitch.bfrt.resource import Key, Pipe, Resource, Undo, invalid
from distcache_softswitch.bfrt.runs import Runs, Shape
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


def _each(items: Message) -> Iterator[tuple[int, bool]]:
    """In place of `Runs.singles`, where there are to be no runs."""
    return zip(range(len(items)), repeat(False))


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
        self.ports = next(table for table in self._by_id.values() if isinstance(table, Ports))
        self._pb = pb
        self._update = pb.Update
        # By the pipe that the request is aimed at.
        self._writes: dict[int, Runs[None]] = {}
        self._reads: dict[int, Runs[list[bytes]]] = {}
        for pipe_id in (*range(device.pipes), ALL_PIPES):
            self._writes[pipe_id] = Runs(lambda update: update.entity.table_entry.table_id)
            self._reads[pipe_id] = Runs(lambda entity: entity.table_entry.table_id)
        self._keyed = {
            pb.Update.INSERT: "insert",
            pb.Update.MODIFY: "modify",
            pb.Update.INSERT_OR_MODIFY: "upsert",
            pb.Update.DELETE: "delete",
        }

    def write(
        self,
        request: Message,
        atomic: bool,
        ignore_not_found: bool,
        listener: PortListener | None = None,
    ) -> dict[int, Failure]:
        """Returns the failures by position. If `atomic`, the first takes everything back.

        `listener` is the client's, if it has subscribed to the status of ports.
        """
        undo: Undo = [] if atomic else None
        pipe_id = request.target.pipe_id
        failures = {}
        updates = request.updates
        runs = None if atomic else self._writes.get(pipe_id)
        for position, is_new in runs.singles(request, updates, None) if runs else _each(updates):
            update = updates[position]
            try:
                if update.entity.HasField("table_attribute"):
                    self._set_attribute(update.entity.table_attribute, listener)
                else:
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
            else:
                if is_new:
                    self._learn_write(update, pipe_id)
        return failures

    def read(self, request: Message) -> tuple[bytes, dict[int, Failure]]:
        """Returns an encoded ReadResponse, and the failures by position."""
        pipe_id, entities = request.target.pipe_id, request.entities
        found: list[bytes] = []
        failures = {}
        runs = self._reads.get(pipe_id)
        for position, is_new in runs.singles(request, entities, found) if runs else _each(entities):
            entity, response = entities[position], self._pb.ReadResponse()
            try:
                self._read_one(entity, pipe_id, response.entities)
            except (RpcError, SwitchError) as error:
                failures[position] = self._failure(entity, error)
            else:
                found.append(response.SerializeToString())
                if is_new:
                    self._learn_read(entity, pipe_id, response)
        return b"".join(found), failures

    def _table_for_runs(self, entry: Message) -> Resource | None:
        table = self._by_id.get(entry.table_id)
        return table if table and table.takes_runs and entry.key.fields else None

    def _learn_write(self, update: Message, pipe_id: int) -> None:
        entry = update.entity.table_entry
        if (table := self._table_for_runs(entry)) is None:
            return
        # A DELETE may carry data, which nothing has checked.
        if update.type == self._update.DELETE and entry.HasField("data"):
            return
        carrier = self._pb.WriteRequest(updates=[update])
        if stencil := table.stencil_of(carrier, carrier.updates[0].entity.table_entry):
            method, names = self._keyed[update.type], [field.name for field in stencil.data]
            pipe = self._pipe(entry, pipe_id)
            if write := table.run_writer(method, entry.data.action_id, names, pipe):
                self._writes[pipe_id].learn(update, Shape(stencil, lambda rows, _: write(rows)))

    def _learn_read(self, entity: Message, pipe_id: int, response: Message) -> None:
        entry = entity.table_entry
        if (table := self._table_for_runs(entry)) is None:
            return
        carrier, answered = (
            self._pb.ReadRequest(entities=[entity]),
            response.entities[0].table_entry,
        )
        question = table.stencil_of(carrier, carrier.entities[0].table_entry)
        answer = table.stencil_of(response, answered)
        if not (question and answer):
            return
        from_hw = entry.table_flags.from_hw or entry.table_read_flag.from_hw
        names, pipe = [field.name for field in answer.data], self._pipe(entry, pipe_id)
        if (read := table.run_reader(answered.data.action_id, names, from_hw, pipe)) is None:
            return

        def take(columns: list[Column], found: list[bytes]) -> int:
            keys = columns[: len(question.key)]
            entities = answer.fill(keys + read(keys))
            found += entities
            return len(entities)

        self._reads[pipe_id].learn(entity, Shape(question, take))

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

    def _set_attribute(self, attribute: Message, listener: PortListener | None) -> None:
        table = self._table(attribute.table_id)
        if table is not self.ports or not attribute.HasField("port_status_notify"):
            raise table.unsupported("this attribute")
        if listener is None:
            raise invalid("the client is not subscribed to the status of ports")
        self.ports.listen(listener if attribute.port_status_notify.enable else None)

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

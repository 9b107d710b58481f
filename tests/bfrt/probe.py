"""Frames for probe.p4, and a client that sends whatever a test tells it to."""

import queue
import struct
import time
from pathlib import Path

import grpc
from google.rpc import status_pb2

from distcache_core.bfrt import messages
from distcache_core.bfrt.channel import ALL_PIPES, DETAILS_TRAILER, SERVICE, Code
from distcache_core.bfrt.schema import Schema, resolve

SOURCE = Path(__file__).with_name("probe.p4")
ETHER_TYPE = 0x88B5
WAIT_S = 30
pb = messages.own()


def frame(address=0, index=0):
    return struct.pack("!12xHIH40x", ETHER_TYPE, address, index)


def exits(device, address, port=0):
    return [port for port, _ in device.inject(port, frame(address))]


def eventually(attempt):
    give_up = time.monotonic() + WAIT_S
    while not (result := attempt()):
        assert time.monotonic() < give_up, "the condition never held"
        time.sleep(0.01)
    return result


def outcome(call):
    """The call's status, and the code at each position of its details."""
    try:
        call()
    except grpc.RpcError as error:
        trailer = dict(error.trailing_metadata() or ()).get(DETAILS_TRAILER, b"")
        details = status_pb2.Status.FromString(trailer).details
        assert all(item.type_url.endswith("/bfrt_proto.Error") for item in details)
        codes = [Code(pb.Error.FromString(item.value).canonical_code) for item in details]
        return Code[error.code().name], codes
    return Code.OK, []


def values(entity):
    """The data fields of an entity that was read, in order."""
    return [int.from_bytes(field.stream) for field in entity.table_entry.data.fields]


class Raw:
    def __init__(self, address, client_id):
        self.id = client_id
        self.channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self.outbox = queue.SimpleQueue()
        reply = self._call(
            "GetForwardingPipelineConfig", pb.GetForwardingPipelineConfigRequest(client_id=self.id)
        )
        self.config = pb.GetForwardingPipelineConfigResponse.FromString(reply)
        self.schema = Schema(
            self.config.config[0].bfruntime_info, self.config.non_p4_config.bfruntime_info
        )

    def close(self):
        self.outbox.put(None)
        self.channel.close()

    def _call(self, method, request, metadata=()):
        call = self.channel.unary_unary(f"/{SERVICE}/{method}")
        return call(request.SerializeToString(), timeout=WAIT_S, metadata=metadata)

    def send(self, **update):
        self.outbox.put(pb.StreamMessageRequest(client_id=self.id, **update).SerializeToString())

    def subscribe(self, learn=True):
        call = self.channel.stream_stream(
            f"/{SERVICE}/StreamChannel", None, pb.StreamMessageResponse.FromString
        )
        self.stream = call(iter(self.outbox.get, None), timeout=2 * WAIT_S)
        self.send(subscribe={"notifications": {"enable_learn_notifications": learn}})
        return next(self.stream)

    def hang_up(self):
        """Closes the stream in good order, and returns what was still on it."""
        self.outbox.put(None)
        return list(self.stream)

    def bind(self, *names, action="BIND"):
        config = [{"p4_name": name} for name in names or ["probe"]]
        request = pb.SetForwardingPipelineConfigRequest(
            client_id=self.id, action=action, config=config
        )
        self._call("SetForwardingPipelineConfig", request)

    def entry(self, table, key=None, action=None, data=None, **rest):
        """An Entity. Keys are exact and have one field. Bytes go out as they are."""
        info = resolve(table, self.schema.tables, "table")
        entity = pb.Entity(table_entry={"table_id": info.id, **rest})
        entry, fields = entity.table_entry, dict(info.data)
        if key is not None:
            field = info.key[0]
            octets = key if isinstance(key, bytes) else key.to_bytes(field.size)
            entry.key.fields.add(field_id=field.id).exact.value = octets
        if action:
            found = resolve(action, info.actions, "action")
            entry.data.action_id = found.id
            fields |= found.data
        for name, value in (data or {}).items():
            field = resolve(name, fields, "field")
            if type(value) is int:
                value = value.to_bytes(field.size)
            member = {bytes: "stream", bool: "bool_val", str: "str_val"}[type(value)]
            entry.data.fields.add(field_id=field.id, **{member: value})
        return entity

    def host(self, address, port=1):
        return self.entry("hosts", address, "to_host", {"port": port})

    def operation(self, table, name):
        table_id = resolve(table, self.schema.tables, "table").id
        return pb.Entity(table_operation={"table_id": table_id, "table_operations_type": name})

    def write(self, *updates, pipe=ALL_PIPES, metadata=(), **rest):
        """Each update is a type's name and an Entity. With `pipe=None` there is no target."""
        request = pb.WriteRequest(client_id=self.id, **rest)
        if pipe is not None:
            request.target.pipe_id = pipe
        for kind, entity in updates:
            request.updates.add(type=kind, entity=entity)
        return pb.WriteResponse.FromString(self._call("Write", request, metadata))

    def codes(self, *updates, **rest):
        """The positional codes of a write that must not fail as a whole."""
        code, codes = outcome(lambda: self.write(*updates, **rest))
        assert code == (Code.UNKNOWN if codes else Code.OK)
        return codes

    def responses(self, *entities, pipe=ALL_PIPES, metadata=(), **rest):
        request = pb.ReadRequest(
            client_id=self.id, target={"pipe_id": pipe}, entities=entities, **rest
        )
        call = self.channel.unary_stream(f"/{SERVICE}/Read", None, pb.ReadResponse.FromString)
        return call(request.SerializeToString(), timeout=WAIT_S, metadata=metadata)

    def read(self, *entities, **rest):
        (response,) = self.responses(*entities, **rest)
        return list(response.entities)

    def cell(self, table, index, from_hw=True, **rest):
        (entity,) = self.read(self.entry(table, index, table_flags={"from_hw": from_hw}), **rest)
        return values(entity)

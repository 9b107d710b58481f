"""The part of BF Runtime's wire format that DistCache uses, for machines with no SDE.

The descriptors live in a pool of their own, so they never clash with the SDE's.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

from google.protobuf import any_pb2, descriptor_pb2, descriptor_pool, message_factory
from google.rpc import status_pb2  # type: ignore[import-untyped]

PACKAGE = "bfrt_proto"


class _F(NamedTuple):
    number: int
    name: str
    type: str
    """A scalar, a message or an enum; `[]` at the end makes it repeated."""
    oneof: str = ""


_MESSAGES: dict[str, list[_F]] = {
    "TargetDevice": [
        _F(1, "device_id", "uint32"),
        _F(2, "pipe_id", "uint32"),
        _F(3, "direction", "uint32"),
        _F(4, "prsr_id", "uint32"),
    ],
    "Error": [_F(1, "canonical_code", "int32"), _F(2, "message", "string"), _F(4, "code", "int32")],
    # Entries.
    "KeyField": [
        _F(1, "field_id", "uint32"),
        _F(2, "exact", "KeyField.Exact", "match_type"),
        _F(3, "ternary", "KeyField.Ternary", "match_type"),
        _F(4, "lpm", "KeyField.LPM", "match_type"),
    ],
    "KeyField.Exact": [_F(1, "value", "bytes")],
    "KeyField.Ternary": [_F(1, "value", "bytes"), _F(2, "mask", "bytes")],
    "KeyField.LPM": [_F(1, "value", "bytes"), _F(2, "prefix_len", "int32")],
    "TableKey": [_F(1, "fields", "KeyField[]")],
    "DataField": [
        _F(1, "field_id", "uint32"),
        _F(2, "stream", "bytes", "value"),
        _F(4, "str_val", "string", "value"),
        _F(5, "int_arr_val", "DataField.IntArray", "value"),
        _F(8, "bool_val", "bool", "value"),
    ],
    "DataField.IntArray": [_F(1, "val", "uint32[]")],
    "TableData": [_F(1, "action_id", "uint32"), _F(2, "fields", "DataField[]")],
    "TableReadFlag": [_F(1, "from_hw", "bool"), _F(2, "key_only", "bool")],
    "TableFlags": [
        _F(1, "from_hw", "bool"),
        _F(2, "key_only", "bool"),
        _F(5, "reset_stats", "bool"),
    ],
    "TableEntry": [
        _F(1, "table_id", "uint32"),
        _F(2, "key", "TableKey", "value"),
        _F(7, "handle_id", "uint32", "value"),
        _F(3, "data", "TableData"),
        _F(4, "is_default_entry", "bool"),
        _F(5, "table_read_flag", "TableReadFlag"),
        _F(8, "entry_tgt", "TargetDevice"),
        _F(9, "table_flags", "TableFlags"),
    ],
    "TableUsage": [_F(1, "table_id", "uint32"), _F(2, "usage", "uint32")],
    "TableOperation": [_F(1, "table_id", "uint32"), _F(2, "table_operations_type", "string")],
    "PortStatusChg": [_F(1, "enable", "bool")],
    "TableAttribute": [
        _F(1, "table_id", "uint32"),
        _F(7, "port_status_notify", "PortStatusChg", "attribute"),
    ],
    "Entity": [
        _F(1, "table_entry", "TableEntry", "entity"),
        _F(2, "table_usage", "TableUsage", "entity"),
        _F(3, "table_attribute", "TableAttribute", "entity"),
        _F(4, "table_operation", "TableOperation", "entity"),
    ],
    # Writing and reading.
    "Update": [_F(1, "type", "Update.Type"), _F(2, "entity", "Entity")],
    "WriteRequest": [
        _F(1, "target", "TargetDevice"),
        _F(2, "client_id", "uint32"),
        _F(3, "updates", "Update[]"),
        _F(4, "atomicity", "WriteRequest.Atomicity"),
        _F(5, "p4_name", "string"),
    ],
    "WriteResponse": [_F(1, "status", "Error[]")],
    "ReadRequest": [
        _F(1, "target", "TargetDevice"),
        _F(2, "client_id", "uint32"),
        _F(3, "entities", "Entity[]"),
        _F(4, "p4_name", "string"),
    ],
    "ReadResponse": [_F(1, "entities", "Entity[]"), _F(2, "status", "Error[]")],
    # Programs.
    "ForwardingPipelineConfig": [
        _F(1, "p4_name", "string"),
        _F(2, "bfruntime_info", "bytes"),
        _F(3, "profiles", "ForwardingPipelineConfig.Profile[]"),
    ],
    "ForwardingPipelineConfig.Profile": [
        _F(1, "profile_name", "string"),
        _F(4, "pipe_scope", "uint32[]"),
    ],
    "NonP4Config": [_F(1, "bfruntime_info", "bytes")],
    "SetForwardingPipelineConfigRequest": [
        _F(1, "device_id", "uint32"),
        _F(2, "client_id", "uint32"),
        _F(3, "action", "SetForwardingPipelineConfigRequest.Action"),
        _F(6, "config", "ForwardingPipelineConfig[]"),
    ],
    "SetForwardingPipelineConfigResponse": [],
    "GetForwardingPipelineConfigRequest": [
        _F(1, "device_id", "uint32"),
        _F(2, "client_id", "uint32"),
    ],
    "GetForwardingPipelineConfigResponse": [
        _F(1, "config", "ForwardingPipelineConfig[]"),
        _F(2, "non_p4_config", "NonP4Config"),
    ],
    # The stream.
    "Subscribe": [
        _F(2, "device_id", "uint32"),
        _F(3, "notifications", "Subscribe.Notifications"),
        _F(4, "status", ".google.rpc.Status"),
    ],
    "Subscribe.Notifications": [
        _F(1, "enable_learn_notifications", "bool"),
        _F(3, "enable_port_status_change_notifications", "bool"),
    ],
    "PortStatusChgNotification": [_F(1, "table_entry", "TableEntry"), _F(2, "port_up", "bool")],
    "DigestList": [
        _F(1, "digest_id", "uint32"),
        _F(2, "list_id", "uint32"),
        _F(3, "data", "TableData[]"),
        _F(4, "target", "TargetDevice"),
    ],
    "DigestListAck": [_F(1, "digest_id", "uint32"), _F(2, "list_id", "uint32")],
    "StreamMessageRequest": [
        _F(1, "client_id", "uint32"),
        _F(2, "subscribe", "Subscribe", "update"),
        _F(3, "digest_ack", "DigestListAck", "update"),
    ],
    "StreamMessageResponse": [
        _F(1, "subscribe", "Subscribe", "update"),
        _F(2, "digest", "DigestList", "update"),
        _F(4, "port_status_change_notification", "PortStatusChgNotification", "update"),
    ],
}

# Each enum's values, numbered from zero.
_ENUMS = {
    "Update.Type": "UNSPECIFIED INSERT MODIFY MODIFY_INC DELETE INSERT_OR_MODIFY",
    "WriteRequest.Atomicity": "CONTINUE_ON_ERROR ROLLBACK_ON_ERROR DATAPLANE_ATOMIC",
    "SetForwardingPipelineConfigRequest.Action": "BIND VERIFY",
}

_Proto = descriptor_pb2.FieldDescriptorProto


def _add_field(message: descriptor_pb2.DescriptorProto, spec: _F) -> None:
    kind = spec.type.removesuffix("[]")
    label = _Proto.LABEL_OPTIONAL if kind == spec.type else _Proto.LABEL_REPEATED
    field = message.field.add(name=spec.name, number=spec.number, label=label)
    if kind.islower():
        field.type = _Proto.Type.Value(f"TYPE_{kind.upper()}")
    else:
        field.type = _Proto.TYPE_ENUM if kind in _ENUMS else _Proto.TYPE_MESSAGE
        field.type_name = kind if kind.startswith(".") else f".{PACKAGE}.{kind}"
    if spec.oneof:
        # No message here has more than one.
        if not message.oneof_decl:
            message.oneof_decl.add(name=spec.oneof)
        field.oneof_index = 0


def build() -> Any:
    """A namespace of message classes, shaped like a generated module."""
    file = descriptor_pb2.FileDescriptorProto(
        name="distcache/bfrt.proto",
        package=PACKAGE,
        syntax="proto3",
        dependency=[status_pb2.DESCRIPTOR.name],
    )
    declared: dict[str, descriptor_pb2.DescriptorProto] = {}
    for path, fields in _MESSAGES.items():
        outer, _, name = path.rpartition(".")
        siblings = declared[outer].nested_type if outer else file.message_type
        declared[path] = siblings.add(name=name)
        for spec in fields:
            _add_field(declared[path], spec)
    for path, values in _ENUMS.items():
        outer, _, name = path.rpartition(".")
        enum = declared[outer].enum_type.add(name=name)
        for number, value in enumerate(values.split()):
            enum.value.add(name=value, number=number)

    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(any_pb2.DESCRIPTOR.serialized_pb)
    pool.AddSerializedFile(status_pb2.DESCRIPTOR.serialized_pb)
    pool.AddSerializedFile(file.SerializeToString())
    descriptor = pool.FindFileByName(file.name)
    classes = {
        name: message_factory.GetMessageClass(message)
        for name, message in descriptor.message_types_by_name.items()
    }
    return SimpleNamespace(DESCRIPTOR=descriptor, **classes)

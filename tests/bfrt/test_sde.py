"""Our side against the SDE's. These need its `bfrt_grpc`, importable or under $SDE_INSTALL."""

import importlib
import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from bfrt.probe import ETHER_TYPE, WAIT_S, exits, frame
from distcache_agent.bfrt import MirrorSession, PortSettings, Session
from distcache_core.bfrt import messages
from distcache_core.bfrt.channel import SERVICE, Code
from distcache_core.bfrt.schema import Schema
from distcache_softswitch.bfrt import Driver, fixed_schema

theirs = messages.from_sde()
pytestmark = pytest.mark.skipif(not theirs, reason="bfrt_grpc is not installed; set SDE_INSTALL")


def describe(field):
    named = field.message_type or field.enum_type
    repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == 3
    oneof = field.containing_oneof
    return field.number, field.type, repeated, named and named.full_name, oneof and oneof.name


def test_our_declaration_agrees_field_by_field():
    pending = list(messages.own().DESCRIPTOR.message_types_by_name.values())
    assert pending
    while pending:
        ours = pending.pop()
        pending += ours.nested_types
        other = theirs.DESCRIPTOR.pool.FindMessageTypeByName(ours.full_name)
        for field in ours.fields:
            assert describe(field) == describe(other.fields_by_name[field.name]), field.full_name
        for enum in ours.enum_types:
            for value in enum.values:
                assert value.number == other.enum_values_by_name[value.name].number, value.name
    assert theirs.DESCRIPTOR.services_by_name["BfRuntime"].full_name == SERVICE


def fixed_tables(family):
    """The SDE's own descriptions of the fixed tables, as one document."""
    shared = Path(os.environ.get("SDE_INSTALL", "/nonexistent"), "share/bf_rt_shared")
    paths = [shared / f"bf_rt_{part}_{family}.json" for part in ("port", "mirror", "dev")]
    if not all(path.exists() for path in paths):
        pytest.skip(f"$SDE_INSTALL/share/bf_rt_shared has no tables for {family}")
    return {"tables": [t for path in paths for t in json.loads(path.read_text())["tables"]]}


def test_our_fixed_tables_are_a_subset_of_tofino_1s():
    real = Schema(json.dumps(fixed_tables("tf1"))).tables
    for name, ours in Schema(json.dumps(fixed_schema.DOCUMENT)).tables.items():
        for part in "id", "type", "size", "key":
            assert getattr(ours, part) == getattr(real[name], part), (name, part)
        for action in ours.actions.values():
            assert action == real[name].actions[action.name]
        for field in ours.data.values():
            other = real[name].data[field.name]
            for part in "id", "type", "repeated", "read_only":
                assert getattr(field, part) == getattr(other, part), (field.name, part)
            assert set(field.choices) <= set(other.choices)


@pytest.mark.parametrize("family", ["tf1", "tf2"])
def test_the_client_uses_only_what_each_chips_fixed_tables_have(family, device, monkeypatch):
    document = fixed_tables(family)
    for table in document["tables"]:
        # The software switch has this action alone. Names and ids stay the chip's.
        if table["name"] == "$mirror.cfg":
            table["action_specs"] = [a for a in table["action_specs"] if a["name"] == "$normal"]
            offered = Schema(json.dumps(fixed_schema.DOCUMENT)).tables["$mirror.cfg"].data
            table["data"] = [d for d in table["data"] if d["singleton"]["name"] in offered]
    monkeypatch.setattr(fixed_schema, "DOCUMENT", document)
    with Session("probe", Driver(device)) as session:
        chip = session.chip
        assert (chip.config().family, chip.config().pipes) == (family, 2)
        for enabled in True, False:
            chip.add_ports({1: PortSettings(enabled=enabled)})
            chip.set_mirror_sessions({1: MirrorSession(1)})
        assert chip.ports_up() == {1: False}
        chip.delete_ports([1])
        chip.delete_mirror_sessions([1])


@pytest.fixture
def sde(server, monkeypatch):
    """The SDE's own client, bound to the software switch."""
    monkeypatch.syspath_prepend(Path(theirs.__file__).parent.parent)
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")
    gc = importlib.import_module("bfrt_grpc.client")
    client = gc.ClientInterface(server.address, client_id=0, device_id=0, timeout=WAIT_S)
    client.bind_pipeline_config("probe")
    info = client.bfrt_info_get("probe")

    def put(name, key, data, action=None, how="entry_add", target=None):
        table = info.table_get(name)
        keys = [table.make_key([gc.KeyTuple(*field) for field in key])]
        getattr(table, how)(target or gc.Target(), keys, [table.make_data(data, action)])

    def get(name, *key, from_hw=True):
        table = info.table_get(name)
        keys = [table.make_key([gc.KeyTuple(*key)])] if key else None
        return [d.to_dict() for d, _ in table.entry_get(gc.Target(), keys, {"from_hw": from_hw})]

    yield SimpleNamespace(gc=gc, client=client, info=info, put=put, get=get, data=gc.DataTuple)
    client.tear_down_stream()


def rule(address, mask):
    return [("ether_type", ETHER_TYPE), ("address", address, mask), ("$MATCH_PRIORITY", 1)]


def test_their_client_drives_tables(sde, device):
    sde.put("hosts", [("address", 1)], [sde.data("port", 129)], "to_host")
    sde.put("routes", [("address", 10 << 24, None, 8)], [sde.data("port", 2)], "forward")
    sde.put("rules", rule(0x40, 0xF0), [sde.data("port", 3)], "forward", "entry_add_or_mod")
    routes = sde.info.table_get("routes")
    routes.default_entry_set(sde.gc.Target(), routes.make_data([sde.data("port", 4)], "forward"))
    assert [exits(device, a) for a in (1, 10 << 24, 0x41, 9)] == [[129], [2], [3], [4]]
    assert [row["port"] for row in sde.get("routes")] == [2]
    assert next(routes.default_entry_get(sde.gc.Target()))[0].to_dict()["port"] == 4
    assert next(routes.usage_get(sde.gc.Target())) == 1
    routes.entry_del(sde.gc.Target(), [])
    assert exits(device, 10 << 24) == []


def test_their_client_drives_registers_and_counters(sde, device):
    sde.put("hosts", [("address", 1)], [sde.data("port", 1)], "to_host")
    cell = [sde.data("Ingress.tally.f1", 40)]
    sde.put("tally", [("$REGISTER_INDEX", 2)], cell, target=sde.gc.Target(pipe_id=1))
    device.inject(128, frame(1, 2))
    assert sde.get("tally", "$REGISTER_INDEX", 2)[0]["Ingress.tally.f1"] == [7, 41]
    assert sde.get("pairs", "$REGISTER_INDEX", 2)[0]["Ingress.pairs.low"] == [0, 1]
    assert sde.get("seen", "$COUNTER_INDEX", 2)[0]["$COUNTER_SPEC_PKTS"] == 1
    assert sde.get("hosts", "address", 1, from_hw=False)[0]["$COUNTER_SPEC_BYTES"] == 0
    sde.info.table_get("hosts").operations_execute(sde.gc.Target(), "SyncCounters")
    assert sde.get("hosts", "address", 1, from_hw=False)[0]["$COUNTER_SPEC_BYTES"] == 64


def test_their_client_drives_ports_mirroring_and_the_device(sde, device):
    port = [
        sde.data("$SPEED", str_val="BF_SPEED_100G"),
        sde.data("$FEC", str_val="BF_FEC_TYP_NONE"),
        sde.data("$PORT_ENABLE", bool_val=True),
    ]
    sde.put("$PORT", [("$DEV_PORT", 4)], port)
    (row,) = sde.get("$PORT", "$DEV_PORT", 4)
    assert (row["$SPEED"], row["$PORT_ENABLE"], row["$PORT_UP"]) == ("BF_SPEED_100G", True, False)
    session = [
        sde.data("$direction", str_val="EGRESS"),
        sde.data("$session_enable", bool_val=True),
        sde.data("$ucast_egress_port", 130),
        sde.data("$ucast_egress_port_valid", bool_val=True),
    ]
    sde.put("$mirror.cfg", [("$sid", 3)], session, "$normal")
    sde.put("hosts", [("address", 1)], [sde.data("port", 1)], "to_host")
    sde.put("copies", [("port", 1)], [sde.data("session", 3)], "copy")
    assert sorted(exits(device, 1)) == [1, 130]
    table = sde.info.table_get("device_configuration")
    config = next(table.default_entry_get(sde.gc.Target()))[0].to_dict()
    assert (config["num_pipes"], config["recirc_port_list"][:2]) == (2, [68, 69])


def test_their_client_receives_digests(sde, device):
    sde.put("rules", rule(0, 0), [], "report")
    device.inject(128, frame(5, 6))
    digest = sde.client.digest_get(WAIT_S)
    (record,) = sde.info.learn_get("reports").make_data_list(digest)
    fields = record.to_dict()
    assert (digest.target.pipe_id, fields["address"], fields["index"]) == (1, 5, 6)


def test_their_client_decodes_our_errors(sde):
    hosts = sde.info.table_get("hosts")
    keys = [hosts.make_key([sde.gc.KeyTuple("address", address)]) for address in (1, 1, 2)]
    data = hosts.make_data([sde.data("port", 1)], "to_host")
    with pytest.raises(sde.gc.BfruntimeReadWriteRpcException) as caught:
        hosts.entry_add(sde.gc.Target(), keys, [data] * 3)
    assert [(i, e.canonical_code) for i, e in caught.value.errors] == [(1, Code.ALREADY_EXISTS)]
    with pytest.raises(sde.gc.BfruntimeReadWriteRpcException) as caught:
        sde.get("hosts", "address", 9)
    assert [(i, e.canonical_code) for i, e in caught.value.errors] == [(0, Code.NOT_FOUND)]
    with pytest.raises(sde.gc.BfruntimeForwardingRpcException):
        sde.client.bind_pipeline_config("probe")

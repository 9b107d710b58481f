"""Writes and reads on the wire, errors included."""

import pytest

from bfrt.probe import exits, frame, outcome, pb, values
from distcache_core.bfrt.channel import Code

OK, INVALID, UNIMPLEMENTED = Code.OK, Code.INVALID_ARGUMENT, Code.UNIMPLEMENTED
PORT = {"$SPEED": "BF_SPEED_25G", "$FEC": "BF_FEC_TYP_NONE"}


def route(raw, network, port=1):
    entity = raw.entry("routes", network << 24, "forward", {"port": port})
    field = entity.table_entry.key.fields[0]
    field.lpm.value, field.lpm.prefix_len = field.exact.value, 8
    return entity


def mirror(raw, session, port=1):
    data = {"$direction": "BOTH", "$session_enable": True, "$ucast_egress_port": port}
    return raw.entry("$mirror.cfg", session, "$normal", data)


def test_details_are_positional_and_end_at_the_last_failure(raw, device):
    codes = raw.codes(
        ("INSERT", raw.host(1)),
        ("INSERT", raw.host(1)),
        ("INSERT", raw.host(2)),
        ("MODIFY", raw.host(3)),
        ("DELETE", raw.entry("hosts", 3)),
        ("INSERT", raw.host(4, port=129)),
    )
    assert codes == [OK, Code.ALREADY_EXISTS, OK, Code.NOT_FOUND, Code.NOT_FOUND]
    assert exits(device, 4) == [129]


def test_a_full_table_is_resource_exhausted(raw):
    codes = raw.codes(*[("INSERT", route(raw, network)) for network in range(5)])
    assert codes == [OK] * 4 + [Code.RESOURCE_EXHAUSTED]


def test_rollback_takes_back_every_kind_of_change_and_stops(raw, device):
    raw.write(("INSERT", raw.host(1)), ("INSERT", raw.host(2)), ("INSERT", route(raw, 10, 3)))
    raw.write(("INSERT", mirror(raw, 1)))
    device.inject(128, frame(2, index=5))
    tables = ["hosts", "routes", "tally", "seen", "$PORT", "$mirror.cfg"]

    def state():
        found = raw.read(*[raw.entry(table, table_flags={"from_hw": True}) for table in tables])
        return sorted(entity.SerializeToString() for entity in found)

    before = state()
    updates = [
        ("MODIFY", raw.host(1, port=9)),
        ("DELETE", raw.entry("hosts", 2)),
        ("INSERT", raw.host(3)),
        ("DELETE", raw.entry("routes")),
        ("MODIFY", raw.entry("routes", None, "forward", {"port": 5}, is_default_entry=True)),
        ("MODIFY", raw.entry("tally", 4, data={"f1": 1})),
        ("DELETE", raw.entry("tally")),
        ("DELETE", raw.entry("seen")),
        ("INSERT", raw.entry("$PORT", 1, data=PORT)),
        ("MODIFY", mirror(raw, 1, port=2)),
    ]
    failing = ("INSERT", raw.host(3))
    codes = raw.codes(*updates, failing, failing, atomicity="ROLLBACK_ON_ERROR")
    assert codes == [OK] * len(updates) + [Code.ALREADY_EXISTS]
    assert state() == before
    assert [exits(device, address) for address in (1, 2, 3, 10 << 24)] == [[1], [1], [], [3]]


def test_dataplane_atomic_is_unimplemented(raw):
    assert outcome(lambda: raw.write(atomicity="DATAPLANE_ATOMIC")) == (UNIMPLEMENTED, [])


@pytest.mark.parametrize("port", [b"\1", b"\0\0\1", b"\2\0", b""])
def test_a_value_has_exactly_its_bytes_and_no_spare_bits(raw, port):
    assert raw.codes(("INSERT", raw.host(1, port))) == [INVALID]


def test_malformed_updates_fail_one_by_one(raw):
    cases = [
        ("INSERT", raw.host(b"\1"), INVALID),
        ("INSERT", raw.entry("routes", 1, "forward", {"port": 1}), INVALID),
        ("INSERT", raw.entry("hosts", 1), INVALID),
        ("INSERT", raw.entry("hosts", 1, "NoAction"), INVALID),
        ("INSERT", raw.entry("hosts", None, "to_host", {"port": 1}), INVALID),
        ("UNSPECIFIED", raw.host(1), INVALID),
        ("MODIFY", raw.entry("tally", 16, data={"f1": 1}), INVALID),
        ("MODIFY", raw.entry("hosts", None, "to_host", is_default_entry=True), INVALID),
        ("INSERT", pb.Entity(table_entry={"table_id": 1}), Code.NOT_FOUND),
        ("MODIFY_INC", raw.host(1), UNIMPLEMENTED),
        ("DELETE", raw.entry("hosts", handle_id=1), UNIMPLEMENTED),
        ("INSERT", raw.operation("routes", "SyncCounters"), UNIMPLEMENTED),
        ("INSERT", pb.Entity(), UNIMPLEMENTED),
    ]
    assert raw.codes(*[case[:2] for case in cases]) == [case[2] for case in cases]


def test_a_match_table_refuses_a_forgotten_pipe_id(raw):
    assert raw.codes(("INSERT", raw.host(1)), pipe=None) == [INVALID]


def test_insert_or_modify_covers_match_tables_and_not_registers(raw, device):
    updates = [raw.host(1, 2), raw.host(1, 3), raw.entry("tally", 0, data={"f1": 1})]
    assert raw.codes(*[("INSERT_OR_MODIFY", u) for u in updates]) == [OK, OK, UNIMPLEMENTED]
    assert exits(device, 1) == [3]


def test_a_default_entry_takes_modify_and_delete(raw, device):
    default = raw.entry("routes", None, "forward", {"port": 5}, is_default_entry=True)
    assert raw.codes(("INSERT", default), ("MODIFY", default)) == [UNIMPLEMENTED]
    assert exits(device, 1) == [5]
    raw.write(("DELETE", raw.entry("routes", is_default_entry=True)))
    assert exits(device, 1) == []


def test_delete_without_a_key_clears_the_table(raw, device):
    raw.write(("INSERT", raw.host(1)), ("INSERT", raw.host(2)), ("DELETE", raw.entry("hosts")))
    assert exits(device, 1) == exits(device, 2) == []


def test_a_keyless_read_returns_all_entries_and_the_default(raw):
    raw.write(("INSERT", raw.host(1)), ("INSERT", raw.host(2)))
    found = raw.read(raw.entry("hosts"))
    assert [entity.table_entry.is_default_entry for entity in found] == [False, False, True]


def test_ignore_not_found_tolerates_only_absent_deletes(raw):
    updates = ("DELETE", raw.entry("hosts", 1)), ("MODIFY", raw.host(1))
    assert raw.codes(*updates, metadata=[("ignore_not_found", "1")]) == [OK, Code.NOT_FOUND]


def test_a_read_yields_what_it_found_and_then_its_status(raw):
    raw.write(("INSERT", raw.host(2)))
    responses = raw.responses(raw.entry("hosts", 1), raw.entry("hosts", 2))
    assert len(next(responses).entities) == 1
    assert outcome(lambda: next(responses)) == (Code.UNKNOWN, [Code.NOT_FOUND])


def test_error_in_resp_moves_read_errors_and_not_write_errors(raw):
    metadata = [("error_in_resp", "1")]
    assert len(raw.write(("INSERT", raw.host(2)), metadata=metadata).status) == 1
    (response,) = raw.responses(raw.entry("hosts", 1), raw.entry("hosts", 2), metadata=metadata)
    assert [status.canonical_code for status in response.status] == [Code.NOT_FOUND, OK]
    assert raw.codes(("INSERT", raw.host(2)), metadata=metadata) == [Code.ALREADY_EXISTS]


def test_a_write_reaches_every_pipe_and_a_packet_only_its_own(raw, device):
    raw.write(("INSERT", raw.entry("tally", 3, data={"f1": 100})))
    device.inject(128, frame(index=3))
    assert raw.cell("tally", 3) == [100, 101]
    assert raw.cell("tally", 3, pipe=1) == [101]


def test_a_forgotten_pipe_id_writes_pipe_zero_alone(raw):
    raw.write(("MODIFY", raw.entry("tally", 3, data={"f1": 100})), pipe=None)
    assert raw.cell("tally", 3) == [100, 7]


def test_a_pipe_that_the_switch_lacks_is_invalid(raw):
    assert raw.codes(("MODIFY", raw.entry("tally", 3, data={"f1": 1})), pipe=2) == [INVALID]


def test_a_struct_register_repeats_each_member_once_a_pipe(raw):
    raw.write(("MODIFY", raw.entry("pairs", 0, data={"low": 1, "high": 2})), pipe=1)
    assert raw.cell("pairs", 0) == [0, 1, 0, 2]


def test_a_register_cannot_be_read_in_part(raw):
    part = raw.entry("pairs", 0, data={"low": 0})
    assert outcome(lambda: raw.read(part)) == (Code.UNKNOWN, [UNIMPLEMENTED])


def test_a_register_has_no_keyed_delete(raw):
    assert raw.codes(("DELETE", raw.entry("tally", 3))) == [UNIMPLEMENTED]


def test_clearing_restores_the_initial_value_in_every_pipe_whatever_the_target(raw):
    raw.write(("MODIFY", raw.entry("tally", 3, data={"f1": 100})))
    raw.write(("DELETE", raw.entry("tally")), pipe=0)
    assert raw.cell("tally", 3, from_hw=False) == raw.cell("tally", 3) == [7, 7]


@pytest.mark.parametrize(
    ("table", "operation", "stale", "fresh"),
    [
        ("tally", "Sync", [7, 7], [8, 8]),
        ("seen", "Sync", [0], [2]),
        ("hosts", "SyncCounters", [0, 0, 1], [1, 2, 128]),
    ],
)
def test_the_shadow_is_stale_until_a_sync(raw, device, table, operation, stale, fresh):
    raw.write(("INSERT", raw.host(3)))
    device.inject(0, frame(3, 3))
    device.inject(128, frame(3, 3))
    assert sorted(raw.cell(table, 3, from_hw=False)) == stale
    raw.write(("INSERT", raw.operation(table, operation)))
    assert sorted(raw.cell(table, 3, from_hw=False)) == fresh


def test_a_counter_reads_back_what_was_written_and_clears(raw):
    raw.write(("MODIFY", raw.entry("seen", 1, data={"$COUNTER_SPEC_PKTS": 9})))
    assert raw.cell("seen", 1) == [9]
    raw.write(("DELETE", raw.entry("seen")))
    assert raw.cell("seen", 1) == [0]


def test_modify_changes_a_direct_counter_only_with_reset_stats(raw):
    raw.write(("INSERT", raw.host(3)))
    packets = {"$COUNTER_SPEC_PKTS": 5}
    for reset, expected in (False, 0), (True, 5):
        flags = {"reset_stats": reset}
        raw.write(("MODIFY", raw.entry("hosts", 3, data=packets, table_flags=flags)))
        (entity,) = raw.read(raw.entry("hosts", 3, data=packets, table_flags={"from_hw": True}))
        assert values(entity) == [expected]


def test_ports_are_checked_as_the_driver_checks_them(raw):
    cases = [
        ("INSERT", 1, PORT, OK),
        ("INSERT", 1, PORT, Code.ALREADY_EXISTS),
        ("INSERT", 2, {"$SPEED": "BF_SPEED_25G"}, INVALID),
        ("INSERT", 2, PORT | {"$SPEED": "fast"}, INVALID),
        ("INSERT", 2, PORT | {"$PORT_UP": True}, INVALID),
        ("INSERT", 2, PORT | {"$PORT_ENABLE": b"\1"}, INVALID),
        ("INSERT", 72, PORT, INVALID),
        ("INSERT", 256, PORT, INVALID),
        ("INSERT_OR_MODIFY", 2, PORT, UNIMPLEMENTED),
        ("MODIFY", 2, {"$PORT_ENABLE": True}, Code.NOT_FOUND),
    ]
    updates = [(kind, raw.entry("$PORT", port, data=data)) for kind, port, data, _ in cases]
    assert raw.codes(*updates) == [case[3] for case in cases]


def test_mirror_sessions_call_duplicates_and_absences_invalid(raw):
    updates = [("INSERT", 1), ("INSERT", 1), ("MODIFY", 2), ("DELETE", 2)]
    updates += [("INSERT", 0), ("INSERT", 1024)]
    codes = raw.codes(*[(kind, mirror(raw, session)) for kind, session in updates])
    assert codes == [OK] + [INVALID] * 5

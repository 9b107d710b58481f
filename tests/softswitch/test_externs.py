"""Registers, counters, hashes, checksums, digests and the clock."""

import binascii
import random
import threading
import time
import zlib

import pytest

from distcache_softswitch.device import DIGEST_QUEUE_RECORDS, Count, Digest, open_device
from distcache_softswitch.errors import EngineError, InvalidArgumentError
from support.frames import checksum
from support.tna import device_fixture, source

ADD, SWAP, COUNT, LEARN, CLOCK, CRC16, CRC32, XMODEM, IDENTITY, VERIFY, UPDATE, LOW = range(12)
TOTALS, PAIRS = "pipe.Ingress.totals", "pipe.Ingress.pairs"

switch = device_fixture(
    source(
        top="""
    header h_t { bit<8> op; bit<8> index; bit<64> result; }
    header data_t { bit<8> first; bit<72> nine; }
    struct pair_t { bit<32> old; bit<32> new; }
    struct report_t { bit<9> port; bit<72> nine; }""",
        headers="h_t h; data_t data;",
        metadata="bool wrong; PortId_t port;",
        parser_locals="Checksum() sum;",
        states="""state first {
        pkt.extract(hdr.h); pkt.extract(hdr.data);
        sum.add(hdr.data); sum.add({hdr.h.result[15:0]});
        md.wrong = sum.verify();
        transition accept;
    }""",
        locals="""
    Register<bit<8>, _>(5, 250) totals;
    RegisterAction<bit<8>, _, bit<8>>(totals) add = {
        void apply(inout bit<8> value, out bit<8> result) {
            value = value |+| hdr.data.first; result = value;
        }
    };
    Register<pair_t, bit<8>>(256) pairs;
    RegisterAction<pair_t, bit<8>, bit<32>>(pairs) swap = {
        void apply(inout pair_t pair, out bit<32> result) {
            result = pair.old; pair.old = pair.new; pair.new = hdr.data.nine[31:0];
        }
    };
    Counter<bit<64>, bit<8>>(3, CounterType_t.PACKETS_AND_BYTES) seen;
    Hash<bit<16>>(HashAlgorithm_t.CRC16) crc16;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) crc32;
    Hash<bit<18>>(HashAlgorithm_t.CRC32) low;
    CRCPolynomial<bit<16>>(0x1021, false, false, false, 0, 0) polynomial;
    Hash<bit<16>>(HashAlgorithm_t.CUSTOM, polynomial) xmodem;
    Hash<bit<12>>(HashAlgorithm_t.IDENTITY) identity;""",
        apply=f"""switch (hdr.h.op) {{
        {ADD}: {{ hdr.h.result[7:0] = add.execute(hdr.h.index); }}
        {SWAP}: {{ hdr.h.result[31:0] = swap.execute(hdr.h.index); }}
        {COUNT}: {{ seen.count(hdr.h.index); }}
        {LEARN}: {{
            md.port = intrinsic.ingress_port; deparser.digest_type = 2; deparser.drop_ctl = 1;
        }}
        {CLOCK}: {{ hdr.h.result[47:0] = from_parser.global_tstamp; }}
        {CRC16}: {{ hdr.h.result[15:0] = crc16.get({{hdr.data.nine}}); }}
        {CRC32}: {{ hdr.h.result[31:0] = crc32.get({{hdr.data.nine[71:3], hdr.data.nine[2:0]}}); }}
        {LOW}: {{ hdr.h.result[17:0] = low.get({{hdr.data.nine, 8w7, hdr.data.first}}); }}
        {XMODEM}: {{ hdr.h.result[15:0] = xmodem.get(hdr.data.nine); }}
        {IDENTITY}: {{ hdr.h.result[11:0] = identity.get({{hdr.data.nine, hdr.data.first}}); }}
        {VERIFY}: {{ hdr.h.result = (bit<64>) (bit<1>) md.wrong; }}
    }}""",
        deparser_locals="Digest<report_t>(2) reports; Checksum() sum;",
        deparser=f"""reports.pack({{md.port, hdr.data.nine}});
    if (hdr.h.op == {UPDATE}) {{ hdr.h.result[15:0] = sum.update({{hdr.data.nine}}); }}""",
    )
)


def run(device, op, index=0, first=0, nine=bytes(9), port=0, result=0):
    output = device.inject(port, bytes([op, index]) + result.to_bytes(8) + bytes([first]) + nine)
    return int.from_bytes(output[0][1][2:10]) if output else None


def totals(device, index):
    return [cell["Ingress.totals.f1"] for cell in device.register_read(TOTALS, index)]


def test_a_packet_changes_only_its_own_pipes_register(switch):
    assert [run(switch, ADD, 4, 3, port=130) for _ in range(3)] == [253, 255, 255]
    assert totals(switch, 4) == [250, 255]
    assert totals(switch, 3) == [250, 250]


def test_a_register_is_written_and_cleared_in_one_pipe_or_all(switch):
    switch.register_write(TOTALS, 1, {"Ingress.totals.f1": 7})
    switch.register_write(TOTALS, 1, {"Ingress.totals.f1": 9}, pipe=1)
    assert [run(switch, ADD, 1, 1, port=port) for port in (0, 128)] == [8, 10]
    assert totals(switch, 0) == totals(switch, 2) == [250, 250]
    switch.register_clear(TOTALS, pipe=0)
    assert totals(switch, 1) == [250, 10]
    switch.register_clear(TOTALS)
    assert totals(switch, 1) == [250, 250]


def test_a_struct_register_has_named_fields_and_is_cleared_to_its_last_cell(switch):
    switch.register_write(PAIRS, 255, {"Ingress.pairs.old": 1, "Ingress.pairs.new": 2})
    assert run(switch, SWAP, 255, nine=(3).to_bytes(9)) == 1
    assert switch.register_read(PAIRS, 255)[0] == {"Ingress.pairs.old": 2, "Ingress.pairs.new": 3}
    switch.register_clear(PAIRS)
    assert not any(switch.register_read(PAIRS, 255)[0].values())


def test_an_index_beyond_an_array_harms_no_other_array(switch):
    for index in range(256):
        run(switch, ADD, index, 1)
    assert not any(any(switch.register_read(PAIRS, index)[0].values()) for index in range(256))
    with pytest.raises(InvalidArgumentError, match="5 cells, so no index 5"):
        switch.register_read(TOTALS, 5)
    with pytest.raises(InvalidArgumentError, match="no pipe 2"):
        switch.register_clear(TOTALS, pipe=2)


def test_a_counter_counts_packets_and_bytes_with_the_frame_check_sequence(switch):
    switch.counter_write("pipe.Ingress.seen", 2, Count(10, 100), pipe=1)
    run(switch, COUNT, 2, port=128)
    assert switch.counter_read("pipe.Ingress.seen", 2) == [Count(0, 0), Count(11, 124)]
    switch.counter_clear("pipe.Ingress.seen")
    assert switch.counter_read("pipe.Ingress.seen", 2) == [Count(0, 0)] * 2


def test_hashes_give_the_published_values(switch):
    assert run(switch, CRC16, nine=b"123456789") == 0xBB3D
    rng = random.Random(1)
    for _ in range(50):
        nine, first = rng.randbytes(9), rng.randrange(256)
        assert run(switch, CRC32, nine=nine) == zlib.crc32(nine)
        assert run(switch, LOW, 0, first, nine) == zlib.crc32(nine + bytes([7, first])) % 2**18
        assert run(switch, XMODEM, nine=nine) == binascii.crc_hqx(nine, 0)
        assert run(switch, IDENTITY, 0, first, nine) == (nine[-1] & 15) << 8 | first


def test_verify_is_true_for_a_wrong_checksum_and_update_makes_a_right_one(switch):
    rng = random.Random(2)
    for nine in [b"\xff" * 9, *(rng.randbytes(9) for _ in range(50))]:
        right = checksum(b"\xff" + nine)
        assert run(switch, VERIFY, 0, 0xFF, nine, result=right) == 0
        assert run(switch, VERIFY, 0, 0xFF, nine, result=right ^ 4) == 1
        assert run(switch, UPDATE, nine=nine) == checksum(nine)


def test_the_clock_freezes_wraps_and_runs_again(switch):
    switch.set_clock(0)
    assert run(switch, CLOCK) == 0
    switch.set_clock(2**48 + 5)
    assert run(switch, CLOCK) == 5
    switch.set_clock(None)
    before, first = time.monotonic_ns(), run(switch, CLOCK)
    assert 0 < run(switch, CLOCK) - first < time.monotonic_ns() - before + 10**6


def test_a_dropped_packet_still_sends_its_digest(switch):
    run(switch, CLOCK)
    assert run(switch, LEARN, nine=b"\x80" + bytes(8), port=129) is None
    fields = {"port": 129, "nine": 1 << 71}
    assert switch.poll_digests() == [Digest("pipe.IngressDeparser.reports", 1, fields)]
    assert switch.poll_digests(0.01) == []


def test_a_full_digest_queue_keeps_the_oldest_and_counts_the_rest(switch):
    sent = DIGEST_QUEUE_RECORDS + 50
    for number in range(sent):
        run(switch, LEARN, nine=number.to_bytes(9))
    kept = [digest.fields["nine"] for digest in switch.poll_digests()]
    assert kept == list(range(sent - switch.drops()["digest_queue_full"]))
    assert DIGEST_QUEUE_RECORDS - 1 <= len(kept) <= DIGEST_QUEUE_RECORDS


def test_a_waiting_poll_ends_at_a_digest_and_at_close(switch):
    for wake, count in ((lambda: run(switch, LEARN), 1), (switch.close, 0)):
        timer = threading.Timer(0.3, wake)
        timer.start()
        assert len(switch.poll_digests(3600)) == count
        timer.join()
    with pytest.raises(EngineError, match="closed"):
        run(switch, CLOCK)


def test_two_devices_of_one_program_share_nothing(switch):
    with open_device(switch.program, switch.program.engine, pipes=4) as other:
        run(other, ADD, 0, 1, port=384)
        run(other, LEARN)
        assert totals(other, 0) == [250, 250, 250, 251]
    assert totals(switch, 0) == [250, 250]
    assert switch.poll_digests() == []

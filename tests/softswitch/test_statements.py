"""Calls, control flow and parsers, against the P4-16 specification."""

import pytest

from support.tna import device_fixture, source

# Each runs on a = 1, b = 2, c = 0, and gives a, b and c.
CASES = {
    "an in argument is copied before the callee writes its alias": (
        "both.apply(hdr.h.a, hdr.h.a);", (12, 2, 0)),
    "overlapping arguments are copied out from left to right": (
        "twice.apply(hdr.h.a, hdr.h.a);", (21, 2, 0)),
    "separate arguments both change": ("twice.apply(hdr.h.a, hdr.h.b);", (11, 22, 0)),
    "a slice is copied out to its bits alone": (
        "nibble.apply(hdr.h.b[7:4]); nibble.apply(hdr.h.c[5:2]);", (1, 0xF2, 0x3C)),
    "an action sees the old value of what it was passed": ("shadow(hdr.h.a);", (7, 1, 0)),
    "an action's data is a copy": ("keep(hdr.h.a);", (9, 1, 0)),
    "an out header starts invalid": (
        "probe.apply(hdr.h, hdr.h.c); hdr.h.setValid(); hdr.h.a = 1; hdr.h.b = 2;", (1, 2, 5)),
    "return leaves only the callee": ("early.apply(hdr.h.a); hdr.h.b = 8;", (3, 8, 0)),
    "exit leaves every control and keeps what was written": (
        "leave.apply(hdr.h.a); hdr.h.b = 8;", (4, 2, 0)),
    "and stops at false": ("if (hdr.h.a == 0 && bump.apply().miss) { hdr.h.b = 9; }", (1, 2, 0)),
    "or stops at true": ("if (hdr.h.a == 1 || bump.apply().hit) { hdr.h.b = 9; }", (1, 9, 0)),
    "or goes on at false": ("if (hdr.h.a == 0 || bump.apply().hit) { hdr.h.b = 9; }", (1, 2, 1)),
    "only the chosen arm runs": (
        "hdr.h.a = hdr.h.b == 2 ? 8w6 : (bit<8>) (bit<1>) bump.apply().hit;", (6, 2, 0)),
    "operands are read from left to right": (
        "hdr.h.a = hdr.h.c + (bit<8>) (bit<1>) bump.apply().hit + hdr.h.c;", (1, 2, 1)),
    "else belongs to the nearest if": (
        "if (hdr.h.a == 1) if (hdr.h.b == 1) hdr.h.c = 1; else hdr.h.c = 2;", (1, 2, 2)),
    "an inner name hides an outer one for its block": (
        "bit<8> x = 5; { bit<8> x = 6; hdr.h.a = x; } hdr.h.b = x;", (6, 5, 0)),
    "a list is read whole before it is assigned": (
        "hdr.h = {hdr.h.op, hdr.h.b, hdr.h.a, 7};", (2, 1, 7)),
    "a named list goes by its names": ("hdr.h = {c = 3, b = 4, a = 5, op = 0};", (5, 4, 3)),
    "a header is copied with its validity": (
        "h_t copy = hdr.h; hdr.h.setInvalid(); copy.c = 4; hdr.h = copy;", (1, 2, 4)),
    "a case with no body falls through": (
        "switch (hdr.h.a) { 0: { hdr.h.c = 1; } 1: 2: { hdr.h.c = 2; } default: { hdr.h.c = 3; } }",
        (1, 2, 2)),
    "action_run names the default action on a miss": (
        "switch (bump.apply().action_run) { count: { hdr.h.a = 5; } default: { hdr.h.a = 6; } }",
        (5, 2, 1)),
    "an enum stands for its underlying value": (
        "if ((colour_t) hdr.h.b == colour_t.BLUE) { hdr.h.c = colour_t.RED; }", (1, 2, 40)),
    "bitwise operators bind tighter than comparisons": (
        "if (hdr.h.b & 2 == 2) { hdr.h.c = 1 + 2 * 3 << 1; }", (1, 2, 14)),
    "the first matching const entry wins": ("first.apply();", (1, 2, 20)),
    "the longest const prefix wins": ("longest.apply();", (1, 2, 31)),
}  # fmt: skip

calls = device_fixture(
    source(
        top="""
    header h_t { bit<8> op; bit<8> a; bit<8> b; bit<8> c; }
    enum bit<8> colour_t { RED = 40, BLUE = 2 }
    control Both(inout bit<8> x, in bit<8> y) { apply { x = x + 10; x = x + y; } }
    control Twice(inout bit<8> x, inout bit<8> y) { apply { y = y + 20; x = x + 10; } }
    control Nibble(out bit<4> x) { apply { x = 15; } }
    control Probe(out h_t h, out bit<8> seen) { apply { seen = h.isValid() ? 8w4 : 8w5; } }
    control Early(inout bit<8> x) { apply { x = 3; if (x == 3) { return; } x = 99; } }
    control Leave(inout bit<8> x) { apply { x = 4; exit; } }""",
        locals="""
    Both() both; Twice() twice; Nibble() nibble; Probe() probe; Early() early; Leave() leave;
    action shadow(inout bit<8> x) { x = 7; hdr.h.b = hdr.h.a; }
    action keep(bit<8> x) { hdr.h.a = 9; hdr.h.b = x; }
    action count() { hdr.h.c = hdr.h.c + 1; }
    action put(bit<8> x) { hdr.h.c = x; }
    table bump { actions = { count; } const default_action = count(); }
    table first {
        key = { hdr.h.a: ternary; hdr.h.b: exact; }
        actions = { put; }
        const entries = { (_, 3): put(10); (0 &&& 0xf0, 2): put(20); (1, 2): put(30); }
    }
    table longest {
        key = { hdr.h.b: lpm; }
        actions = { put; }
        const entries = { 0 &&& 0x80: put(30); 0 &&& 0xfc: put(31); 0 &&& 0xf0: put(32); }
    }""",
        apply="\n".join(
            f"if (hdr.h.op == {op}) {{ {text} }}" for op, (text, _) in enumerate(CASES.values(), 1)
        ),
    )
)


def test_statements_mean_what_the_specification_says(calls):
    found = {}
    for op, name in enumerate(CASES, 1):
        [(_, frame)] = calls.inject(0, bytes([op, 1, 2, 0]) + bytes(10))
        found[name] = tuple(frame[1:4])
    assert found == {name: expected for name, (_, expected) in CASES.items()}


PARSER = {
    "top": """
    header h_t { bit<8> kind; bit<8> state; bit<16> error_code; bit<80> rest; }
    header tail_t { bit<32> value; }
    parser Tail(packet_in pkt, out tail_t tail) {
        state start { pkt.extract(tail); transition accept; }
    }""",
    "headers": "h_t h; tail_t tail;",
    "parser_locals": "Tail() tail;",
    "states": """
    state first {
        pkt.extract(hdr.h);
        transition select(hdr.h.kind, hdr.h.kind[0:0]) {
            (0x10 &&& 0xf0, 1): one;
            (0x10 .. 0x1f, _): two;
            (0x20, _): skip;
            (0x30, default): peek;
        }
    }
    state one { hdr.h.state = 1; transition accept; }
    state two { tail.apply(pkt, hdr.tail); hdr.h.state = 2; transition accept; }
    state skip { pkt.advance(16); transition accept; }
    state peek { transition select(pkt.lookahead<bit<4>>()) { 0xa: one; default: accept; } }""",
}
tolerant = device_fixture(source(**PARSER, apply="hdr.h.error_code = from_parser.parser_err;"))
strict = device_fixture(source(**PARSER))


def parsed(kind, state, error, payload):
    return bytes([kind, state, 0, error]) + bytes(10) + payload


def test_a_parser_takes_the_first_matching_case_and_reports_its_errors(tolerant):
    for kind, payload, state, error, left in [
        (0x13, b"abcde", 1, 0, b"abcde"),
        (0x12, b"abcde", 2, 0, b"abcde"),
        (0x12, b"abc", 0, 2, b"abc"),
        (0x20, b"abcde", 0, 0, b"cde"),
        (0x20, b"a", 0, 2, b"a"),
        (0x30, b"\xa5", 1, 0, b"\xa5"),
        (0x30, b"\x5a", 0, 0, b"\x5a"),
        (0x40, b"abc", 0, 1, b"abc"),
    ]:
        output = tolerant.inject(0, parsed(kind, 0, 0, payload))
        assert output == [(0, parsed(kind, state, error, left))]


@pytest.mark.parametrize("kind", [0x12, 0x40])
def test_ingress_drops_a_parser_error_that_the_program_never_reads(strict, kind):
    assert strict.inject(0, parsed(0x13, 0, 0, b"abc"))
    assert strict.inject(0, parsed(kind, 0, 0, b"abc")) == []

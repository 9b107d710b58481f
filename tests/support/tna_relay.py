"""A program whose frames say where they are to go, and what is to happen to them on the way."""

import struct
from typing import NamedTuple

from support.tna import source

NO_PORT = 0xFFFF
BYPASS, DROP_AT_INGRESS, DROP_AT_EGRESS, NO_MIRROR, GROW, SHRINK = (1 << bit for bit in range(6))
GROWTH = bytes(231) + b"\x07"

PROGRAM = source(
    top="""
    header h_t {
        bit<16> port; bit<16> next_port; bit<16> session; bit<8> flags;
        bit<8> ingresses; bit<8> egresses; bit<16> last_egress; bit<24> rest;
    }
    header growth_t { bit<1856> filler; }""",
    headers="h_t h; growth_t growth;",
    metadata="MirrorId_t session; h_t copy;",
    locals="Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS) passed;",
    route="",
    apply=f"""
    passed.count(0);
    hdr.h.ingresses = hdr.h.ingresses + 1;
    if (hdr.h.port != {NO_PORT}) {{ tm.ucast_egress_port = hdr.h.port[8:0]; }}
    hdr.h.port = hdr.h.next_port;
    tm.bypass_egress = hdr.h.flags[0:0];
    deparser.drop_ctl[0:0] = hdr.h.flags[1:1];
    if (hdr.h.flags[4:4] == 1) {{ hdr.growth = {{7}}; }}
    if (hdr.h.flags[5:5] == 1) {{ hdr.h.setInvalid(); }}""",
    egress_parser="pkt.extract(hdr.h);",
    egress_locals="Counter<bit<64>, bit<1>>(1, CounterType_t.PACKETS) passed;",
    egress="""
    passed.count(0);
    hdr.h.egresses = hdr.h.egresses + 1;
    hdr.h.last_egress = (bit<16>) intrinsic.egress_port;
    deparser.drop_ctl = hdr.h.flags[3:3] ++ 1w0 ++ hdr.h.flags[2:2];
    if (hdr.h.session != 0) {
        deparser.mirror_type = 1;
        md.session = hdr.h.session[9:0];
        hdr.h.session = 0;
        md.copy = hdr.h;
        md.copy.flags = 0;
    }""",
    egress_deparser_locals="Mirror(1) mirror;",
    egress_deparser="mirror.emit<h_t>(md.session, md.copy);",
)


class Order(NamedTuple):
    """A frame's first 14 bytes. A mirrored copy has one of its own before the original's."""

    port: int
    next_port: int = 0
    session: int = 0
    flags: int = 0
    ingresses: int = 0
    egresses: int = 0
    last_egress: int = 0

    def __bytes__(self):
        return struct.pack("!HHHBBBH3x", *self)


def arrived(port, ingresses=1, egresses=1, next_port=0, flags=0):
    """The order as it comes out of `port`."""
    return bytes(Order(next_port, next_port, 0, flags, ingresses, egresses, port))

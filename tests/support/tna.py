"""Small TNA programs for the software switch's own tests."""

import functools
import re
from pathlib import Path

import pytest

from distcache_softswitch.device import build, open_device

_CAP_SYS_ADMIN = 21

_TEMPLATE = """#include <tna.p4>
{top}
struct headers_t {{ {headers} }}
struct metadata_t {{ {metadata} }}
parser IngressParser(packet_in pkt, out headers_t hdr, out metadata_t md,
        out ingress_intrinsic_metadata_t intrinsic) {{
    {parser_locals}
    state start {{ pkt.extract(intrinsic); pkt.advance(PORT_METADATA_SIZE); transition first; }}
    {states}
}}
control Ingress(inout headers_t hdr, inout metadata_t md, in ingress_intrinsic_metadata_t intrinsic,
        in ingress_intrinsic_metadata_from_parser_t from_parser,
        inout ingress_intrinsic_metadata_for_deparser_t deparser,
        inout ingress_intrinsic_metadata_for_tm_t tm) {{
    {locals}
    apply {{
        {route}
        {apply}
    }}
}}
control IngressDeparser(packet_out pkt, inout headers_t hdr, in metadata_t md,
        in ingress_intrinsic_metadata_for_deparser_t deparser) {{
    {deparser_locals}
    apply {{ {deparser} pkt.emit(hdr); }}
}}
parser EgressParser(packet_in pkt, out headers_t hdr, out metadata_t md,
        out egress_intrinsic_metadata_t intrinsic) {{
    state start {{ pkt.extract(intrinsic); {egress_parser} transition accept; }}
}}
control Egress(inout headers_t hdr, inout metadata_t md, in egress_intrinsic_metadata_t intrinsic,
        in egress_intrinsic_metadata_from_parser_t from_parser,
        inout egress_intrinsic_metadata_for_deparser_t deparser) {{
    {egress_locals}
    apply {{ {egress} }}
}}
control EgressDeparser(packet_out pkt, inout headers_t hdr, in metadata_t md,
        in egress_intrinsic_metadata_for_deparser_t deparser) {{
    {egress_deparser_locals}
    apply {{ {egress_deparser} pkt.emit(hdr); }}
}}
Pipeline(IngressParser(), Ingress(), IngressDeparser(),
         EgressParser(), Egress(), EgressDeparser()) pipe;
Switch(pipe) main;
"""
_DEFAULTS = dict.fromkeys(re.findall(r"(?<!{){(\w+)}", _TEMPLATE), "") | {
    "headers": "h_t h;",
    "states": "state first { pkt.extract(hdr.h); transition accept; }",
    "route": "tm.ucast_egress_port = intrinsic.ingress_port;",
}


def source(**parts):
    """A program that extracts `hdr.h`, of the type `h_t`, and sends the packet back."""
    assert parts.keys() <= _DEFAULTS.keys()
    return _TEMPLATE.format(**_DEFAULTS | parts)


@functools.cache
def _may_load_bpf():
    status = Path("/proc/self/status").read_text()
    capabilities = int(re.search(r"CapEff:\s*(\w+)", status)[1], 16)
    in_first_namespace = Path("/proc/self/uid_map").read_text().split()[2] == "4294967295"
    return in_first_namespace and capabilities >> _CAP_SYS_ADMIN & 1


needs_xdp = pytest.mark.skipif(not _may_load_bpf(), reason="the xdp engine needs root")
ENGINES = ["user", pytest.param("xdp", marks=needs_xdp)]


def build_text(text, engine, directory):
    path = directory / "small.p4"
    path.write_text(text)
    return build(path, engine)


def device_fixture(text, pipes=2):
    """A fixture that gives each test a fresh device of the program, on each engine."""
    programs = {}

    @pytest.fixture(params=ENGINES)
    def fixture(request, tmp_path):
        engine = request.param
        if engine not in programs:
            programs[engine] = build_text(text, engine, tmp_path)
        with open_device(programs[engine], engine, pipes) as device:
            yield device

    return fixture

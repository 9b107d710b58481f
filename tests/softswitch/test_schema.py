"""`Program.schema` against what the real compiler wrote for the same sources."""

import json

import pytest

from distcache_core.programs import source_dir
from distcache_softswitch.device import build

# What the compiler adds for the chip's own facilities.
CHIP_ONLY = ("Snapshot", "PortMetadata", "TblDbgCnt", "DynHash")


def by_name(items):
    return {i["name"]: i for i in items if not i.get("table_type", "").startswith(CHIP_ONLY)}


@pytest.mark.parametrize("chip", ["tofino1", "tofino2"])
@pytest.mark.parametrize("name", ["spine", "storage_leaf", "client_leaf"])
def test_the_schema_equals_the_real_compilers(name, chip):
    real = json.loads((source_dir() / "record" / f"{name}.{chip}.bf-rt.json").read_text())
    ours = build(source_dir() / f"{name}.p4", "user").schema
    if chip == "tofino2" and name != "client_leaf":
        # The software switch has Tofino 1's types, of which the schema shows one that differs.
        reply = by_name(real["tables"])["pipe.Egress.hit_reply.sessions"]["action_specs"][0]
        assert reply["data"][0]["type"] == {"type": "bytes", "width": 8}
        reply["data"][0]["type"]["width"] = 10
    assert ours["schema_version"] == real["schema_version"]
    for section in ("tables", "learn_filters"):
        assert by_name(ours[section]) == by_name(real[section])

"""Where the message classes come from."""

import sys

import pytest

from distcache_core.bfrt import messages
from distcache_core.bfrt.schema import Schema, SchemaError, resolve

WORKING = "from distcache_core.bfrt import messages\nglobals().update(vars(messages.own()))\n"


@pytest.fixture
def stubs(tmp_path, monkeypatch):
    """The stub file of an SDE, with no other in sight."""
    package = tmp_path / "lib/python3.10/site-packages/tofino/bfrt_grpc"
    package.mkdir(parents=True)
    monkeypatch.setenv("SDE_INSTALL", str(tmp_path))
    monkeypatch.delitem(sys.modules, "bfrt_grpc", raising=False)
    monkeypatch.setattr(sys, "path", [])
    return package / "bfruntime_pb2.py"


def test_stubs_under_sde_install_are_used(stubs):
    stubs.write_text(WORKING)
    assert messages.from_sde().__file__ == str(stubs)


def test_importable_stubs_are_used(stubs, monkeypatch):
    stubs.write_text(WORKING)
    monkeypatch.delenv("SDE_INSTALL")
    sys.path.append(str(stubs.parent.parent))
    assert messages.from_sde().__file__ == str(stubs)


@pytest.mark.parametrize(
    ("source", "reason"),
    [("raise TypeError('from an old protoc')", "from an old protoc"), ("", "has no attribute")],
)
def test_stubs_that_do_not_load_are_passed_over_with_the_reason(stubs, caplog, source, reason):
    stubs.write_text(source)
    assert messages.load.__wrapped__() is messages.own()
    assert reason in caplog.text and str(stubs) in caplog.text


def test_a_suffix_must_be_whole_and_unambiguous():
    among = {"pipe.a.counts": 1, "pipe.b.counts": 2}
    assert resolve("b.counts", among, "table") == 2
    with pytest.raises(SchemaError, match="ambiguous"):
        resolve("counts", among, "table")
    with pytest.raises(SchemaError, match="there is no table"):
        resolve("ounts", among, "table")


@pytest.mark.parametrize("document", [b"", b"[]", b'{"tables": [{}]}'])
def test_a_malformed_schema_is_a_schema_error(document):
    with pytest.raises(SchemaError, match="malformed"):
        Schema(document)

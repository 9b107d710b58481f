"""The build cache, and the cost of opening devices."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from distcache_core.programs import source_dir
from distcache_softswitch.device import build, open_device
from distcache_softswitch.errors import EngineError, InvalidArgumentError, P4Error
from support import tna_relay
from support.tna import source

BUILD = """
import sys
from distcache_softswitch.device import build, open_device
program = build(sys.argv[1], "user")
open_device(program, "user").close()
print(program.binary, "lark" in sys.modules)
"""


@pytest.fixture
def relay(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    path = tmp_path / "relay.p4"
    path.write_text(tna_relay.PROGRAM)
    return path


def test_of_concurrent_builders_one_translates_and_the_rest_never_import_lark(relay, tmp_path):
    command = [sys.executable, "-c", BUILD, relay]
    builders = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    outputs = [process.communicate()[0].split() for process in builders]
    assert sorted(imported for _, imported in outputs) == ["False", "False", "True"]
    [binary] = {binary for binary, _ in outputs}
    assert Path(binary).is_relative_to(tmp_path / "cache" / "distcache")


def test_an_included_file_and_a_define_each_change_the_build(relay, tmp_path):
    table = "table t { actions = { NoAction; } size = BASE + EXTRA; }"
    top = '#include "base.p4"\nheader h_t { bit<8> a; }'
    relay.write_text(source(top=top, locals=table, apply="t.apply();"))
    for base, extra in ((10, 1), (20, 1), (20, 2)):
        (tmp_path / "base.p4").write_text(f"const int BASE = {base};")
        assert build(relay, "user", {"EXTRA": extra}).schema["tables"][0]["size"] == base + extra


def test_a_lost_binary_is_rebuilt_and_a_long_unused_build_is_removed(relay):
    binary = build(relay, "user").binary
    binary.unlink()
    stale = binary.parent.with_name("user-stale")
    stale.mkdir()
    os.utime(stale, (0, 0))
    assert build(relay, "user").binary.exists()
    assert not stale.exists()


def test_what_is_missing_is_named(relay, monkeypatch):
    with pytest.raises(P4Error, match=r"absent\.p4:1: there is no such file"):
        build(relay.with_name("absent.p4"), "user")
    with pytest.raises(InvalidArgumentError, match="not tofino"):
        build(relay, "tofino")
    monkeypatch.setenv("XDG_CACHE_HOME", str(relay))
    with pytest.raises(EngineError, match="set XDG_CACHE_HOME"):
        build(relay, "user")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(EngineError, match="Install gcc"):
        build(relay, "user")


def test_a_full_size_device_takes_little_memory_and_no_descriptor_until_it_is_used():
    def usage():
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        return resident_pages, len(os.listdir("/proc/self/fd"))

    program = build(source_dir() / "spine.p4", "user")
    pages, descriptors = usage()
    with contextlib.ExitStack() as stack:
        for _ in range(200):
            device = stack.enter_context(open_device(program, "user", pipes=4))
            device.register_clear(next(iter(program.layout["registers"])))
        assert usage()[0] - pages < 200 * 16
        assert usage()[1] <= descriptors

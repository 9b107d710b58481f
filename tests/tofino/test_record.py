"""The record of the real compiler's last run is of the P4 as it now stands."""

import json
import re
import shutil
from pathlib import Path
from typing import get_args

import pytest

from distcache_core import programs
from distcache_core.fabric import Chip, Role

PAGE = Path(__file__).parents[2] / "docs" / "tofino.md"
STAGES = {"tofino1": 12, "tofino2": 20}


@pytest.mark.parametrize("chip", get_args(Chip))
@pytest.mark.parametrize("role", get_args(Role))
def test_compiler_has_accepted_these_sources(role, chip):
    record = json.loads((programs.source_dir() / "record" / f"{role}.{chip}.json").read_text())
    assert record["sources"] == programs.source_digest(role), "the P4 changed: run `make tofino`"
    assert record["stages"] <= STAGES[chip]
    assert record["flags"] == ["-g", "--Wdisable=unused"]
    row = f"| `{role}` | Tofino {chip[-1]} | {record['stages']} | {record['sram_blocks']} |"
    assert row in PAGE.read_text()


def test_change_to_any_source_changes_a_digest(tmp_path, monkeypatch):
    sources = shutil.copytree(programs.source_dir(), tmp_path / "p4")
    monkeypatch.setattr(programs, "source_dir", lambda: sources)
    seen = {tuple(map(programs.source_digest, get_args(Role)))}
    for changes, file in enumerate(sources.rglob("*.p4"), start=1):
        file.write_text(file.read_text() + "\n")
        seen.add(tuple(map(programs.source_digest, get_args(Role))))
        assert len(seen) == changes + 1, file


def test_no_source_switches_a_check_off():
    for file in programs.source_dir().rglob("*.p4"):
        assert not re.search(r"command_line|@disable|@ignore|@no_", file.read_text()), file

"""Spin searches every state of paxos.pml, and finds the fault in each mutation of it."""

import shutil
import subprocess
from pathlib import Path

import pytest

MODEL = Path(__file__).with_name("paxos.pml")


def verify(directory, *defines):
    assert shutil.which("spin"), "Spin is not installed: apt-get install spin"
    for command in (
        ["spin", *(f"-D{name}" for name in defines), "-a", MODEL],
        ["cc", "-w", "-DSAFETY", "-o", "pan", "pan.c"],
        ["./pan", "-m100000", "-w20"],
    ):
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
    return done.stdout


@pytest.mark.parametrize("defines", [(), ("FOUNDING",)])
def test_one_value_is_chosen_and_no_read_misses_it(tmp_path, defines):
    report = verify(tmp_path, *defines)
    print(report)
    assert "errors: 0" in report
    assert "Search not completed" not in report and "depth too small" not in report


@pytest.mark.parametrize(
    "defines", [("NO_PROMISE",), ("NO_INCARNATION",), ("FOUNDING", "QUORUM=2")], ids=" ".join
)
def test_a_mutation_breaks_an_assertion(tmp_path, defines):
    assert "assertion violated" in verify(tmp_path, *defines)

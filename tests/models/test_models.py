"""Spin searches every state of each model, and finds the fault in each mutation of it."""

import shutil
import subprocess
from pathlib import Path

import pytest


def verify(directory, model, *defines):
    assert shutil.which("spin"), "Spin is not installed: apt-get install spin"
    for command in (
        ["spin", *(f"-D{name}" for name in defines), "-a", Path(__file__).with_name(model)],
        ["cc", "-w", "-DSAFETY", "-o", "pan", "pan.c"],
        ["./pan", "-m100000", "-w20"],
    ):
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
    return done.stdout


@pytest.mark.parametrize(
    "case", ["paxos.pml", "paxos.pml FOUNDING", "coherence.pml", "shared_lease.pml"]
)
def test_no_state_breaks_an_assertion(tmp_path, case):
    report = verify(tmp_path, *case.split())
    print(report)
    assert "errors: 0" in report
    assert "Search not completed" not in report and "depth too small" not in report


@pytest.mark.parametrize(
    "case",
    [
        "paxos.pml NO_PROMISE",
        "paxos.pml NO_INCARNATION",
        "paxos.pml FOUNDING QUORUM=2",
        "coherence.pml NO_VERSION",
        "coherence.pml NO_TICKET",
        "coherence.pml NO_LEASE",
        "coherence.pml NO_WAIT",
        "shared_lease.pml NO_SHARED_LEASE",
        "shared_lease.pml NO_HOLD_BACK",
        "shared_lease.pml NO_EXPIRY",
        "shared_lease.pml NO_NAMES",
        "shared_lease.pml NO_SECOND_READ",
        "shared_lease.pml NEW_SHIM_RENEWS",
    ],
)
def test_a_mutation_breaks_an_assertion(tmp_path, case):
    assert "assertion violated" in verify(tmp_path, *case.split())

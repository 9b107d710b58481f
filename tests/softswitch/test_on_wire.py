"""Both engines on real veths. The user engine runs in a user namespace, with no other privilege."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import tna_relay
from support.tna import ENGINES, build_text, needs_xdp

HERE = Path(__file__).parent


def run(scenario, engine, directory, unshare=None):
    unshare = unshare or ["unshare", "--net", *(["--map-root-user"] if engine == "user" else [])]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this kernel refuses the namespaces")
    environment = {"PYTHONPATH": str(HERE.parent), "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
    return subprocess.run(
        [*unshare, sys.executable, HERE / "on_wire.py", scenario, engine, directory],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=150,
    )


def check(*arguments):
    result = run(*arguments)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("engine", ENGINES)
def test_frames_cross_veths_whole_and_follow_the_ports_state(engine, tmp_path):
    check("forwarding", engine, tmp_path)


@pytest.mark.parametrize("engine", ENGINES)
def test_packets_on_two_cpus_and_the_control_plane_never_see_half_an_update(engine, tmp_path):
    check("race", engine, tmp_path)


@needs_xdp
def test_a_killed_switch_leaves_no_program_on_its_interfaces(tmp_path):
    check("death", "xdp", tmp_path)


@needs_xdp
def test_xdp_without_privilege_says_what_it_needs(tmp_path):
    build_text(tna_relay.PROGRAM, "xdp", tmp_path)
    result = run("forwarding", "xdp", tmp_path, ["unshare", "--net", "--map-root-user"])
    assert "EngineError: the xdp engine needs root" in result.stderr

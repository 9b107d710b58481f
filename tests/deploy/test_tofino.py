"""The checks before a Tofino is touched, on stand-ins. Nothing here runs an SDE or a chip."""

import json
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from deploy import mock_sde
from deploy.pieces import ANSIBLE, ansible, plan, survey
from distcache_cli.rollout.programs import programs_of
from distcache_core import sde
from distcache_core.errors import ConfigError
from distcache_core.fabric_file import dump_fabric, load_fabric

EXAMPLE = load_fabric(ANSIBLE / "fabric.example.yml")
SPINE = EXAMPLE.switches["spine0"]


def problems(tmp_path, chip="tofino1"):
    return list(survey.tofino_problems({"chip": chip}, tmp_path / "sde", tmp_path))


def program(tmp_path, switch=SPINE):
    fabric = replace(EXAMPLE, switches={"spine0": switch})
    return programs_of(fabric, tmp_path / "tofino", tmp_path / "bundle")["spine0"]


@pytest.mark.parametrize(("device", "chip"), [(0x10, "tofino1"), (0x110, "tofino2")])
def test_a_whole_sde_and_the_right_chip_pass(tmp_path, device, chip):
    mock_sde.install(tmp_path / "sde")
    mock_sde.plug_in(tmp_path, 0x1D1C, device)
    assert problems(tmp_path, chip) == []


@pytest.mark.parametrize(
    ("vendor", "device", "words"), [(0x1D1C, 0x110, "has a tofino2"), (0x8086, 0x10, "no Tofino")]
)
def test_another_chip_is_named(tmp_path, vendor, device, words):
    mock_sde.install(tmp_path / "sde")
    mock_sde.plug_in(tmp_path, vendor, device)
    (problem,) = problems(tmp_path)
    assert words in problem


@pytest.mark.parametrize(
    ("lost", "words"),
    [
        ("share/VERSION", "no installed SDE"),
        ("bin/bf_switchd", "no installed SDE"),
        ("lib/libpltfm_mgr.so", "BSP"),
        ("lib/modules/bf_kdrv.ko", "kernel modules"),
    ],
)
def test_a_missing_part_of_the_sde_is_named(tmp_path, lost, words):
    (mock_sde.install(tmp_path / "sde") / lost).unlink()
    mock_sde.plug_in(tmp_path, 0x1D1C, 0x10)
    (problem,) = problems(tmp_path)
    assert words in problem


@pytest.mark.parametrize(
    ("installed", "compiler", "words"),
    [
        ("9.13.4", "1.2.5 (abc)", None),
        ("9.13.4", "9.13.2 (abc)", None),
        ("9.9.1", "1.2.5 (abc)", "9.13 or later"),
        ("9.13.4", "9.11.0 (abc)", "compiled by 9.11.0"),
    ],
)
def test_the_sde_must_suit_the_compiler(installed, compiler, words):
    archives = {"programs": {"name": "spine", "bytes": 1, "compiler": compiler}}
    found = plan.misfits(archives, {"sde_version": installed, "software": [], "free_bytes": {}})
    assert [words in problem for problem in found] == ([True] if words else [])


def test_artefacts_for_another_chip_are_refused(tmp_path):
    mock_sde.compile_for(SPINE, tmp_path / "tofino", target="tofino2")
    with pytest.raises(ConfigError, match=r"is a tofino1, but .* compiled for tofino2"):
        program(tmp_path)


def test_artefacts_for_fewer_pipes_are_refused(tmp_path):
    mock_sde.compile_for(SPINE, tmp_path / "tofino", pipelines=[0, 1])
    assert program(tmp_path).compiler == "1.2.5 (abc)"
    with pytest.raises(ConfigError, match=r"has 4 pipes, but .* not compiled for pipe 2"):
        program(tmp_path, replace(SPINE, pipes=4))


def test_missing_stale_and_damaged_artefacts_are_refused(tmp_path):
    with pytest.raises(ConfigError, match="missing or older"):
        program(tmp_path)
    mock_sde.compile_for(SPINE, tmp_path / "tofino")
    _, context, binary = sde.program_files(SPINE, sde.program_dir(tmp_path / "tofino", SPINE))
    context.write_text("{")
    with pytest.raises(ConfigError, match="damaged"):
        program(tmp_path)
    os.utime(binary, (0, 0))
    with pytest.raises(ConfigError, match=r"tofino\.bin, which is missing or older"):
        program(tmp_path)


def test_compiling_again_gives_a_new_program_only_if_the_result_differs(tmp_path):
    names = []
    for context in ({"run_id": "1"}, {"run_id": "2"}, {"tables": ["more"]}):
        mock_sde.compile_for(SPINE, tmp_path / "tofino", **context)
        names.append(program(tmp_path).archive.name)
    assert names[0] == names[1] != names[2]


STAND_IN = """#!{python}
import socket, sys, time
with socket.create_server(("127.0.0.1", int(sys.argv[sys.argv.index("--bfrt-grpc-port") + 1]))):
    time.sleep(120)
"""


@pytest.mark.parametrize("dies", [False, True])
def test_the_driver_is_ready_once_a_stand_in_listens_and_fails_if_it_ends(tmp_path, dies):
    switchd = mock_sde.install(tmp_path / "sde") / "bin/bf_switchd"
    switchd.write_text("#!/bin/sh\nexit 3" if dies else STAND_IN.format(python=sys.executable))
    with socket.create_server(("127.0.0.1", 0)) as free:
        spine = replace(SPINE, bfrt_port=free.getsockname()[1])
    fabric = tmp_path / "fabric.yml"
    fabric.write_text(dump_fabric(replace(EXAMPLE, switches=EXAMPLE.switches | {"spine0": spine})))
    command = [sys.executable, "-m", "distcache_cli.rollout.driver", "--name=spine0"]
    command += ["--fabric", fabric, "--program", tmp_path]
    settings = {"SDE_INSTALL": str(tmp_path / "sde"), "NOTIFY_SOCKET": str(tmp_path / "notify")}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(settings["NOTIFY_SOCKET"])
        manager.settimeout(60)
        with subprocess.Popen(command, env=os.environ | settings, stderr=subprocess.PIPE) as driver:
            if not dies:
                assert manager.recv(64) == b"READY=1"
                driver.terminate()
            # The stand-in shares the pipe, so this also waits for its end.
            said = driver.communicate(timeout=60)[1]
    assert (driver.returncode, b"ended with status 3" in said) == (dies, dies)


def test_the_switch_role_declares_units_that_systemd_accepts(tmp_path):
    for part in ("roles", "templates", "group_vars"):
        (tmp_path / part).symlink_to(ANSIBLE / part)
    unit = {"dest": f"{tmp_path}/{{{{ item.name }}}}", "content": "{{ item.content }}"}
    facts = {"node_survey": {"groups": [], "sde_version": "9.13.4"}, "node_program": "/program"}
    facts |= {"node_release": sys.prefix, "node_directory": "/etc", "node_daemon_options": ""}
    tasks = [{"copy": unit, "loop": "{{ switch_declared.units }}"}]
    play = {"hosts": "spine0", "connection": "local", "roles": ["switch"], "tasks": tasks}
    facts["ansible_python_interpreter"] = sys.executable
    (tmp_path / "play.yml").write_text(json.dumps([play | {"vars": facts}]))
    fabric = ANSIBLE / "fabric.example.yml"
    result = ansible("ansible-playbook", tmp_path / "play.yml", fabric=fabric, home=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    units = [tmp_path / "switch-driver.service", tmp_path / "switch-agent.service"]
    assert "bf_kdrv_mod_load" in units[0].read_text()
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    verdict = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert verdict.returncode == 0 and "switch-" not in verdict.stderr, verdict.stderr


@pytest.mark.parametrize("chip", ["tofino1", "tofino2"])
def test_real_compilers_artefacts_are_accepted(tmp_path, chip):
    artefacts, switch = Path(__file__).parents[2] / "build" / "tofino", replace(SPINE, chip=chip)
    if not sde.program_files(switch, sde.program_dir(artefacts, switch))[-1].exists():
        pytest.skip("`make tofino` has not been run here")
    fabric = replace(EXAMPLE, switches={"spine0": replace(switch, pipes=4)})
    assert programs_of(fabric, artefacts, tmp_path)["spine0"].compiler

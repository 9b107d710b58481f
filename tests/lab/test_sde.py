"""What is handed to open-p4studio. These tests do not run it."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from distcache_core import sde
from distcache_lab.network import engines
from distcache_lab.network.daemons import daemons_of
from distcache_lab.network.errors import LabError
from distcache_lab.network.run_dir import RunDir
from distcache_lab.network.topology import lab_fabric

FABRIC = lab_fabric(engine="model")


@pytest.mark.parametrize(("chip", "family"), [("tofino1", "tofino"), ("tofino2", "tofino2")])
def test_the_conf_names_the_chip_its_pipes_and_the_compiler_output(chip, family):
    switch = replace(FABRIC.switches["leaf0"], chip=chip, pipes=2)
    conf = sde.conf(switch, sde.program_dir(Path("/out"), switch))
    (program,) = conf["p4_devices"][0]["p4_programs"]
    (pipeline,) = program["p4_pipelines"]
    assert conf["chip_list"][0]["chip_family"] == family
    assert program["bfrt-config"] == f"/out/{chip}/storage_leaf/bf-rt.json"
    assert pipeline["config"] == f"/out/{chip}/storage_leaf/pipe/{family}.bin"
    assert pipeline["pipe_scope"] == [0, 1]


def test_model_and_driver_share_a_conf_and_the_model_gets_the_veths(tmp_path, monkeypatch):
    monkeypatch.setenv("SDE_INSTALL", "/sde")
    (tmp_path / "state").mkdir()
    daemons = {daemon.name: daemon for daemon in daemons_of(FABRIC, RunDir(tmp_path), Path("/out"))}

    def option(daemon, flag):
        return daemons[daemon].command[daemons[daemon].command.index(flag) + 1]

    assert option("model-spine0", "--p4-target-config") == option("driver-spine0", "--conf-file")
    assert "--server-listen-local-only" in daemons["driver-spine0"].command
    ports = json.loads(Path(option("model-spine0", "-f")).read_text())["PortToIf"]
    assert {"device_port": 136, "if": "to-leaf1"} in ports and len(ports) == 3


def test_the_libraries_that_the_sde_was_built_against_come_first(tmp_path, monkeypatch):
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    install = tmp_path / "install"
    (install / "share").mkdir(parents=True)
    (install / "share" / "environment").write_text("SDE_DEPENDENCIES=../deps\n")
    expected = f"{tmp_path}/deps/lib:{install}/lib:/usr/local/lib"
    assert sde.environment(install)["LD_LIBRARY_PATH"] == expected


def test_an_install_with_no_model_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("SDE_INSTALL", str(tmp_path))
    with pytest.raises(LabError, match=f"there is no {tmp_path}/bin/tofino-model"):
        engines.prepare("model", FABRIC, print)

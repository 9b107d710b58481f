import shutil
from pathlib import Path

import pytest

from distcache_lab.network import engines
from distcache_lab.network.errors import LabError
from distcache_lab.network.launch import start_lab
from distcache_lab.network.topology import lab_fabric


def test_auto_is_xdp_where_it_may_be():
    if obstacle := engines.xdp_obstacle():
        pytest.skip(f"the xdp engine cannot run here: {obstacle}")
    assert engines.prepare("auto", lab_fabric(), print) == "xdp"


def test_where_the_verifier_refuses_auto_is_user_and_xdp_says_why(tmp_path):
    if obstacle := engines.xdp_obstacle():
        pytest.skip(f"the xdp engine cannot run here: {obstacle}")
    today = Path(__file__).parents[2]
    for folder in today.iterdir():
        if folder.name != "softswitch":
            (tmp_path / folder.name).symlink_to(folder)
    shutil.copytree(today / "softswitch", tmp_path / "softswitch")
    runtime = tmp_path / "softswitch/distcache_softswitch/runtime/xdp.c"
    runtime.write_text(runtime.read_text().replace("confine(this_cpu(), MAX_CPUS - 1)", "length"))
    shape, said = {"spines": 0, "racks": 1, "servers": 1, "controllers": 1, "source": tmp_path}, []
    with start_lab(**shape, progress=said.append) as lab:
        assert lab.engine == "user" and any("the kernel refuses" in line for line in said)
    with pytest.raises(LabError, match=r"(?s)invalid access.*the kernel refused.*user engine"):
        start_lab(**shape, engine="xdp")


def test_without_clang_auto_is_user_and_xdp_is_refused(monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if name == "clang" else which(name))
    assert engines.prepare("auto", lab_fabric(), print) == "user"
    with pytest.raises(LabError, match=r"(clang|needs root).*--engine user"):
        engines.prepare("xdp", lab_fabric(), print)

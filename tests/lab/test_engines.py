import shutil

import pytest

from distcache_lab.network import engines
from distcache_lab.network.errors import LabError
from distcache_lab.network.topology import lab_fabric


def test_auto_is_xdp_where_it_may_be():
    if obstacle := engines.xdp_obstacle():
        pytest.skip(f"the xdp engine cannot run here: {obstacle}")
    assert engines.prepare("auto", lab_fabric(), print) == "xdp"


def test_without_clang_auto_is_user_and_xdp_is_refused(monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if name == "clang" else which(name))
    assert engines.prepare("auto", lab_fabric(), print) == "user"
    with pytest.raises(LabError, match=r"(clang|needs root).*--engine user"):
        engines.prepare("xdp", lab_fabric(), print)

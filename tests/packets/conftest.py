"""The packet suite's runners: every test here runs on each engine."""

import pytest

from distcache_lab.network.engines import xdp_obstacle
from packets.rig import injected_rig


@pytest.fixture(params=["user", "xdp"])
def open_rig(request):
    if request.param == "xdp" and (obstacle := xdp_obstacle()):
        pytest.skip(f"the xdp engine cannot run here: {obstacle}")
    return lambda name: injected_rig(name, request.param)


@pytest.fixture(params=["spine0", "leaf0"])
def cache(request, open_rig):
    with open_rig(request.param) as rig:
        yield rig


@pytest.fixture
def leaf(open_rig):
    with open_rig("leaf0") as rig:
        yield rig


@pytest.fixture
def edge(open_rig):
    with open_rig("edge0") as rig:
        yield rig

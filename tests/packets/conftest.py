"""The packet suite's runners.

Every test runs by injection on the user and xdp engines, and a few also through a lab's veths, as
the Tofino model needs. DISTCACHE_TEST_WIRE=1 sends them all that way. With
DISTCACHE_TEST_ENGINE=model they all run that way on the model, and on nothing else.
"""

import os

import pytest

from distcache_lab.network.engines import xdp_obstacle
from packets.rig import injected_rig
from packets.wire_ports import silent_lab, wire_rig

ENGINE = os.environ.get("DISTCACHE_TEST_ENGINE", "auto")
ALWAYS_ON_THE_WIRE = {
    "test_invalidation_holds_for_reads_that_enter_on_any_pipe",
    "test_client_cannot_go_around_the_service_address",
}


def pytest_generate_tests(metafunc):
    if "runner" in metafunc.fixturenames:
        runners = ["user", "xdp"]
        if (
            os.environ.get("DISTCACHE_TEST_WIRE")
            or metafunc.function.__name__ in ALWAYS_ON_THE_WIRE
        ):
            runners.append("wire")
        metafunc.parametrize("runner", ["model"] if ENGINE == "model" else runners)


@pytest.fixture(scope="session")
def wire_lab():
    with silent_lab(ENGINE) as lab:
        yield lab


@pytest.fixture
def open_rig(request, runner):
    if runner in ("wire", "model"):
        lab = request.getfixturevalue("wire_lab")
        return lambda name: wire_rig(lab, name)
    if runner == "xdp" and (obstacle := xdp_obstacle()):
        pytest.skip(f"the xdp engine cannot run here: {obstacle}")
    return lambda name: injected_rig(name, runner)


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

import pytest

from distcache_core.fabric import Tuning
from support.lab import mend, running_lab
from support.proxy import Wire, running_proxy
from support.solo import RedisServer, running_solo

TUNING = Tuning(lease_s=0.5, max_write_share=1.0, max_value_bytes=1 << 20)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("p")


@pytest.fixture(scope="module")
def module_lab():
    with running_lab(spines=1, racks=1, servers=3, controllers=1, tuning=TUNING) as started:
        yield started


@pytest.fixture
def lab(module_lab):
    yield module_lab
    mend(module_lab)


@pytest.fixture(scope="module")
def lab_proxy(module_lab, folder):
    with running_proxy(folder, "--listen", "127.0.0.1:6379", lab=module_lab) as proxy:
        yield proxy


@pytest.fixture
def ours(lab_proxy):
    """A connection to an empty fabric with switches and three shards."""
    with lab_proxy.connect() as wire:
        assert wire("FLUSHALL") == b"+OK\r\n"
        yield wire


@pytest.fixture(scope="module")
def splitting_proxy(module_lab, folder):
    with running_proxy(folder, "--split-transactions", lab=module_lab) as proxy:
        yield proxy


@pytest.fixture
def splitting(splitting_proxy, ours):
    """A connection to the same fabric through another proxy, which splits transactions."""
    with splitting_proxy.connect() as wire:
        yield wire


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("plain")) as server:
        yield server


@pytest.fixture
def theirs(plain):
    with Wire(plain.socket) as wire:
        wire("FLUSHALL")
        yield wire


@pytest.fixture(scope="module")
def solo(folder):
    """One shard and no switch."""
    with running_solo(folder, max_value_bytes=1 << 20) as running:
        yield running


@pytest.fixture(scope="module")
def solo_proxy(solo, folder):
    with running_proxy(folder, "--config", solo.config) as proxy:
        yield proxy

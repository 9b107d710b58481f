import pytest

from distcache_core.fabric import Tuning
from support.lab import mend, on_host, running_lab

TUNING = Tuning(lease_s=0.6, grace_s=1.0)


@pytest.fixture(scope="module")
def module_lab():
    with running_lab(tuning=TUNING) as started:
        yield started


@pytest.fixture
def lab(module_lab, monkeypatch):
    """The test runs on client0, with its environment."""
    for name, value in module_lab.environment.items():
        monkeypatch.setenv(name, value)
    with on_host(module_lab):
        yield module_lab
    mend(module_lab)

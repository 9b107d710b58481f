"""The smallest leaf-spine fabric, deployed over SSH. `make test-deploy` does the rest."""

import pytest

from deploy.site import fabric_of, site

pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def operator():
    with site(fabric_of(spines=1, servers=1, controllers=1)) as operator:
        operator.bundle()
        operator.playbook("deploy.yml")
        yield operator


def test_a_deployed_fabric_answers_from_its_switches_with_no_stale_read(operator):
    with operator.load("traffic") as seen:
        pass
    assert seen["switch_hits"] >= 100
    assert seen["violation"] is None


def test_a_second_run_changes_nothing(operator):
    before = operator.processes()
    assert len(before) == 13
    assert operator.playbook("deploy.yml").changed == set()
    assert operator.processes() == before

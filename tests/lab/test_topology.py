import pytest

from distcache_core.fabric import pipe_of
from distcache_core.fabric_file import dump_fabric, parse_fabric
from distcache_lab.network.errors import LabError
from distcache_lab.network.topology import lab_fabric


@pytest.mark.parametrize(
    "size", [(2, 2, 2), (0, 1, 1), (1, 1, 1), (4, 3, 5), (48, 48, 2), (48, 2, 48)]
)
@pytest.mark.parametrize("engine", ["user", "model"])
def test_every_size_is_a_valid_fabric(size, engine):
    fabric = lab_fabric(*size, engine)
    assert parse_fabric(dump_fabric(fabric)) == fabric
    assert len(fabric.servers) == size[1] * size[2]


def test_each_kind_of_neighbour_is_on_both_pipes():
    for switch in lab_fabric().switches.values():
        for kind in ("server", "client", "spine", "leaf"):
            ports = [port for name, port in switch.ports.items() if name.startswith(kind)]
            assert not ports or {pipe_of(port.dev_port) for port in ports} == {0, 1}


def test_with_no_spines_the_leaves_are_linked():
    (link,) = lab_fabric(0, 1).links
    assert {link.a.switch, link.b.switch} == {"edge0", "leaf0"}


@pytest.mark.parametrize(
    ("size", "cause"),
    [((0, 2, 2), "--racks 1"), ((-1, 2, 2), "spines"), ((2, 0, 2), "racks"), ((2, 2, 999), "999")],
)
def test_an_impossible_size_is_named(size, cause):
    with pytest.raises(LabError, match=cause):
        lab_fabric(*size)

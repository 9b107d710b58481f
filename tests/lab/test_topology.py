import pytest

from distcache_core.fabric import pipe_of
from distcache_core.fabric_file import dump_fabric, parse_fabric
from distcache_lab.network.errors import LabError
from distcache_lab.network.topology import lab_fabric, without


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


def test_the_last_servers_are_the_spares_and_one_must_hold_the_keys():
    assert [s.spare for s in lab_fabric(spares=3).servers.values()] == [False, True, True, True]
    with pytest.raises(LabError, match="0 to 3 spares"):
        lab_fabric(spares=4)


def test_a_rack_is_left_out_with_its_leaf_and_servers():
    smaller = without(lab_fabric(), ["rack1", "server0"])
    assert list(smaller.servers) == ["server1"]
    assert list(smaller.switches["spine0"].ports) == ["leaf0", "edge0"]
    with pytest.raises(LabError, match='no server or rack "leaf1"'):
        without(lab_fabric(), ["leaf1"])

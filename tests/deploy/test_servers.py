"""When a rollout lets keys move, with no hosts."""

from dataclasses import replace

import pytest

from distcache_cli.rollout import servers
from distcache_controller.changes import plan
from distcache_controller.remap import first_map
from distcache_controller.tokens import after
from distcache_core.controller_api import Apply
from distcache_core.errors import Error
from distcache_core.fabric_map import Move
from distcache_core.keys import KeyHasher
from distcache_lab.network.topology import lab_fabric, without

ALL = lab_fabric(servers=2)
THREE = without(ALL, ["server3"])


def test_a_new_server_stays_a_spare_also_after_an_interrupted_run():
    running = first_map(THREE)
    for _ in range(2):
        assert servers.entering(running, ALL) == ["server3"]
        running = plan(running, Apply(servers.as_spares(ALL, ["server3"])))[0]
        assert not running.planned and not servers.holds_keys(running, "server3")


def test_a_deployed_spare_takes_over_at_once_from_a_server_that_is_removed():
    new = without(ALL, ["server0"])
    assert servers.entering(first_map(THREE), new) == ["server3"]
    running = first_map(servers.as_spares(ALL, ["server3"]))
    assert (servers.entering(running, new), servers.leaving(running, new)) == ([], ["server0"])


def test_all_servers_are_not_replaced_in_one_run():
    with pytest.raises(Error, match="in a second run"):
        servers.entering(first_map(without(ALL, ["rack1"])), without(ALL, ["rack0"]))


def test_a_new_server_does_not_take_a_housemates_routing_table():
    mate = replace(ALL.servers["server0"], host=ALL.servers["server1"].host)
    with pytest.raises(Error, match="server0 would take the routing table of server1"):
        servers.entering(
            first_map(without(ALL, ["server0"])),
            replace(ALL, servers=ALL.servers | {"server0": mate}),
        )


def test_probes_follow_the_map_and_not_the_file():
    running = first_map(servers.as_spares(ALL, ["server3"]))
    assert servers.probe_keys(running, ["server3"]) == []
    assert len(servers.probe_keys(running, [])) == 3
    moved = replace(running, ranges=after(running.ranges, [Move(0, 99, "server0", "server3")]))
    (key,) = servers.probe_keys(moved, ["server3"])
    key_id = KeyHasher(bytes.fromhex(ALL.key_seed)).id_of(key.encode())
    assert moved.server_of(key_id) == "server3"

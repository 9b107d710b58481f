"""Controllers that have lost their state, after keys have moved."""

import shutil
from dataclasses import replace

import pytest

from distcache_controller.founding import found, load_seed, require_fit
from distcache_controller.remap import first_map
from distcache_controller.tokens import begin
from distcache_core.errors import ConfigError
from distcache_core.fabric_map import MAP_FORMAT, Move
from distcache_core.map_codec import encode_map
from distcache_core.state_file import StateFile
from support.control_plane import make_fabric, wait_for


def save_moved(directory, fabric, finished=True):
    moved = begin(first_map(fabric, "earlier"), [Move(0, 99, "server0", "server1")], 2)
    moved = replace(moved, version=9, moves=() if finished else moved.moves)
    directory.mkdir(exist_ok=True)
    StateFile(directory / "map", "map", MAP_FORMAT).write(encode_map(moved))
    return moved


def test_a_new_cluster_takes_the_map_of_a_node_or_one_copied_to_it(make_cluster, tmp_path):
    cluster = make_cluster(controllers=1)
    moved = save_moved(tmp_path / "server0", cluster.fabric)
    cluster.start()
    cluster.leader()
    shim = cluster.node("server0")
    version = shim.wait(lambda held: held.version > 9).version
    assert {held.ranges for held in shim.maps} == {moved.ranges}

    shim.stop()
    cluster.kill("controller0")
    cluster.wipe("controller0")
    (state := tmp_path / "controller0").mkdir()
    shutil.copy(tmp_path / "server0/map", state)
    cluster.start()
    first = cluster.client.get_map()
    assert (first.version, first.ranges) == (version + 1, moved.ranges)
    wait_for(lambda: cluster.health("controller0")[0] == 200 and not (state / "map").exists())


def test_another_lease_keeps_the_ranges_unless_moves_are_under_way(tmp_path):
    moved, longer = save_moved(tmp_path, make_fabric()), make_fabric(lease_s=5.0)
    require_fit(load_seed(tmp_path), longer, "the seed")
    first = found(longer, load_seed(tmp_path), "later")
    assert (first.fabric, first.ranges, first.version) == (longer, moved.ranges, 10)
    moving = save_moved(tmp_path, make_fabric(), finished=False)
    assert found(make_fabric(), load_seed(tmp_path), "later").moves == moving.moves
    with pytest.raises(ConfigError, match="moves under way"):
        require_fit(load_seed(tmp_path), longer, "the seed")

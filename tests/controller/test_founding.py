"""Controllers that have lost their state, after keys have moved."""

import shutil
from dataclasses import replace

import pytest

from distcache_controller.founding import load_inherited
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


def test_a_new_cluster_is_believed_only_if_it_inherits_where_the_keys_are(make_cluster, tmp_path):
    cluster = make_cluster(controllers=1)
    moved = save_moved(tmp_path / "server0", cluster.fabric)
    cluster.start()
    cluster.leader()
    shim = cluster.node("server0")
    wait_for(lambda: "founded without the moves" in cluster.health("controller0")[1])
    assert cluster.client.get_map().version == 1 and shim.wait() == moved

    cluster.kill("controller0")
    cluster.wipe("controller0")
    (state := tmp_path / "controller0").mkdir()
    shutil.copy(tmp_path / "server0/map", state)
    cluster.start()
    assert shim.wait(lambda found: found.version > 9).ranges == moved.ranges
    assert cluster.health("controller0")[0] == 200 and not (state / "map").exists()


def test_another_lease_keeps_the_ranges_unless_moves_are_under_way(tmp_path):
    moved, longer = save_moved(tmp_path, make_fabric()), make_fabric(lease_s=5.0)
    first = load_inherited(tmp_path, longer)
    assert (first.fabric, first.ranges, first.version) == (longer, moved.ranges, 10)
    moving = save_moved(tmp_path, make_fabric(), finished=False)
    assert load_inherited(tmp_path, make_fabric()).moves == moving.moves
    with pytest.raises(ConfigError, match="moves under way"):
        load_inherited(tmp_path, longer)

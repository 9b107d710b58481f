"""`distcache controller backup` and `restore`, on real controllers and real followers."""

import json
import shutil
import zlib
from dataclasses import replace

import pytest

from distcache_cli.main import main
from distcache_controller.backups import read_backup, write_backup
from distcache_controller.founding import load_seed, seed_file
from distcache_controller.remap import first_map
from distcache_core.fabric import Etcd
from distcache_core.fabric_map import TokenRange
from distcache_core.map_codec import encode_map
from distcache_core.rpc import encode
from distcache_core.state_file import StateFile
from support.control_plane import EtcdProcess, http_get, make_fabric, wait_for
from support.lost_histories import moved

ON_0, ON_1 = 0, 40960


@pytest.fixture
def controller(capsys):
    """Runs `distcache controller`, and returns its JSON or, if it fails, its message."""

    def run(cluster, *words):
        options = [f"--fabric={cluster.file}", f"--pki={cluster.pki / 'operator'}", "--json"]
        capsys.readouterr()
        failed = main(["controller", *map(str, words), *options])
        output = capsys.readouterr()
        return output.err if failed else json.loads(output.out)

    return run


def history(cluster):
    old = moved(first_map(cluster.fabric, "first"), ON_0, "server1")
    return old, moved(old, ON_1, "server0")


def hold(cluster, name, found):
    (cluster.directory / name).mkdir(exist_ok=True)
    seed_file(cluster.directory / name).write(encode_map(found))


def test_a_stale_backup_restores_settings_on_new_controllers(make_cluster, backend, controller):
    cluster = make_cluster(backend)
    (old, new), file = history(cluster), cluster.directory / "backup"
    write_backup(file, replace(old, drained=("spine1",)))
    hold(cluster, "server0", new)
    cluster.start()
    shim = cluster.node("server0")
    shim.wait(lambda held: held.version > new.version)
    result = controller(cluster, "restore", file)
    assert result["changes"] == ["spine1 is drained."] and "Keys have moved" in result["kept"][0]
    assert shim.wait(lambda held: held.drained).version == result["version"]
    assert {held.ranges for held in shim.maps} == {new.ranges}
    assert controller(cluster, "backup", file)["warning"] is None
    assert read_backup(file, cluster.fabric) == shim.maps[-1]


def test_an_old_snapshot_of_the_store_loses_to_a_node(make_cluster, backend, request, tmp_path):
    cluster = make_cluster(controllers=1)
    state, stop, start = tmp_path / "controller0", lambda: None, lambda: None
    if backend == "etcd":
        etcd = EtcdProcess(tmp_path)
        request.addfinalizer(etcd.stop)
        cluster.use(replace(cluster.fabric, etcd=Etcd((etcd.url,))))
        state, stop, start = tmp_path / "etcd", etcd.stop, etcd.start
    hold(cluster, "controller0", history(cluster)[0])
    cluster.start()
    new = moved(cluster.client.get_map(), ON_1, "server0")
    cluster.kill("controller0")
    stop()
    shutil.copytree(state, tmp_path / "snapshot")
    start()

    hold(cluster, "server0", new)
    cluster.start()
    shim = cluster.node("server0")
    version = shim.wait(lambda held: held.version > new.version).version
    shim.stop()
    cluster.kill("controller0")
    stop()
    shutil.rmtree(state)
    shutil.copytree(tmp_path / "snapshot", state)
    start()
    cluster.start()
    for enabled in (False, True) * 3:
        cluster.client.set_cache(enabled)
    stale = cluster.client.get_map()
    assert stale.version > version and stale.ranges != new.ranges
    shim = cluster.node("server0")
    shim.wait(lambda held: held.version > stale.version)
    assert {held.ranges for held in shim.maps} == {new.ranges}


def test_divergence_makes_every_replica_unhealthy_until_the_node_gives_way(make_cluster):
    cluster = make_cluster(racks=4)
    first = first_map(cluster.fabric, "first")
    ours, theirs = moved(first, ON_0, "server1"), moved(first, ON_1, "server3")
    for name in cluster.fabric.controllers:
        hold(cluster, name, ours)
    hold(cluster, "server3", theirs)
    cluster.start()
    port = cluster.fabric.controllers[cluster.leader()].metrics_port
    shim = cluster.node("server3")
    for name in cluster.fabric.controllers:
        wait_for(lambda name=name: "have diverged" in cluster.health(name)[1])
        assert cluster.health(name)[0] == 503
    assert "on server3" in cluster.client.status().dispute and shim.maps == [theirs]
    assert "distcache_controller_ownership_disputed 1.0" in http_get(port, "/metrics")[1]
    shim.stop()
    (cluster.directory / "server3/map").unlink()
    assert cluster.node("server3").wait().ranges == ours.ranges
    wait_for(lambda: all(cluster.health(name)[0] == 200 for name in cluster.fabric.controllers))


def test_stopped_controllers_take_a_new_lease_and_keep_their_newer_ownership(
    make_cluster, controller
):
    cluster = make_cluster(controllers=1)
    (old, new), file = history(cluster), cluster.directory / "backup"
    write_backup(file, old)
    hold(cluster, "controller0", new)
    cluster.start()
    cluster.leader()
    offline = ("restore", file, "--state-dir", state := cluster.directory / "controller0")
    assert "in use by another daemon" in controller(cluster, *offline)
    cluster.kill("controller0")
    cluster.use(replace(cluster.fabric, tuning=replace(cluster.fabric.tuning, lease_s=5.0)))
    controller(cluster, *offline, "--dry-run")
    assert [path.name for path in state.iterdir()] == ["acceptor"]
    assert "Keys have moved since the backup" in controller(cluster, *offline)["kept"][0]
    assert [path.name for path in state.iterdir()] == ["map"]
    cluster.start()
    first = cluster.client.get_map()
    assert (first.fabric, first.ranges) == (cluster.fabric, new.ranges)


def test_a_seed_has_no_vacated_tokens_however_it_was_made(make_cluster, controller, tmp_path):
    cluster = make_cluster()
    hold(cluster, "server0", replace(history(cluster)[0], vacated=(TokenRange(0, 9, "server0"),)))
    controller(cluster, "restore", tmp_path / "server0/map", "--state-dir", tmp_path / "new")
    assert read_backup(tmp_path / "new/map", cluster.fabric).vacated == ()
    assert load_seed(tmp_path / "server0").vacated == ()


def test_each_unusable_file_gets_one_clear_error(make_cluster, controller, tmp_path):
    cluster = make_cluster()
    old, _ = history(cluster)
    write_backup(tmp_path / "good", old)
    (tmp_path / "short").write_bytes((tmp_path / "good").read_bytes()[:-9])
    write_backup(tmp_path / "foreign", first_map(replace(make_fabric(), name="other")))
    StateFile(tmp_path / "later", "backup", 2).write(b"")
    later_map = zlib.compress(encode(replace(old, format=9)))
    StateFile(tmp_path / "later_map", "backup", 1).write(later_map)
    for name, cause in {
        "absent": "no such file",
        "short": "is damaged: its checksum is wrong",
        "foreign": 'is a backup of fabric "other"',
        "later": "has format 2, and this release reads format 1",
        "later_map": "the map has format 9",
        "fabric.yml": "is not a backup",
        "pki": "is not a backup",
    }.items():
        for form in ((), ("--state-dir", tmp_path / "state")):
            message = controller(cluster, "restore", tmp_path / name, *form)
            assert cause in message and name in message and message.count("\n") == 1
    assert not (tmp_path / "state").exists()
    assert "exists and is not a backup" in controller(cluster, "backup", cluster.file)
    assert "no agent or shim gives its map" in controller(cluster, "backup", tmp_path / "good")
    assert read_backup(tmp_path / "good", cluster.fabric) == old

"""Real controllers, real followers and mutual TLS. Tests that take `backend` run on both."""

import json
import subprocess
from dataclasses import replace

import pytest

from distcache_cli.main import main
from distcache_core.controller_api import DRAIN, SYNC, ControllerClient, Drain, SwitchReport, Sync
from distcache_core.fabric import Controller
from distcache_core.identity import OPERATOR, Identity
from distcache_core.map_codec import fingerprint
from distcache_core.repeats import Repeater
from distcache_core.rpc import Channel, Denied, Refused, Unavailable
from support.control_plane import PATIENCE_S, free_ports, http_get, link, make_fabric, wait_for


def distcache(cluster, *words):
    return main([*words, f"--fabric={cluster.file}", f"--pki={cluster.pki / 'operator'}"])


def in_order(node):
    versions = [found.version for found in node.maps]
    return versions == sorted(set(versions))


def test_failures_and_commands_reach_agents_and_shims(make_cluster, backend):
    cluster = make_cluster(backend, spines=3, grace_s=0.5)
    cluster.start()
    agents, shim, client = cluster.agents(), cluster.node("server0"), cluster.client
    whole = shim.wait(lambda m: not m.dead and not m.withdrawn).partitions
    assert set(whole) == {1, 2, 3}

    agents["spine1"].stop()
    without = shim.wait(lambda m: m.dead == m.withdrawn == ("spine1",)).partitions
    assert all((old != new) == (old == 2) for old, new in zip(whole, without, strict=True))
    agents["spine1"] = cluster.node("spine1")
    shim.wait(lambda m: m.partitions == whole and not m.dead)

    agents["leaf0"].ports_down = ("spine2",)
    shim.wait(lambda m: m.broken_links == (link("leaf0", "spine2"),) and 3 not in m.partitions)
    agents["leaf0"].ports_down = ()
    shim.wait(lambda m: m.partitions == whole and not m.broken_links)

    agents["edge0"].gate.clear()
    drained = client.drain("spine0")
    assert drained.partitions_moved == whole.count(1)
    with pytest.raises(Unavailable, match=r"not yet applied on .*edge0"):
        client.wait_applied(drained.version, timeout_s=0.3)
    agents["edge0"].gate.set()
    client.wait_applied(drained.version, [*agents, "server0"])
    assert all(agent.maps[-1].drained == ("spine0",) for agent in agents.values())
    client.undrain("spine0")
    client.set_cache(False)
    shim.wait(lambda m: m.partitions == whole and not m.cache_enabled)

    with pytest.raises(Refused, match="key_seed cannot change"):
        client.apply(replace(cluster.fabric, key_seed="f" * 32))
    mesh = make_fabric(spines=4)
    larger = replace(cluster.fabric, switches=mesh.switches, links=mesh.links)
    assert "Switch spine3 is added." in client.apply(larger, dry_run=True).sentences
    assert "spine3" not in client.get_map().fabric.switches
    cluster.use(larger)
    cluster.node("spine3")
    client.apply(larger)
    grown = shim.wait(lambda m: set(m.partitions) == {1, 2, 3, 4}).partitions
    assert all(new in (old, 4) for old, new in zip(whole, grown, strict=True))

    port = cluster.fabric.controllers[cluster.leader()].metrics_port
    metrics = http_get(port, "/metrics")[1]
    assert f'distcache_controller_spine_partitions{{switch="spine3"}} {grown.count(4)}.0' in metrics
    assert "distcache_controller_cache_enabled 0.0" in metrics
    assert all(map(in_order, [shim, *agents.values()]))


def test_the_map_outlives_its_leader_a_majority_and_every_controller(make_cluster, backend):
    cluster = make_cluster(backend, dead_after_s=5.0)
    cluster.start()
    agents, shim, client = cluster.agents(), cluster.node("server0"), cluster.client
    client.drain("spine0")

    frozen = cluster.leader()
    cluster.freeze(frozen)
    cluster.leader(among=set(cluster.processes) - {frozen})
    version = client.set_cache(False).version
    agents["leaf0"].wait(lambda m: m.version >= version)
    cluster.thaw(frozen)
    wait_for(lambda: f"at map {version}" in cluster.health(frozen)[1], "the old leader")

    survivor = cluster.leader()
    cluster.kill(*(set(cluster.processes) - {survivor}))
    wait_for(lambda: cluster.health(survivor)[0] == 503, "the minority to resign")
    with ControllerClient(cluster.fabric, cluster.credentials(OPERATOR), 0.2) as hasty:
        with pytest.raises(Unavailable, match="no leader"):
            hasty.undrain("spine0")
        assert hasty.get_map().version == version

    shim.wait(lambda m: m.version == version)
    cluster.kill(survivor)
    shim.stop()
    shim = cluster.node("server0")
    assert shim.wait().version == version

    cluster.start()
    assert client.set_cache(True).version == version + 1
    assert shim.wait(lambda m: m.cache_enabled).drained == ("spine0",)
    assert not any(found.dead for agent in agents.values() for found in agent.maps)


def test_a_wiped_replica_has_no_vote_until_it_is_replaced(make_cluster, capsys):
    cluster = make_cluster()
    cluster.start()
    cluster.client.drain("spine1")
    cluster.kill("controller2")

    state = cluster.directory / "controller2" / "acceptor"
    state.write_bytes(state.read_bytes()[:-1])
    refusal = subprocess.run(
        cluster.command("controller2"), capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert refusal.returncode == 1
    assert f"{state} is damaged" in refusal.stderr
    assert "distcache controller replace controller2" in refusal.stderr

    state.unlink()
    cluster.start("controller2")
    wait_for(lambda: "has no vote" in cluster.health("controller2")[1], "the verdict")
    assert distcache(cluster, "controller", "replace", "controller9") == 1
    assert '"controller9" is not among the controllers' in capsys.readouterr().err
    assert distcache(cluster, "controller", "replace", "controller2") == 0
    assert capsys.readouterr().out == "controller2 now has a vote.\n"

    cluster.kill("controller0")
    cluster.client.set_cache(False)
    assert cluster.client.get_map().drained == ("spine1",)
    wait_for(lambda: distcache(cluster, "controller", "status") == 0)
    assert "connection refused" in capsys.readouterr().out
    assert distcache(cluster, "controller", "status", "--json") == 0
    replicas = json.loads(capsys.readouterr().out)["replicas"]
    assert [replica["voting"] for replica in replicas.values()] == [False, True, True]


def test_one_replica_grows_to_three_and_hands_over(make_cluster, backend):
    cluster = make_cluster(backend, controllers=1)
    cluster.start()
    shim = cluster.node("server0")
    ports = iter(free_ports(4))
    added = {f"controller{i}": Controller("127.0.0.1", next(ports), next(ports)) for i in (1, 2)}
    three = replace(cluster.fabric, controllers=cluster.fabric.controllers | added)
    cluster.client.apply(three)
    cluster.use(three)
    cluster.start(*added)
    for name in added:
        cluster.client.replace(name)
    shim.wait(lambda m: m.fabric == three)
    cluster.kill("controller0")
    cluster.client.set_cache(False)
    shim.wait(lambda m: not m.cache_enabled)


def test_a_cluster_founded_anew_overtakes_the_map_that_a_shim_has(make_cluster):
    cluster = make_cluster(controllers=1)
    cluster.start()
    shim = cluster.node("server0")
    version = cluster.client.drain("spine0").version
    shim.wait(lambda m: m.version == version)
    cluster.kill("controller0")
    cluster.wipe("controller0")
    cluster.start()
    assert shim.wait(lambda m: not m.drained).version == version + 1


def test_callers_are_held_to_their_role_their_name_and_their_fabric(make_cluster):
    cluster = make_cluster(controllers=1)
    cluster.start()
    cluster.leader()
    endpoint, ours = cluster.fabric.controllers["controller0"].endpoint, fingerprint(cluster.fabric)
    credentials = cluster.credentials(Identity("shim", "server0"))
    with Channel(endpoint, Identity("controller", "controller0"), credentials) as channel:
        with pytest.raises(Denied, match="needs role operator"):
            channel.call(DRAIN, Drain("spine0"), PATIENCE_S)
        with pytest.raises(Refused, match='serves fabric "test"'):
            channel.call(SYNC, Sync("other/0", 7), PATIENCE_S)
        channel.call(SYNC, Sync(ours, 0, report=SwitchReport(ready=False)), PATIENCE_S)
    status = cluster.client.status()
    assert (status.version, list(status.nodes), status.nodes["server0"].ready) == (
        1,
        ["server0"],
        True,
    )

    process = cluster.processes["controller0"]
    process.terminate()
    assert process.wait(PATIENCE_S) == 0
    cluster.use(replace(cluster.fabric, key_seed="f" * 32))
    refusal = subprocess.run(
        cluster.command("controller0"), capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert refusal.returncode == 1
    assert "name or key_seed is not the fabric file's" in refusal.stderr


def test_a_controller_without_etcd_says_so_and_goes_on_when_it_returns(make_cluster, etcd):
    cluster = make_cluster("etcd", controllers=1)
    cluster.start()
    cluster.client.drain("spine0")
    etcd.stop()
    try:
        with (
            ControllerClient(cluster.fabric, cluster.credentials(OPERATOR), 0.3) as hasty,
            pytest.raises(Unavailable, match=f"etcd at 127.0.0.1:{etcd.port} failed"),
        ):
            hasty.set_cache(False)
        assert cluster.health("controller0")[0] == 503
    finally:
        etcd.start()
    assert cluster.client.undrain("spine0").version == 3


def test_unchanged_heartbeats_need_no_calls_and_still_count(make_cluster, monkeypatch):
    cluster = make_cluster("paxos")
    cluster.start()
    agents, repeats, repeat = cluster.agents(), [], Repeater.repeat

    def counted(*arguments):
        repeats.append(was_repeated := repeat(*arguments))
        return was_repeated

    monkeypatch.setattr(Repeater, "repeat", counted)
    tuning = cluster.fabric.tuning
    enough = 2 * len(agents) * tuning.dead_after_s / tuning.heartbeat_s
    wait_for(lambda: sum(repeats) > enough, "repeated heartbeats")
    cluster.client.wait_applied(cluster.client.drain("spine0").version, list(agents))
    assert not cluster.client.get_map().dead

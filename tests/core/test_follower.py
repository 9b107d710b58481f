"""A follower against controllers that answer what the test tells them to."""

import threading
from contextlib import ExitStack
from dataclasses import replace

import pytest

from distcache_controller.remap import first_map
from distcache_core.controller_api import SYNC, SwitchReport, SyncReply
from distcache_core.errors import ConfigError, Error
from distcache_core.follower import MapFollower
from distcache_core.identity import Credentials, Identity
from distcache_core.map_codec import encode_map
from distcache_core.rpc import Server
from support.control_plane import PATIENCE_S, free_ports, make_fabric, wait_for


class Rig(ExitStack):
    def __init__(self, state_dir):
        super().__init__()
        self.state_dir = state_dir
        self.fabric = make_fabric(controllers=2, ports=free_ports(4), heartbeat_s=0.02)
        self.maps, self.requests = [], []
        self.leader, self.offer = "controller0", None

    def serve(self, name="controller0"):
        def sync(request, caller):
            self.requests.append((name, request))
            return SyncReply(self.leader, self.offer)

        endpoint = self.fabric.controllers[name].endpoint
        server = Server(endpoint, Credentials(Identity("controller", name), None))
        server.handle(SYNC, sync)
        return self.enter_context(server)

    def follow(self, on_map=None, fabric=None):
        credentials = Credentials(Identity("agent", "spine1"), None)
        report = SwitchReport(True, ("leaf0",), 4)
        on_map = on_map or (lambda found: self.maps.append(found.version))
        return self.enter_context(
            MapFollower(fabric or self.fabric, credentials, self.state_dir, on_map, lambda: report)
        )

    def publish(self, version, fabric=None):
        self.offer = encode_map(replace(first_map(fabric or self.fabric), version=version))

    def beats(self, count=3):
        target = len(self.requests) + count
        wait_for(lambda: len(self.requests) >= target, "heartbeats")


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


def test_older_foreign_and_malformed_maps_and_those_without_the_node_are_never_applied(rig):
    rig.serve()
    rig.publish(5)
    follower = rig.follow()
    assert follower.wait_for_map(PATIENCE_S).version == 5
    for version, fabric in [
        (4, rig.fabric),
        (9, replace(rig.fabric, name="other")),
        (9, replace(rig.fabric, key_seed="f" * 32)),
        (6, replace(make_fabric(spines=1), controllers=rig.fabric.controllers)),
    ]:
        rig.publish(version, fabric)
        rig.beats()
    rig.offer = b"noise"
    rig.beats()
    rig.publish(7)
    assert follower.wait_for_map(PATIENCE_S, 7)
    assert rig.maps == [5, 7]


def test_a_restart_comes_back_from_the_saved_map_and_does_not_go_below_it(rig):
    server = rig.serve()
    rig.publish(5)
    follower = rig.follow()
    follower.wait_for_map(PATIENCE_S)
    follower.stop()
    server.stop()
    follower = rig.follow()
    assert follower.wait_for_map(PATIENCE_S).version == 5
    wait_for(lambda: "cannot be reached" in follower.problem)
    rig.publish(4)
    rig.serve()
    rig.beats()
    assert rig.maps == [5, 5]

    follower.stop()
    with pytest.raises(ConfigError, match="map is the map of another fabric"):
        rig.follow(fabric=replace(rig.fabric, key_seed="f" * 32))
    (rig.state_dir / "map").write_bytes(b"")
    with pytest.raises(ConfigError, match=r"map is damaged.*Remove it"):
        rig.follow()


def test_heartbeats_go_on_while_a_map_is_applied_and_a_failed_apply_is_tried_again(rig):
    entered, release, calls = threading.Event(), threading.Event(), []

    def slow(found):
        calls.append(found.version)
        entered.set()
        release.wait(PATIENCE_S)
        if len(calls) == 1:
            raise Error("the driver is down")

    rig.serve()
    rig.publish(1)
    follower = rig.follow(slow)
    assert entered.wait(PATIENCE_S)
    rig.beats()
    request = rig.requests[-1][1]
    assert (request.version, request.applied_version) == (1, 0)
    assert request.report == SwitchReport(True, ("leaf0",), 4)
    release.set()
    assert follower.wait_for_map(PATIENCE_S)
    assert calls == [1, 1]


def test_it_goes_to_the_leader_and_to_another_replica_when_the_leader_is_out_of_reach(rig):
    def settles_on(name):
        wait_for(lambda: [asked for asked, _ in rig.requests[-5:]] == [name] * 5, name)

    servers = {name: rig.serve(name) for name in rig.fabric.controllers}
    rig.follow()
    settles_on("controller0")
    rig.leader = "controller1"
    settles_on("controller1")
    servers["controller1"].stop()
    settles_on("controller0")

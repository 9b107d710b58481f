"""`released/` has state files as the first release wrote them. They must open for ever."""

import base64
from pathlib import Path
from random import Random

from distcache_controller.paxos.disk import AcceptorFile
from distcache_core.controller_api import Undrain
from distcache_core.fabric_map import divide_tokens
from distcache_core.follower import MapFollower
from distcache_core.identity import Credentials, Identity
from support.control_plane import make_fabric
from support.simulated_controllers import Controllers

FABRIC = make_fabric(controllers=1)


def unpack(name, directory):
    text = (Path(__file__).parent / "released" / f"{name}-1.base64").read_bytes()
    (directory / name).write_bytes(base64.decodebytes(text))


def test_a_daemon_starts_from_a_saved_map_of_format_1(tmp_path):
    unpack("map", tmp_path)
    credentials = Credentials(Identity("shim", "server0"), None)
    # It is never started, so it calls nobody.
    saved = MapFollower(FABRIC, credentials, tmp_path, print)._saved
    assert (saved.version, saved.drained, saved.fabric) == (2, ("spine0",), FABRIC)
    assert (saved.ranges, saved.moves, saved.planned) == (divide_tokens(FABRIC), (), ())


def test_a_controller_goes_on_from_acceptor_state_of_format_1(tmp_path):
    unpack("acceptor", tmp_path)
    world = Controllers(FABRIC)
    world.start("controller0", state=AcceptorFile(tmp_path, "controller0").load(Random(0)))
    outcome = world.command(Undrain("spine0"))
    assert (outcome.version, outcome.sentences) == (3, ("spine0 is no longer drained.",))

"""The linearizability checker on a live lab, with real kills and cuts."""

import json
import time
from collections import Counter
from dataclasses import replace

import pytest

from distcache_core.fabric_file import dump_fabric
from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder
from end_to_end.shapes import ShapeRecorder
from support.lab import distcache, eventually
from support.proxy import running_proxy

# What is done, to whom, and whether every key can still be reached meanwhile.
FAULTS = {
    "spine killed": ("kill", ["spine0"], True),
    "spine cut from the servers": ("cut", ["spine1:leaf0", "spine1:leaf1"], True),
    "agents killed": ("kill", ["agent-spine0", "agent-leaf0", "agent-edge0"], True),
    "controller majority cut off": ("cut", ["controller0", "controller1"], True),
    "storage leaf rebooted": ("kill", ["leaf1"], False),
    "client leaf replaced": ("kill", ["edge0"], False),
    "shims killed": ("kill", ["server0", "server3"], False),
    "stores restarted": ("kill", ["store1", "store2"], False),
}
UNDO = {"kill": "start", "cut": "heal"}


@pytest.fixture(scope="module")
def proxy(module_lab, tmp_path_factory):
    with running_proxy(tmp_path_factory.mktemp("proxy"), lab=module_lab) as started:
        yield started


def switches_answer(recorder, hits=300):
    before = recorder.client.stats()["switch_hits"]
    eventually(lambda: recorder.client.stats()["switch_hits"] >= before + hits)


def keys_for(name):
    return [f"{name}:{number}".encode() for number in range(16)]


def switches_answer_a_third_of(given, recorder, wire, reads=1500):
    """Returns the ways by which they do, in the next so many reads.

    Hits are counted for all reads together, so each other read is taken to have been one.
    """

    def hits():
        by_client = recorder.client.stats()["switch_hits"]
        return Counter(client=by_client, proxy=wire.figure("switch_hits"))

    first, before = len(recorder.reads), hits()
    eventually(lambda: len(recorder.reads) >= first + reads)
    new, counts = hits() - before, Counter(recorder.reads[first:])
    totals = Counter(way for way, _ in counts.elements())
    return {
        way
        for way, total in totals.items()
        if new[way] - (total - counts[way, given]) > counts[way, given] / 3 > 50
    }


@pytest.mark.parametrize(("given", "hash_share"), [("long", 0.15), ("hash", 0.85)])
def test_views_are_linearizable_while_values_change_shape(lab, proxy, given, hash_share):
    shares = {"write_share": 0.02, "long_share": 0.85, "hash_share": hash_share}
    with (
        proxy.connect() as wire,
        ShapeRecorder(keys_for(given)[:6], threads=2, proxy=proxy, **shares) as recorder,
    ):
        ways = {"client", "proxy"}
        eventually(lambda: switches_answer_a_third_of(given, recorder, wire) == ways)
        recorder.changes.clear()
        eventually(lambda: recorder.changes >= Counter(retyped=2, grown=2, shrunk=2))
    assert not (violation := find_violation(recorder.history)), str(violation)
    assert not recorder.failures


@pytest.mark.parametrize("name", FAULTS)
def test_history_is_linearizable_and_service_returns(lab, proxy, name):
    check_fault(lab, name, ShapeRecorder(keys_for(name), threads=6, proxy=proxy))


def check_fault(lab, name, recorder):
    verb, nodes, stays_reachable = FAULTS[name]
    with recorder:
        switches_answer(recorder)
        for node in nodes:
            getattr(lab, verb)(node)
        time.sleep(2 * lab.fabric.tuning.lease_s)
        if stays_reachable:
            switches_answer(recorder)
        for node in nodes:
            getattr(lab, UNDO[verb])(node)
        lab.wait_until_healthy()
        switches_answer(recorder, hits=1000)
    assert not (violation := find_violation(recorder.history)), str(violation)
    assert not (stays_reachable and recorder.failures)


def test_spine_is_drained_removed_and_added_under_load(lab, proxy, tmp_path):
    switches = {name: switch for name, switch in lab.fabric.switches.items() if name != "spine1"}
    for name, switch in switches.items():
        ports = {peer: port for peer, port in switch.ports.items() if peer != "spine1"}
        switches[name] = replace(switch, ports=ports)
    links = tuple(
        link for link in lab.fabric.links if "spine1" not in (link.a.switch, link.b.switch)
    )
    (tmp_path / "less.yml").write_text(
        dump_fabric(replace(lab.fabric, switches=switches, links=links))
    )

    def operate(*arguments):
        result = distcache(*arguments, "--json", lab=lab)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    with ShapeRecorder(keys_for("spines"), proxy=proxy) as recorder:
        switches_answer(recorder)
        operate("drain", "spine1")
        operate("apply", "--yes", tmp_path / "less.yml")
        assert "spine1" not in operate("status")["switches"]
        switches_answer(recorder)
        operate("apply", "--yes", lab.directory.fabric_file)
        before = operate("status")["switches"]["spine1"]["hits"]
        eventually(lambda: operate("status")["switches"]["spine1"]["hits"] > before)
    assert not (violation := find_violation(recorder.history)), str(violation)
    assert not recorder.failures


def test_with_every_controller_down_restarted_daemons_come_back_and_new_keys_are_cached(lab):
    for node in (*lab.fabric.controllers, "leaf0", "server0", "agent-edge0"):
        lab.kill(node)
    for node in ("leaf0", "server0", "agent-edge0"):
        lab.start(node)
    lab.wait_until_healthy()
    with Recorder(keys_for("no controllers")) as recorder:
        switches_answer(recorder, hits=2000)
    assert not (violation := find_violation(recorder.history)), str(violation)
    assert not recorder.failures

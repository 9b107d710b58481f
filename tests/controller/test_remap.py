from dataclasses import replace
from hashlib import sha256

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcache_controller.changes import plan
from distcache_controller.remap import first_map, number_switches
from distcache_controller.ring import Spine, assign
from distcache_core.controller_api import Apply, Drain, Undrain
from distcache_core.fabric import Etcd, Store
from distcache_core.keys import PARTITIONS
from distcache_core.rpc import Refused
from support.control_plane import link, make_fabric

FABRIC = make_fabric(spines=3)
MAP = first_map(FABRIC)


def spines(weights):
    return [Spine(f"spine{i}", i + 1, weight) for i, weight in enumerate(weights)]


def with_server(**changes):
    changed = replace(FABRIC.servers["server0"], **changes)
    return replace(FABRIC, servers=FABRIC.servers | {"server0": changed})


def with_switch(name, **changes):
    changed = replace(FABRIC.switches[name], **changes)
    return replace(FABRIC, switches=FABRIC.switches | {name: changed})


@pytest.mark.parametrize("weights", [[1, 1], [1] * 8, [1, 2, 4], [0.001, 0.003], [500, 100, 100]])
def test_shares_follow_weights(weights):
    partitions = assign(spines(weights))
    for spine in spines(weights):
        fair = PARTITIONS * spine.weight / sum(weights)
        assert partitions.count(spine.id) == pytest.approx(fair, rel=0.15)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(0.1, 10), min_size=2, max_size=8), st.floats(0.1, 10))
def test_only_the_partitions_of_the_spine_that_changes_move(weights, new_weight):
    first, *rest = spines(weights)
    before = assign([first, *rest])
    for after in (assign(rest), assign([*rest, replace(first, weight=new_weight)])):
        assert all(a == b or first.id in (a, b) for a, b in zip(before, after, strict=True))


def test_a_failed_spines_partitions_spread_over_all_the_others():
    first, *rest = spines([1] * 8)
    pairs = zip(assign([first, *rest]), assign(rest), strict=True)
    heirs = [new for old, new in pairs if old == first.id]
    assert all(heirs.count(spine.id) > len(heirs) / 14 for spine in rest)


def test_the_ring_is_the_same_in_every_release_or_an_upgrade_would_move_keys():
    assert sha256(assign(spines([1, 1, 2]))).hexdigest()[:16] == "74b229623da08b15"


def test_with_no_spine_in_service_no_partition_has_an_owner():
    assert first_map(make_fabric(spines=0, racks=1)).partitions == bytes(PARTITIONS)
    single = first_map(make_fabric(spines=1))
    with pytest.raises(Refused, match="last spine in service"):
        plan(single, Drain("spine0"))
    assert plan(single, Drain("spine0", force=True))[0].partitions == bytes(PARTITIONS)


def test_ids_are_kept_and_a_gap_is_filled_only_when_the_numbers_run_out():
    ids = number_switches(FABRIC, {"spine1": 7, "leaf1": 255})
    assert ids == {"spine0": 8, "spine1": 7, "spine2": 9, "leaf0": 1, "leaf1": 255, "edge0": 1}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (Drain("leaf0"), "is a storage leaf, and only spines"),
        (Undrain("spnie1"), 'Did you mean "spine1"'),
        (Apply(replace(FABRIC, name="other")), 'running fabric is "test"'),
        (Apply(replace(FABRIC, key_seed="f" * 32)), "key_seed cannot change"),
        (Apply(with_server(weight=0.0)), "not a positive number"),
        (Apply(with_server(store=Store(port=6380))), "cannot move to another store"),
        (Apply(with_server(host="127.0.9.9")), "cannot move to another store"),
        (Apply(make_fabric(spines=3, lease_s=1.0)), "lease_s cannot change"),
        (Apply(replace(FABRIC, etcd=Etcd(("http://127.0.0.1:1",)))), "between Paxos and etcd"),
        (Apply(with_switch("edge0", role="spine")), "cannot change its role"),
        (Apply(with_server(rack="nowhere")), 'unknown rack "nowhere"'),
        (Apply(with_switch("spine0", weight=0.0)), "not a positive number"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_with_its_cause(command, cause):
    with pytest.raises(Refused, match=cause):
        plan(MAP, command)


def test_a_preview_names_each_difference():
    new = with_switch("spine0", weight=2.0)
    new = replace(
        new,
        servers=with_server(store=Store(username="cache")).servers,
        links=new.links[1:],
        tuning=replace(new.tuning, grace_s=5.0),
    )
    changed, sentences = plan(replace(MAP, broken_links=(link("leaf0", "spine0"),)), Apply(new))
    assert sentences == [
        "Switch spine0: weight changes from 1.0 to 2.0.",
        "Server server0: store username changes from None to cache.",
        "The link from leaf0:spine0 to spine0:leaf0 is removed.",
        "Tuning: grace_s changes from 30.0 to 5.0.",
    ]
    assert (changed.ranges, changed.broken_links) == (MAP.ranges, ())
    assert changed.partitions.count(1) > MAP.partitions.count(1)
    assert plan(MAP, Apply(make_fabric(spines=3))) == (MAP, [])

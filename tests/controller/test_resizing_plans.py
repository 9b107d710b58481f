"""Which tokens an applied fabric moves, and what is refused."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from distcache_agent.entries import token_prefixes
from distcache_controller import tokens
from distcache_controller.changes import plan
from distcache_controller.remap import first_map
from distcache_core.controller_api import Apply
from distcache_core.fabric import Port, Store
from distcache_core.fabric_file import dump_fabric, parse_fabric
from distcache_core.fabric_file.limits import OWNER_PREFIXES
from distcache_core.fabric_map import Move, TokenRange
from distcache_core.keys import TOKENS
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.rpc import Refused
from support import control_plane

make_fabric = partial(control_plane.make_fabric, edge_first=True)
FOUR = make_fabric(racks=4)


def changed(fabric, name, **changes):
    return replace(
        fabric, servers=fabric.servers | {name: replace(fabric.servers[name], **changes)}
    )


def applied(current, fabric, lost=()):
    new = plan(current, Apply(fabric, lost=lost))[0]
    assert decode_map(encode_map(new)) == new
    return replace(new, version=new.version + 1)


def goal(current):
    return replace(current, ranges=tokens.after(current.ranges, current.planned))


def shares(current):
    return [round(count / TOKENS, 3) for count in goal(current).token_counts().values()]


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_one_server_more_or_fewer_moves_only_its_own_share(count):
    small, large = make_fabric(racks=count), make_fabric(racks=count + 1)
    for old, new in ((small, large), (large, small)):
        result = applied(first_map(old), new)
        assert abs(tokens.tokens_moving(result) - TOKENS / (count + 1)) <= 1
        counts = [goal(result).token_counts()[name] for name in new.servers]
        assert max(counts) - min(counts) <= 2


def test_a_slice_is_cut_next_to_its_target():
    result = applied(first_map(make_fabric()), changed(make_fabric(), "server0", weight=3.0))
    assert result.planned == (Move(32768, 49151, "server1", "server0"),)


def test_the_proportions_that_rebalancing_found_are_kept():
    two = first_map(make_fabric())
    uneven = replace(two, ranges=tokens.after(two.ranges, [Move(0, 16383, "server0", "server1")]))
    assert shares(applied(uneven, make_fabric(racks=3))) == [0.167, 0.5, 0.333]
    assert shares(applied(uneven, changed(two.fabric, "server0", weight=3.0))) == [0.5, 0.5]
    for same in (make_fabric(spines=3), changed(make_fabric(racks=3), "server2", spare=True)):
        result = applied(uneven, same)
        assert (result.fabric, result.ranges, result.planned) == (same, uneven.ranges, ())


def test_a_new_spare_is_emptied_and_one_that_was_taken_keeps_its_tokens():
    with_spare = changed(FOUR, "server3", spare=True)
    assert shares(applied(first_map(FOUR), with_spare)) == [0.333, 0.333, 0.333, 0]
    assert shares(applied(first_map(with_spare), FOUR)) == [0.25] * 4
    taken = replace(first_map(FOUR), fabric=with_spare)
    assert shares(applied(taken, changed(with_spare, "server0", weight=2.0))) == [0.4, *[0.2] * 3]
    assert applied(first_map(with_spare), make_fabric(racks=3)).next_fabric is None


def test_the_fabric_in_which_a_rack_leaves_is_a_valid_one():
    result = applied(first_map(FOUR), smaller := make_fabric(racks=3))
    assert result.next_fabric == smaller
    assert parse_fabric(dump_fabric(result.fabric)) == result.fabric
    assert (set(result.fabric.links), result.fabric.racks) == (set(FOUR.links), FOUR.racks)


def successor(**changes):
    """server3 is replaced by server9, on another port of its leaf."""
    leaf = FOUR.switches["leaf3"]
    leaf = replace(leaf, ports=leaf.ports | {"other": Port(40)})
    own = {"host": "127.0.4.9", "port": "other", "address": "10.0.4.9", "mac": "02:00:00:00:04:09"}
    servers = dict(FOUR.servers)
    servers["server9"] = replace(servers.pop("server3"), **own | changes)
    return replace(FOUR, servers=servers, switches=FOUR.switches | {"leaf3": leaf})


def test_a_replacement_takes_over_from_the_server_that_it_replaces_and_from_no_other():
    assert applied(first_map(FOUR), successor()).planned == (
        Move(49152, 65535, "server3", "server9"),
    )


@pytest.mark.parametrize(
    ("changes", "thing"),
    [
        ({"address": "10.0.4.4"}, "the address 10.0.4.4"),
        ({"mac": "02:00:00:00:04:03"}, "the MAC address"),
        ({"port": "host"}, "the port leaf3:host"),
        ({"host": "127.0.4.4"}, "the store at 127.0.4.4:6379"),
        ({"host": "127.0.4.4", "store": Store(port=6380)}, "the control port"),
    ],
)
def test_what_a_leaving_server_uses_is_free_only_once_it_is_lost(changes, thing):
    with pytest.raises(Refused, match=f"server3 needs {thing}.* gives that to server9"):
        applied(first_map(FOUR), successor(**changes))
    result = applied(first_map(FOUR), successor(**changes), lost=("server3",))
    # Nothing is known yet of the newcomer's store, so another server stands in.
    assert [(m.source, m.target) for m in result.moves] == [("", "server0")]
    assert result.planned == (Move(49152, 65535, "server0", "server9"),)


def test_a_spines_port_to_a_leaving_rack_is_not_given_away():
    with pytest.raises(Refused, match="leaf3 needs dev_port 3 of spine0"):
        applied(first_map(control_plane.make_fabric(racks=4)), control_plane.make_fabric(racks=3))


def test_a_rack_cannot_leave_together_with_the_last_spine():
    with pytest.raises(Refused, match="No spine would reach leaf1"):
        applied(first_map(make_fabric()), make_fabric(spines=0, racks=1))


def test_ranges_in_too_many_pieces_are_cut_anew():
    ranges = tuple(TokenRange(t, t + 3, f"server{t // 4 % 2}") for t in range(0, 30400, 4))
    ranges += (TokenRange(30400, TOKENS - 1, "server2"),)
    tiny = changed(FOUR, "server3", weight=0.01)
    result = applied(replace(first_map(make_fabric(racks=3)), ranges=ranges), tiny)
    assert len(goal(result).ranges) == 4
    assert tokens.prefixes_on_the_way(ranges, result.planned) <= OWNER_PREFIXES


@pytest.mark.parametrize("seed", range(8))
def test_any_run_of_changes_leaves_sound_maps_that_fit_the_bound(seed):
    random, full = Random(seed), make_fabric(racks=6)
    current = first_map(full)
    for _ in range(12):
        names = random.sample(sorted(full.servers), random.randint(2, 6))
        fabric = replace(full, servers={name: full.servers[name] for name in sorted(names)})
        fabric = changed(fabric, names[0], weight=random.choice([1, 0.01, 2.5]))
        fabric = changed(fabric, names[1], spare=random.random() < 0.3)
        gone = sorted(current.fabric.servers.keys() - names)
        holders = {part.server for part in current.ranges}
        lost = tuple(n for n in gone[:1] if random.random() < 0.4 and holders - {n})
        current = applied(current, fabric, lost)
        assert applied(current, fabric, lost) == replace(current, version=current.version + 1)
        assert {part.server for part in goal(current).ranges} <= set(names)
        bound, seen = tokens.prefixes_on_the_way(current.ranges, current.planned), set()
        for _ in range(5):
            some = [move for move in current.planned if random.random() < 0.5]
            ranges = tokens.after(current.ranges, some)
            seen |= {prefix for part in ranges for prefix in token_prefixes(part.first, part.last)}
        assert len(seen) <= bound
        rest = tuple(move for move in current.planned if move not in some[:1])
        current = tokens.begin(replace(current, moves=(), planned=rest), some[:1], current.version)

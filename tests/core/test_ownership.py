"""Which of two maps has the newer ownership."""

from dataclasses import replace
from itertools import combinations
from random import Random

import pytest

from distcache_controller.remap import first_map
from distcache_core import ownership
from distcache_core.keys import TOKENS
from distcache_core.map_codec import decode_map, encode_map
from distcache_core.ownership import claim_of, compare, is_ahead
from support.control_plane import make_fabric
from support.lost_histories import BLOCK, aged, as_released, begun, follow, moved
from support.simulated_controllers import seeds

FIRST = first_map(make_fabric(racks=4), "first")
ON_0, ON_1, ON_2, ON_3 = range(0, TOKENS, TOKENS // 4)


def one_history(random):
    """Moves that overlap in time, come back and are lost, under leaders of both releases."""
    history = [FIRST]
    for _ in range(25):
        last, first = history[-1], random.choice([ON_0, ON_0 + BLOCK, ON_1, ON_2])
        target = random.choice(sorted(last.fabric.servers.keys() - {last.owner_of(first, first)}))
        if random.random() < 0.3:
            new = aged(last, random.randint(1, 3))
        elif going := [move for move in last.moves if move.first == first]:
            new = follow(last, moves=tuple(move for move in last.moves if move not in going))
        else:
            new = begun(last, first, target, lost=random.random() < 0.2)
        history.append(as_released(new) if random.random() < 0.15 else new)
    return [as_released(found) if random.random() < 0.15 else found for found in history]


def test_within_one_history_the_later_map_is_ahead_unless_the_ownership_is_equal():
    for seed in seeds(25, share=0.1):
        for earlier, later in combinations(one_history(Random(seed)), 2):
            equal = (earlier.ranges, earlier.moves) == (later.ranges, later.moves)
            assert (is_ahead(later, earlier), is_ahead(earlier, later)) == (not equal, False), seed


@pytest.mark.parametrize("written", [lambda found: found, as_released])
def test_a_higher_version_does_not_make_up_for_a_missing_move(written):
    old = moved(FIRST, ON_0, "server1")
    true, stale = written(moved(old, ON_1, "server2")), aged(written(old))
    assert stale.version > true.version
    assert (compare(true, stale), compare(stale, true)) == ("ahead", "behind")


def test_histories_with_a_move_each_have_diverged():
    true, other = moved(FIRST, ON_0, "server1"), moved(aged(FIRST), ON_2, "server3")
    assert compare(true, other) == compare(other, true) == "diverged"
    assert is_ahead(true, other) and is_ahead(other, true)


def test_a_move_that_both_histories_have_ended_is_no_divergence():
    going = begun(FIRST, ON_0, "server1")
    true, stale = moved(follow(going, moves=()), ON_0, "server2"), follow(aged(going), moves=())
    assert is_ahead(true, stale) and not is_ahead(stale, true)


def test_an_heir_that_had_no_say_is_not_overruled():
    true = moved(FIRST, ON_0, "server1")
    unheard = begun(aged(FIRST), ON_0 + BLOCK, "server1", lost=True, silent={"server1"})
    assert is_ahead(true, unheard)
    assert not is_ahead(true, begun(aged(FIRST), ON_0 + BLOCK, "server1", lost=True))
    assert is_ahead(ended := follow(unheard, moves=()), unheard) and not is_ahead(unheard, ended)


def test_first_maps_from_different_files_have_diverged_until_one_has_moves():
    other = first_map(make_fabric(racks=3), "other")
    assert compare(FIRST, other) == "diverged"
    assert compare(moved(FIRST, ON_0, "server1"), other) == "ahead"


def test_a_dropped_stamp_makes_no_old_map_look_new(monkeypatch):
    monkeypatch.setattr(ownership, "MAX_STAMPS", 2)
    old = moved(FIRST, ON_0, "server1")
    new = moved(moved(old, ON_1, "server0"), ON_2, "server3")
    assert new.moved_at.keys() == {ownership.UNLISTED, "server2", "server3"}
    assert compare(new, old) == "ahead"


def test_the_digest_survives_the_wire_and_changes_only_with_ownership():
    going = begun(FIRST, ON_0, "server1")
    assert claim_of(decode_map(encode_map(going))) == claim_of(going)
    assert claim_of(replace(aged(going), drained=("spine0",))).digest == claim_of(going).digest
    assert len({claim_of(found).digest for found in (FIRST, going, follow(going, moves=()))}) == 3

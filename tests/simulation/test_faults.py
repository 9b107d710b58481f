"""Every key stays linearizable under every fault, and service returns by itself.

DISTCACHE_SEEDS=N runs more seeds; DISTCACHE_SEED=S runs one, to look into a failure.
DISTCACHE_FIRST_SEED=S goes on with a long run that was cut short.
"""

import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pytest

from distcache_core.views import MAX_PARTS
from distcache_core.wire import Layer, Op
from simulation.faults import FAULTS
from simulation.run import simulate, summarise

SEEDS = int(os.environ.get("DISTCACHE_SEEDS", "200"))
SEEDS_PER_FAULT, MOST_SEEDS_PER_FAULT = 3, 150

# Only the proxy asks for the layout, and only moves and replicas make shims pass requests on.
# Only the loops in C make bundles and ask for pieces.
_OTHERS = Op.LAYOUT, Op.FORWARD, Op.BUNDLE, Op.BUNDLED, Op.PIECE, Op.ANSWER_PIECE
_PACKETS = [*(op for op in Op if op not in _OTHERS), "control"]
_MOVED = ["keys_moved_in", "held_for_moves", "passed_to_owners"]
# A view's command or its version of RESP, and whether its answer is in parts.
_LONG_VALUE = "view", b"GET", True
_COMMANDS = [("view", b"EXISTS", False), *product(["view"], (b"HGET", b"HGETALL"), (False, True))]
_COMMANDS += product(["reply_in_resp"], (2, 3), (False, True))
# What must have happened for a fault's test to mean anything.
EVIDENCE = {
    **{
        mishap: [(mishap, kind) for kind in _PACKETS]
        for mishap in ("loss", "duplication", "reordering", "long_delay")
    },
    "slots_change_hands": ["evicted", ("long_delay", Op.FILL_LOW), ("long_delay", Op.LEASE)],
    "shim_killed": ["shim_killed"],
    "store_restarted": ["store_restarted"],
    "store_evicts": ["store_evicted"],
    "write_behind_the_shim": ["written_behind"],
    "keys_expire": ["expired"],
    "agent_killed": ["taken_over"],
    "switch_rebooted": ["rebooted"],
    "client_leaf_replaced": ["replaced"],
    "spine_cut_from_servers": ["cut"],
    "link_cut": ["cut"],
    "controller_minority_cut_off": ["isolated"],
    "controller_majority_cut_off": ["isolated"],
    "controllers_killed": ["controller_killed"],
    "spine_drained": ["drained"],
    "version_wrap": ["versions_aged"],
    "timestamp_wrap": ["after_wrap"],
    "servers_change": _MOVED,
    "source_killed_in_a_move": [*_MOVED, ("source", "killed")],
    "target_killed_in_a_move": [*_MOVED, ("target", "killed")],
    "controllers_killed_in_a_move": [*_MOVED, "controller_killed"],
    "store_restarted_in_a_move": [*_MOVED, "store_restarted"],
    "store_rolls_back": [*_MOVED, "rolled_back", "writes_lost", "leftovers_purged"],
    "store_rolls_back_in_a_move": [
        *(*_MOVED, "writes_lost", "moves_reopened"),
        *(("source", "rolled_back"), ("target", "rolled_back")),
    ],
    "tokens_return_to_a_store_that_goes_back": [*_MOVED, "returned", "leftovers_purged"],
    "invalidations_lost": ["update_withheld"],
    "store_fills_up": ["write_refused"],
    "target_fills_up_in_a_move": [*_MOVED, "taken_back", "overruled"],
    "store_goes_slow": [*_MOVED, "paused", "large_key_staged"],
    "store_is_demoted": [*_MOVED, "write_refused", "rolled_back"],
    "one_side_hears_late_of_a_move": [*_MOVED, "introduced"],
    "values_outgrow_the_switches": ["replica_reads", "replica_misses"],
    "parts_straggle": [_LONG_VALUE, ("view_parts", MAX_PARTS), "marks_differed"],
    "values_change_shape": [
        *(_LONG_VALUE, *_COMMANDS, "copies_outgrown"),
        *(("wrong_type", "string"), ("wrong_type", "hash")),
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_survives(fault):
    """Runs a few seeds, and more until all that the fault is about has happened."""
    seen = Counter()
    wanted = [*EVIDENCE[fault], ("answered", Layer.SPINE), ("answered", Layer.LEAF)]
    wanted.append("view_answered")
    for seed in range(MOST_SEEDS_PER_FAULT):
        verdict = simulate(seed, [fault])
        assert not verdict.violation, f"seed {seed}: {verdict.violation}"
        assert verdict.recovered, f"seed {seed}: service did not return"
        seen += verdict.seen
        if seed + 1 >= SEEDS_PER_FAULT and all(seen[event] for event in wanted):
            return
    pytest.fail(f"never happened: {[event for event in wanted if not seen[event]]}")


@pytest.mark.timeout(180 + 2 * SEEDS)
def test_survives_several_faults_at_once():
    only = os.environ.get("DISTCACHE_SEED")
    seeds = [int(only)] if only else range(int(os.environ.get("DISTCACHE_FIRST_SEED", 0)), SEEDS)
    failures = []
    # Not forked: other tests may have left gRPC's threads in this process.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for done, failure in enumerate(pool.map(summarise, seeds, chunksize=5), 1):
            failures += filter(None, [failure])
            if failure or done % 500 == 0:
                print(failure or f"{done} seeds done, {len(failures)} failed", flush=True)
    assert not failures, "\n".join(failures[:5])


def test_a_seed_gives_the_same_history_every_time():
    assert simulate(7).history == simulate(7).history
    assert simulate(7).history != simulate(8).history

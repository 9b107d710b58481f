"""Many balancers together. Imbalance is judged by the true rates, which they never see."""

from dataclasses import replace

import numpy as np
import pytest

from balance.fleet import Fleet, even, first_map, ranges_of, zipf
from distcache_core.fabric_map import Move, aligned_blocks


def fleet_of(rates, seed=0, loss=0.0, **fabric):
    return Fleet(first_map(**fabric), rates, seed, loss, tick_s=2.0)


def lopsided(rate, imbalance):
    """The first of 8 equal ranges has so many times its share."""
    rates = even(rate) * (8 - imbalance) / 7
    rates[:8192] = even(rate)[0] * imbalance
    return rates


@pytest.mark.parametrize(
    ("keys", "rate", "replicate_above", "period_s"),
    [(10_000, 2000, 0, 5.0), (100_000, 5000, 100, 2.0), (1_000_000, 3000, 0, 3.0)],
)
def test_zipf_load_is_evened_out_and_then_left_alone(keys, rate, replicate_above, period_s):
    rates = zipf(0, rate, keys, replicate_above=replicate_above)
    fleet = fleet_of(rates, rebalance_period_s=period_s)
    assert fleet.imbalance() > 1.2
    assert 1 <= fleet.run(50) <= 2
    assert fleet.imbalance() <= 1.1
    assert fleet.run(50 * period_s) == 0
    assert "no move is needed" in fleet.sentences()


def test_load_just_under_the_limit_never_moves():
    assert fleet_of(lopsided(1500, 1.08), rebalance_period_s=2.0).run(400) == 0


def test_boundaries_follow_the_hot_set_and_ranges_stay_whole_and_aligned():
    fleet = fleet_of(even(3000))
    assert fleet.run(40) == 0
    for seed in range(4):
        fleet.offer(zipf(seed, 3000))
        assert fleet.imbalance() > 1.2
        assert fleet.run(60) == 1
        assert fleet.imbalance() <= 1.1
        assert len(fleet.map.ranges) <= 9
    assert sum(len(list(aligned_blocks(r.first, r.last))) for r in fleet.map.ranges) <= 6 * 8


def test_key_heavier_than_a_share_is_left_alone_on_its_server():
    rates = even(2000)
    rates[30_000] += 1000
    fleet = fleet_of(rates)
    assert fleet.run(40) == 1
    assert max(fleet.loads().values()) < 1010
    assert fleet.run(160) == 0
    assert "no other boundaries are clearly better" in fleet.sentences()


def test_low_rate_is_judged_over_many_periods():
    fleet = fleet_of(lopsided(160, 1.6))
    assert fleet.run(100) == 0
    assert fleet.run(100) == 1
    assert fleet.imbalance() <= 1.1


def test_idle_fleet_never_moves():
    fleet = Fleet(first_map(rebalance_period_s=600.0), lopsided(8, 3), tick_s=300.0)
    assert fleet.run(30_000) == 0
    assert "Too little load" in fleet.sentences()


def test_traffic_that_starts_and_stops_is_not_taken_for_imbalance():
    fleet = fleet_of(even(0))
    for number, rate in enumerate((0, 4000, 0, 8000, 500, 4000, 0)):
        fleet.offer(even(rate))
        fleet.restart(f"server{number}")
        assert fleet.run(18) == 0


def test_bursts_on_one_server_after_another_cause_no_move():
    fleet = fleet_of(even(3000))
    for number in range(40):
        fleet.offer(np.roll(lopsided(3000, 2), 8192 * (number % 8)))
        assert fleet.run(2) == 0


def test_loads_end_in_proportion_to_the_weights():
    fleet = fleet_of(zipf(2, 4000), weights=(3, 0.25, 1, 2, 0.5))
    assert fleet.imbalance() > 1.2
    fleet.run(80)
    assert fleet.imbalance() <= 1.1 and len(fleet.active) == 8
    assert fleet.run(80) == 0


def test_scattered_ranges_are_gathered_when_boundaries_move_anyway():
    fleet = fleet_of(even(3000))
    fleet.publish(ranges=ranges_of(np.arange(65536) // 2048 % 8, fleet.names))
    assert fleet.run(30) == 0
    fleet.offer(zipf(1, 3000))
    fleet.run(100)
    assert fleet.imbalance() <= 1.1 and len(fleet.map.ranges) < 32


def test_random_localities_even_out_a_larger_fleet():
    fleet = fleet_of(zipf(1, 6000, replicate_above=30), servers=24, locality_size=6)
    assert fleet.imbalance() > 1.3
    fleet.run(140)
    assert fleet.imbalance() <= 1.12 and len(fleet.map.ranges) <= 25
    assert len({len(proposal.servers) for _, proposal in fleet.taken}) > 1
    assert fleet.run(60) == 0


def test_no_locality_has_more_than_64_servers():
    rates = even(14_000)
    rates[:2000] *= 4
    fleet = fleet_of(rates, seed=1, servers=70, locality_size=64, max_imbalance=1.2)
    fleet.run(24)
    assert max(len(proposal.servers) for _, proposal in fleet.taken) == 64


@pytest.mark.parametrize("seed", range(2))
def test_lost_late_and_repeated_calls_and_restarts_only_delay_it(seed):
    fleet = fleet_of(zipf(seed, 2000), seed, loss=0.15)
    for _ in range(5):
        fleet.run(14)
        fleet.restart(fleet.random.choice(fleet.names))
    fleet.run(100)
    assert fleet.imbalance() <= 1.1 and len(fleet.map.ranges) <= 9
    for _ in range(3):
        fleet.restart(fleet.random.choice(fleet.names))
        assert fleet.run(40) == 0
    assert any(node.balancer.events["rebalance_failed_calls"] for node in fleet.nodes.values())


def test_silent_servers_keep_their_tokens_and_the_rest_go_on():
    fleet = fleet_of(lopsided(3000, 2))
    fleet.down = {"server3", "server5"}
    kept = [part for part in fleet.map.ranges if part.server in ("server3", "server4", "server5")]
    assert fleet.run(60) == 1
    assert set(kept) <= set(fleet.map.ranges)
    assert max(fleet.loads().values()) < 1.2 * 3000 / 8


def test_nothing_is_proposed_while_a_member_has_a_move_ahead():
    fleet = fleet_of(lopsided(3000, 2))
    fleet.takes_proposals = False
    fleet.run(30)
    assert any(node.balancer.proposal for node in fleet.nodes.values())
    fleet.publish(planned=(Move(60_000, 60_001, "server7", "server6"),))
    for _ in range(15):
        fleet.run(2)
        assert not any(node.balancer.proposal for node in fleet.nodes.values())
    assert "Waiting for the keys of server6" in fleet.sentences()


def test_proposal_that_the_controller_ignores_is_withdrawn():
    fleet = fleet_of(lopsided(3000, 2))
    fleet.takes_proposals = False
    fleet.run(30)
    fleet.offer(even(3000))
    fleet.run(40)
    assert not any(node.balancer.proposal for node in fleet.nodes.values())
    assert any(node.balancer.events["rebalance_expired"] for node in fleet.nodes.values())


def test_nothing_is_asked_until_rebalancing_is_turned_on():
    fleet = fleet_of(lopsided(3000, 2), rebalance=False)
    assert fleet.run(30) == 0
    assert not any(node.balancer.events for node in fleet.nodes.values())
    fleet.publish(fabric=first_map().fabric)
    assert fleet.run(30) == 1


def test_spares_are_taken_under_load_and_given_back_after_it():
    fleet = fleet_of(zipf(0, 1400, exponent=0.8), servers=4, spares=6, server_capacity=500)
    regular = fleet.active
    fleet.run(50)
    assert fleet.active == regular
    fleet.offer(fleet.rates * 2.1)
    fleet.run(60)
    assert len(fleet.active) == 7 and max(fleet.loads().values()) <= 500
    for factor in (0.87, 1.15, 0.87):
        fleet.offer(fleet.rates * factor)
        assert fleet.run(40) == 0
    fleet.offer(fleet.rates / 10)
    fleet.run(70)
    assert fleet.active == regular and len(fleet.map.ranges) <= 5


def test_spares_are_given_back_when_all_traffic_ends():
    fleet = fleet_of(even(1200), servers=1, spares=3, server_capacity=500)
    fleet.run(30)
    assert len(fleet.active) == 3
    fleet.offer(even(0))
    fleet.run(90)
    assert fleet.active == {"server0"}


def test_spare_is_taken_although_the_load_stays_far_over_capacity():
    fleet = fleet_of(even(100_000), servers=1, spares=1, server_capacity=20)
    fleet.run(30)
    assert len(fleet.active) == 2


def test_spare_that_is_silent_or_leaving_is_not_taken():
    fleet = fleet_of(even(3000), servers=2, spares=3, server_capacity=500)
    fleet.down = {"server2"}
    staying = {name: s for name, s in fleet.map.fabric.servers.items() if name != "server3"}
    fleet.publish(next_fabric=replace(fleet.map.fabric, servers=staying))
    fleet.run(60)
    assert fleet.active == {"server0", "server1", "server4"}
    assert "no spare relieves it" in fleet.sentences()


def test_spare_is_not_taken_for_one_key_that_no_server_can_carry():
    rates = even(300)
    rates[1234] += 2000
    fleet = fleet_of(rates, servers=3, spares=6, server_capacity=500)
    fleet.run(60)
    assert fleet.run(100) == 0
    assert max(fleet.loads().values()) < 2030 and len(fleet.active) < 9


def test_without_a_capacity_only_a_newcomer_joins():
    fleet = fleet_of(even(3000), servers=3, spares=2)
    assert fleet.run(30) == 0
    servers = dict(fleet.map.fabric.servers)
    servers["server4"] = replace(servers["server4"], spare=False)
    fleet.publish(fabric=replace(fleet.map.fabric, servers=servers))
    assert fleet.run(30) == 1
    assert fleet.active == {"server0", "server1", "server2", "server4"}
    assert fleet.imbalance() <= 1.1

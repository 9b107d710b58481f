"""What an agent asks of its driver while nothing flows, and what wakes it."""

from itertools import islice

import pytest

from distcache_agent.agent import CHECK_S, STEP_S
from distcache_agent.bfrt import Chip
from distcache_softswitch.bfrt import Driver
from packets.rig import MAP, injected_rig, keys_of

TUNING = MAP.fabric.tuning


def run_until(agent, end):
    """Steps only when the agent asks for it. Returns the times."""
    times = []
    while agent.due_at <= end:
        times.append(agent.due_at)
        agent.step(MAP, agent.due_at)
    return times


@pytest.mark.parametrize("name", ["edge0", "spine0", "leaf0"])
def test_at_rest_it_steps_once_a_second_and_the_driver_shows_life_in_each(name, monkeypatch):
    with injected_rig(name, "user") as rig:
        run_until(rig.agent, 10)
        reads, read = [], Driver.read
        monkeypatch.setattr(Driver, "read", lambda *args: reads.append(args) or read(*args))
        monkeypatch.setattr(Driver, "write", None)
        assert len(run_until(rig.agent, 20)) == 10
        assert 10 <= len(reads) <= 10 + 2 * 10 / CHECK_S


@pytest.mark.parametrize(("reads", "woken_at"), [(1, 11.0), (20, 10.5)], ids=["count", "digest"])
def test_traffic_ends_the_rest_within_a_second_and_a_digest_at_once(reads, woken_at):
    with injected_rig("leaf0", "user") as rig:
        run_until(rig.agent, 10)
        (key,) = islice(keys_of("server0", "spine0"), 1)
        for _ in range(reads):
            rig.get(key)
        rig.agent.step(MAP, woken_at)
        assert rig.agent.due_at <= woken_at + STEP_S


@pytest.mark.parametrize("is_told", [True, False])
def test_a_lost_link_is_noticed_when_the_driver_tells_or_else_in_a_heartbeat(is_told, monkeypatch):
    if not is_told:
        monkeypatch.setattr(Chip, "watch_ports", lambda chip: False)
    with injected_rig("leaf0", "user") as rig:
        run_until(rig.agent, 11)
        rig._ports._device.port_is_up = lambda port: port != rig.port("spine1")
        if is_told:
            rig.agent.step(MAP, 11.0)
        else:
            run_until(rig.agent, 11 + TUNING.heartbeat_s)
        assert rig.agent.report.ports_down == ("spine1",)

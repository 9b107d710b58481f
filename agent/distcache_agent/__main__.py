"""The agent daemon."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache_agent import operator_calls
from distcache_agent.runner import Runner
from distcache_core import daemon, rpc
from distcache_core.agent_api import AGENT_STATUS, AgentStatus
from distcache_core.follower import MapFollower
from distcache_core.metrics import export, labelled_counter

# A count must be exported as 0 before its first step, or Prometheus does not see that step.
_WATCHED_EVENTS = ("inserted", "rejected_no_room", "shim_calls_failed")


def serve(host: daemon.Daemon) -> None:
    runner = Runner(host)
    control = rpc.Server(host.fabric.switches[host.name].agent, host.credentials, workers=4)
    control.handle(AGENT_STATUS, lambda _, __: runner.status())
    operator_calls.attach(control, runner)
    export(lambda: _metrics(runner.status()))
    host.health = lambda: (not (trouble := runner.trouble), trouble or "Serving.")
    follower = MapFollower(
        host.fabric, host.credentials, host.state_dir, runner.use_map, lambda: runner.report
    )
    follower.attach(control)
    with control, follower:
        host.ready()
        runner.run()


def _metrics(status: AgentStatus) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "distcache_agent_healthy", "1 while the driver answers and is programmed.", status.healthy
    )
    if not status.healthy:
        return
    for name, meaning, value in (
        ("map_version", "The map that is in the switch.", status.map_version),
        ("ports_down", "Ports in the fabric file that have no link.", len(status.ports_down)),
        ("cached_keys", "Keys with an entry in the switch.", status.cached_keys),
    ):
        yield GaugeMetricFamily(f"distcache_agent_{name}", meaning, value)
    yield CounterMetricFamily(
        "distcache_agent_requests", "Requests that the switch's cache was asked.", status.requests
    )
    yield CounterMetricFamily(
        "distcache_agent_hits", "Reads that the switch answered.", status.hits
    )
    yield labelled_counter("distcache_agent_drops", "Packets dropped.", "reason", status.drops)
    yield labelled_counter(
        "distcache_agent_events",
        "Insertions, evictions and rejections.",
        "event",
        dict.fromkeys(_WATCHED_EVENTS, 0) | status.events,
    )


if __name__ == "__main__":
    sys.exit(daemon.run("agent", serve, "Drives one switch: its ports, routes and cache."))

"""Shows the operator what a switch caches, and takes keys out on request."""

from __future__ import annotations

from collections.abc import Iterable
from time import monotonic

from distcache_agent.agent import Agent
from distcache_agent.policy import Resident
from distcache_agent.runner import Runner
from distcache_core import rpc
from distcache_core.agent_api import EVICT, FIND, HOTTEST, CacheEntries, CacheEntry, Hottest, KeyIds
from distcache_core.shim_api import MAX_BATCH


def attach(control: rpc.Server, runner: Runner) -> None:
    control.handle(HOTTEST, lambda asked, _: runner.ask(lambda agent: _hottest(agent, asked)))
    control.handle(FIND, lambda asked, _: runner.ask(lambda agent: _find(agent, asked)))
    control.handle(EVICT, lambda asked, _: runner.ask(lambda agent: _evict(agent, asked)))


def _hottest(agent: Agent, asked: Hottest) -> CacheEntries:
    count = min(asked.count, MAX_BATCH)
    return _entries(agent.cache.census.hottest(count, monotonic()) if agent.cache else ())


def _find(agent: Agent, asked: KeyIds) -> CacheEntries:
    residents = _residents(agent)
    found = [residents[key_id] for key_id in asked.key_ids if key_id in residents]
    if agent.cache:
        agent.cache.census.refresh(found, monotonic())
    return _entries(found)


def _evict(agent: Agent, asked: KeyIds) -> CacheEntries:
    found = _find(agent, asked)
    if agent.cache:
        agent.cache.evict(asked.key_ids)
    return found


def _residents(agent: Agent) -> dict[bytes, Resident]:
    return agent.cache.policy.residents if agent.cache else {}


def _entries(residents: Iterable[Resident]) -> CacheEntries:
    return CacheEntries(
        tuple(
            CacheEntry(r.key_id, r.server, r.place.ticket, r.pipe, r.reads_per_s, r.parts)
            for r in residents
        )
    )

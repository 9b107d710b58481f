"""Checks the boundaries that servers propose, and plans their moves."""

from __future__ import annotations

from dataclasses import replace

from distcache_controller import tokens
from distcache_controller.heard import Shims
from distcache_controller.resizing import ROOMY_PREFIXES
from distcache_core.controller_api import Proposal
from distcache_core.fabric_file.limits import OWNER_PREFIXES
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import overlap

_LONGEST_SENTENCE = 500


class Proposals:
    """One leader's view. A proposal is judged once, however many heartbeats repeat it."""

    def __init__(self) -> None:
        self._judged: dict[str, Proposal] = {}

    def step(self, current: FabricMap, shims: Shims) -> tuple[FabricMap, list[str]]:
        if not current.fabric.tuning.rebalance:
            return current, []
        offered = {
            name: report.proposal
            for name in current.fabric.servers
            if (report := shims.report(name)) and report.proposal and report.proposal.moves
        }
        self._judged = {n: p for n, p in self._judged.items() if offered.get(n) == p}
        sentences = []
        for name, proposal in offered.items():
            if name in self._judged or not _is_timely(current, proposal):
                continue
            self._judged[name] = proposal
            if flaw := _flaw(current, name, proposal, shims):
                sentences.append(f"The boundaries that {name} proposes are refused: {flaw}.")
                continue
            moves = [
                replace(move, number=0, proposed=True, checked=False, undoes=0)
                for move in proposal.moves
            ]
            current = replace(current, planned=(*current.planned, *moves))
            sentences.append(" ".join(proposal.sentence[:_LONGEST_SENTENCE].split()))
        return current, sentences


def _is_timely(current: FabricMap, proposal: Proposal) -> bool:
    servers = set(proposal.servers)
    return (
        servers <= current.intended.servers.keys()
        and servers.isdisjoint(current.moving_servers())
        and proposal.basis == current.basis(servers)
    )


def _flaw(current: FabricMap, proposer: str, proposal: Proposal, shims: Shims) -> str | None:
    servers = set(proposal.servers)
    if proposer not in servers:
        return "it is not among the servers concerned"
    for move in proposal.moves:
        if move.source == move.target or not {move.source, move.target} <= servers:
            return "a move is not between two of the servers concerned"
        if current.owner_of(move.first, move.last) != move.source:
            return f"{move.source} does not have tokens {move.first} to {move.last}"
    if overlap(proposal.moves):
        return "two moves are of the same tokens"
    if outdated := shims.outdated():
        return f"the shim of {outdated[0]} is of a release that cannot read a map with moves"
    moves = (*current.planned, *proposal.moves)
    allowed = max(ROOMY_PREFIXES, tokens.prefixes(tokens.after(current.ranges, current.planned)))
    if (
        tokens.prefixes(tokens.after(current.ranges, moves)) > allowed
        or tokens.prefixes_on_the_way(current.ranges, moves) > OWNER_PREFIXES
    ):
        return "they would take too much of a client leaf's table"
    return None

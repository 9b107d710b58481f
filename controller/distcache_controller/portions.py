"""Cuts a large move into portions, for a source whose clients run scripts.

A script on a moving hash tag first waits for the source to list and send that tag's keys, which
takes several times as long as the script. With only a small part of the tokens moving at a time,
few calls wait. Each portion costs a save and a few maps, so other moves stay whole.
"""

from __future__ import annotations

from dataclasses import replace

from distcache_controller import tokens
from distcache_controller.heard import Shims
from distcache_core.fabric_file.limits import OWNER_PREFIXES
from distcache_core.fabric_map import FabricMap, Move

PORTIONS = 128
"""A portion has about one in so many of the two servers' tokens."""
LEAST_KEYS = 10_000


def cut(current: FabricMap, move: Move, shims: Shims) -> tuple[Move, ...]:
    """The planned move, or its next portion and the rest."""
    report, counts = shims.report(move.source), current.token_counts()
    if not (report and report.runs_scripts and report.store and report.store.keys):
        return (move,)
    fewest = LEAST_KEYS * counts[move.source] // report.store.keys
    wanted = max((counts[move.source] + counts[move.target]) // PORTIONS, fewest, 1)
    # An aligned block takes one entry of a client leaf's table.
    size = 1 << (wanted * 3 // 2).bit_length() - 1
    if move.tokens < 2 * size:
        return (move,)
    # From the end that adjoins the target's tokens, if one does.
    from_end = current.owner_of(move.last + 1, move.last + 1) == move.target
    at = (move.last + 1 - size // 2 if from_end else move.first + size * 3 // 2) // size * size
    head, tail = replace(move, last=at - 1), replace(move, first=at)
    others = [each for each in current.planned if each != move]
    if tokens.prefixes_on_the_way(current.ranges, [*others, head, tail]) > OWNER_PREFIXES:
        return (move,)
    return (tail, head) if from_end else (head, tail)

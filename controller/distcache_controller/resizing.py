"""Which tokens move when the operator changes the servers."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from fractions import Fraction

from distcache_controller import tokens
from distcache_controller.heard import Shims
from distcache_core.controller_api import Apply
from distcache_core.fabric import Fabric
from distcache_core.fabric_file.limits import OWNER_PREFIXES
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.keys import TOKENS
from distcache_core.ownership import MOVED
from distcache_core.rpc import Refused, Unavailable

ROOMY_PREFIXES = OWNER_PREFIXES * 7 // 16
"""From up to here a client leaf has room to go to one range a server, whatever maps it misses."""


def objections(current: FabricMap, command: Apply, shims: Shims) -> Iterator[str]:
    old, new = current.fabric, command.fabric
    for name in command.lost:
        if name in new.servers:
            yield f'Server "{name}" cannot be lost while it is in the fabric file. Remove it there.'
        elif name in old.servers and shims.is_heard(name):
            yield (
                f'Server "{name}" is not lost: its shim is still heard from. Without --lost its '
                "keys are moved. If its store is gone for good, stop its shim first."
            )
        elif name in old.servers and shims.now - shims.listening_since < shims.fresh_s:
            raise Unavailable(f"the leader is too new to know that {name} is silent")
    kinds = sorted({s.store.kind for fabric in (old, new) for s in fabric.servers.values()})
    if len(kinds) > 1:
        yield f"Keys cannot move between {' and '.join(kinds)}."


def replan(
    current: FabricMap, new: Fabric, lost: Collection[str], shims: Shims
) -> tuple[FabricMap, list[str]]:
    """The map, still with its old fabric, with the moves that lead to the new one's shares.

    Those of lost servers' tokens have begun, in the version after the map's. Raises Refused.
    """
    if not lost and _claims(new) == _claims(current.intended):
        return current, []
    quotas = _quotas(current, new)
    sentences = [f"{name} is lost, and its keys with it." for name in sorted(lost)]
    changed = replace(current, planned=())
    if lost:
        changed = _settle_moves_of(changed, lost)
    planned = _moves(changed.ranges, quotas)
    if (planned or lost) and (outdated := shims.outdated()):
        raise Refused(
            f"nothing was changed: the shim of {outdated[0]} is of a release that cannot move "
            "keys. Upgrade every daemon first."
        )
    if lost:
        changed, planned = _bequeath(changed, planned, lost, shims)
    changed = replace(changed, planned=tuple(planned))
    if planned:
        share = sum(move.tokens for move in planned) / TOKENS
        steps = f"{len(planned)} move{'s' * (len(planned) > 1)}"
        sentences.append(f"{share:.1%} of the keys change servers, in {steps}.")
    elif current.planned:
        sentences.append("The moves that have not begun are dropped.")
    return changed, sentences


def is_regretted(current: FabricMap, move: Move) -> bool:
    """Whether the operator has since had its target give up at least half as many tokens."""
    later = [each for each in current.planned if not each.proposed]
    return 2 * sum(each.tokens for each in later if each.source == move.target) >= move.tokens


def take_back(current: FabricMap, move: Move, version: int) -> FabricMap | None:
    """The map, to be stored as `version`, in which an unfinished move goes the other way.

    What was planned is planned anew from there. None if a client leaf has no room for that.
    """
    back = replace(move, source=move.target, target=move.source, undoes=move.number)
    later = [each for each in current.planned if not each.proposed]
    goal = replace(current, ranges=tokens.after(current.ranges, later)).token_counts()
    others = tuple(each for each in current.moves if each != move)
    changed = tokens.begin(replace(current, moves=others, planned=()), [back], version)
    if not later:
        return changed
    try:
        planned = _moves(changed.ranges, {name: count for name, count in goal.items() if count})
    except Refused:
        return None
    return replace(changed, planned=tuple(planned))


def _claims(fabric: Fabric) -> dict[str, tuple[float, bool]]:
    return {name: (server.weight, server.spare) for name, server in fabric.servers.items()}


def _quotas(current: FabricMap, new: Fabric) -> dict[str, int]:
    """How many tokens each server is to have.

    A newcomer gets its weight's part. The others share the rest as they would have once the last
    change was through, scaled by any change of weight. A server that becomes a spare gives up all.
    """
    old = current.intended.servers
    goal = tokens.after(current.ranges, (move for move in current.planned if not move.proposed))
    held = replace(current, ranges=goal).token_counts()
    staying = {
        name: held[name] * Fraction(server.weight) / Fraction(old[name].weight)
        for name, server in new.servers.items()
        if name in old and held[name] and (old[name].spare or not server.spare)
    }
    weights = {n: Fraction(s.weight) for n, s in new.servers.items() if n in staying or not s.spare}
    whole = sum(weights.values())
    shares = {name: weight / whole for name, weight in weights.items() if name not in staying}
    rest, claimed = 1 - sum(shares.values()), sum(staying.values())
    shares |= {name: rest * claim / claimed for name, claim in staying.items()}

    quotas = {name: max(int(share * TOKENS), 1) for name, share in shares.items()}
    neediest = sorted(shares, key=lambda name: (quotas[name] - shares[name] * TOKENS, name))
    for name in neediest[: max(TOKENS - sum(quotas.values()), 0)]:
        quotas[name] += 1
    for _ in range(sum(quotas.values()) - TOKENS):
        quotas[max(quotas, key=quotas.__getitem__)] -= 1
    return quotas


def _moves(ranges: tokens.Ranges, quotas: dict[str, int]) -> list[Move]:
    """The fewest, unless they would leave the ranges in too many pieces."""

    def left(moves: list[Move]) -> int:
        return tokens.prefixes(tokens.after(ranges, moves))

    fewest = tokens.fewest_moves(ranges, quotas)
    choices = [fewest]
    if fewest and (needed := tokens.prefixes_on_the_way(ranges, fewest)) > ROOMY_PREFIXES:
        recut = tokens.recut(ranges, quotas)
        # A cut that moves most of the keys has to buy a good deal of room.
        worthwhile = left(fewest) > max(ROOMY_PREFIXES, 1.25 * left(recut))
        choices.insert(0 if worthwhile else 1, recut)
        choices = [c for c in choices if tokens.prefixes_on_the_way(ranges, c) <= OWNER_PREFIXES]
        if not choices:
            raise Refused(
                f"nothing was changed: while the keys move, a client leaf would need {needed} "
                f"table entries, and it holds {OWNER_PREFIXES}. Change fewer servers at a time."
            )
    return choices[0]


def _settle_moves_of(current: FabricMap, lost: Collection[str]) -> FabricMap:
    """Leaves the tokens of each move under way with the side that survives, if one does."""
    kept, anew = [], []
    for move in current.moves:
        if move.source not in lost and move.target not in lost:
            kept.append(move)
        elif survivors := {move.source, move.target} - {"", *lost}:
            anew.append(Move(move.first, move.last, "", survivors.pop()))
    return tokens.begin(replace(current, moves=tuple(kept)), anew, current.version + 1)


def _bequeath(
    current: FabricMap, planned: list[Move], lost: Collection[str], shims: Shims
) -> tuple[FabricMap, list[Move]]:
    """Gives the lost servers' tokens away. Returns the map, and the moves that remain planned.

    Tokens meant for a server whose store is not known to be empty go to another for the while.
    """
    counts = current.token_counts()
    heirs = {
        name: count
        for name, count in counts.items()
        if name not in lost and (count or ((store := shims.store(name)) and not store.keys))
    }
    if not heirs:
        raise Refused(
            "nothing was changed: no other server runs that could take the lost tokens. "
            "Add one with an empty store and start it, then repeat this."
        )
    at_once, later = [], []
    for move in planned:
        if move.source not in lost:
            later.append(move)
            continue
        heir = move.target
        if heir not in heirs:
            heir = min(heirs, key=lambda name: (not shims.is_heard(name), heirs[name], name))
            later.append(replace(move, source=heir))
        heirs[heir] += move.tokens
        # Once keys have moved, the heir's store may have old ones of these tokens.
        store = shims.store(heir)
        is_able = shims.prepares(heir) and store and not (store.obstacle or store.refusal)
        clears = current.origin.endswith(MOVED) and bool(is_able or not shims.report(heir))
        at_once.append(Move(move.first, move.last, "", heir, checked=clears))
    return tokens.begin(current, at_once, current.version + 1), later

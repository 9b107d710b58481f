"""Follows the moves of keys that `distcache apply` has caused."""

from __future__ import annotations

import time
from collections.abc import Collection, Sequence
from typing import Any

from distcache_cli.output import printable
from distcache_cli.progress import progress
from distcache_core.controller_api import ControllerClient, MoveProgress, MoveStatus
from distcache_core.errors import Error
from distcache_core.rpc import Unavailable

_POLL_S = 0.25


def wait_for_moves(controllers: ControllerClient, patience_s: float) -> None:
    """Shows progress until the operator's moves are over and the leaving servers have left.

    Raises Error when nothing has advanced for `patience_s`. The moves go on all the same.
    """
    seen: dict[int, MoveProgress] = {}
    advanced_at, state, most = time.monotonic(), None, 0.0
    with progress("Moving keys") as show:
        while True:
            try:
                status = controllers.status()
                if status.leader is None:
                    raise Unavailable("the controllers have no leader")
                ours = [found for found in status.moves if not found.move.proposed]
                if not ours and _is_settled(controllers):
                    return
            except Unavailable as error:
                trouble: str | None = str(error)
            else:
                seen |= {found.move.number: _moved(found) for found in ours if found.progress}
                left = sum(found.move.tokens * (1 - _share(found)) for found in ours)
                most, trouble = max(most, left, 1), _trouble(ours)
                # A move that the servers proposed may be what ours are waiting for.
                latest = [(found.move, found.progress) for found in status.moves]
                counts = [(move, it and (it.keys, it.share, it.steps)) for move, it in latest]
                if counts != state:
                    advanced_at, state = time.monotonic(), counts
                words = f"{_totals(seen.values())}; moves left: {len(ours)}{_stages(ours)}"
                show(1 - left / most, printable(f"{words}; {trouble}" if trouble else words))
            if time.monotonic() - advanced_at > patience_s:
                cause = f": {trouble.rstrip('.')}" if trouble else ""
                raise Error(
                    f"the controllers have the change, but no keys have moved for {patience_s:g} s"
                    f"{cause}. The moves go on once they can; "
                    "repeat this command to wait again."
                )
            time.sleep(_POLL_S)


def as_json(found: MoveStatus) -> dict[str, Any]:
    move, told = found.move, _moved(found)
    return {
        "source": move.source or None,
        "target": move.target,
        "first_token": move.first,
        "last_token": move.last,
        "begun": bool(move.number),
        "rebalancing": move.proposed,
        "keys": told.keys,
        "bytes": told.bytes,
        "share": round(_share(found), 4),
        "idle_s": round(found.idle_s, 1),
        "trouble": found.trouble,
        "number": move.number or None,
        "undoes": move.undoes or None,
        "stage": (found.progress and found.progress.stage) or None,
        "steps": found.progress.steps if found.progress else 0,
    }


def size(count: int) -> str:
    return f"{count / 2**20:.1f} MiB" if count >= 2**20 else f"{count / 2**10:.0f} KiB"


def _is_settled(controllers: ControllerClient) -> bool:
    current = controllers.get_map()
    return not current.next_fabric and all(m.proposed for m in (*current.moves, *current.planned))


def _moved(found: MoveStatus) -> MoveProgress:
    """Nothing for a planned move, whose counts are those of its preparation."""
    return found.progress if found.progress and found.move.number else MoveProgress(0)


def _stages(moves: Sequence[MoveStatus]) -> str:
    stages = {found.progress.stage for found in moves if found.progress and found.progress.stage}
    return f" ({', '.join(sorted(stages))})" if stages else ""


def _share(found: MoveStatus) -> float:
    share = _moved(found).share
    return min(share, 1.0) if share > 0 else 0.0


def _totals(seen: Collection[MoveProgress]) -> str:
    return f"{sum(told.keys for told in seen)} keys, {size(sum(told.bytes for told in seen))}"


def _trouble(moves: Sequence[MoveStatus]) -> str | None:
    """The oldest."""
    troubled = [found for found in moves if found.trouble]
    return max(troubled, key=lambda found: found.idle_s).trouble if troubled else None

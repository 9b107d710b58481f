"""What the maps that nodes hold say of the controllers' own. No I/O and no clock.

Each heartbeat has a claim about the node's map, and the claim gets one of these verdicts:

| Verdict    | The node's map                             | The leader                     |
|------------|--------------------------------------------|--------------------------------|
| `agrees`   | knows nothing that ours does not           | goes on                        |
| `unseen`   | is not one that we know                    | asks for it                    |
| `news`     | is of a history that ours can be joined to | joins them                     |
| `diverged` | and ours each have a move the other lacks  | makes no change of ownership   |
| `withheld` | may be ahead, and cannot be had            | makes no change of ownership   |

Only a node that agrees is sent a map, and only a shim that agrees is given a part in a move.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from distcache_controller.histories import MAX_VERSION, has_news
from distcache_controller.messages import Testimony
from distcache_core.errors import WireError
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import decode_map, encode_map, fingerprint
from distcache_core.ownership import MOVED, Claim, claim_of, compare, differing, includes, is_ahead

Verdict = Literal["agrees", "unseen", "news", "diverged", "withheld"]

FORGET_S = 15.0
"""A node that is silent for this long counts as down. Its shim then has a part in no move."""
_MAX_WITNESSES = 8192
_MAX_MAPS = 32
_MAX_REMEMBERED = 512
_NAMES_SHOWN = 4


@dataclass
class _Witness:
    claim: Claim
    at: float
    relayed: bool = False


class Witnesses:
    """One replica's view. It keeps only the nodes that do not agree: nearly always none."""

    def __init__(self, fabric_fingerprint: str) -> None:
        self._fingerprint = fabric_fingerprint
        self._ours: FabricMap | None = None
        self._past: dict[Claim | str, None] = {}
        """The claims and digests of maps that have nothing that ours lacks, oldest first."""
        self._witnesses: dict[str, _Witness] = {}
        self._maps: dict[Claim, FabricMap | None] = {}
        """Those that the witnesses have shown; None for one that is of no use."""
        self._verdicts: dict[Claim, Verdict] = {}

    def use(self, ours: FabricMap) -> None:
        """Takes the controllers' map, each time that it changes."""
        if ours is self._ours:
            return
        if self._ours and is_ahead(self._ours, ours):
            self._past.clear()
        self._ours, self._verdicts = ours, {}
        self._remember(claim_of(ours))

    def take(self, node: str, claim: Claim, now: float, shown: bytes | None = None) -> Verdict:
        """Takes a node's claim, and its map if it has sent that."""
        if shown is not None and self.judge(claim) == "unseen" and len(self._maps) < _MAX_MAPS:
            self._maps[claim] = self._decode(shown, claim)
        if (verdict := self.judge(claim)) == "agrees":
            self._witnesses.pop(node, None)
        elif node in self._witnesses or len(self._witnesses) < _MAX_WITNESSES:
            self._witnesses[node] = _Witness(claim, now)
        return verdict

    def judge(self, claim: Claim) -> Verdict:
        ours, unmoved = self._ours, not claim.origin.endswith(MOVED)
        in_past = unmoved or (ours is not None and includes(ours, claim.origin, claim.version))
        if not claim.digest:
            return "agrees" if in_past else "withheld"
        older = ours is not None and claim.version < ours.version
        if claim in self._past or (in_past and older and claim.digest in self._past):
            return "agrees"
        if ours is None or claim not in self._maps:
            return "unseen"
        if claim not in self._verdicts:
            self._verdicts[claim] = _weigh(self._maps[claim], ours)
            if self._verdicts[claim] == "agrees":
                self._remember(claim)
        return self._verdicts[claim]

    def dissents(self, node: str) -> bool:
        return node in self._witnesses and self.judge(self._witnesses[node].claim) != "agrees"

    def has_unrelayed(self) -> bool:
        return any(not witness.relayed for witness in self._witnesses.values())

    def tidy(self, now: float) -> None:
        """Forgets the nodes that have come to agree, and those that are silent."""
        self._witnesses = {
            node: witness
            for node, witness in self._witnesses.items()
            if now - witness.at < FORGET_S and self.dissents(node)
        }
        claims = {witness.claim for witness in self._witnesses.values()}
        for claim in self._maps.keys() - claims:
            del self._maps[claim]
            self._verdicts.pop(claim, None)

    def having(self, verdict: Verdict) -> dict[str, Claim]:
        """The nodes with that verdict, those with the highest versions first."""
        found = [(n, w.claim) for n, w in self._witnesses.items() if self.judge(w.claim) == verdict]
        return dict(sorted(found, key=lambda item: (-item[1].version, item[0])))

    def map_of(self, claim: Claim) -> FabricMap:
        """For a claim whose verdict is `news` or `diverged`."""
        found = self._maps[claim]
        assert found is not None
        return found

    def dispute(self) -> str | None:
        """Why ownership must not change, as the end of a sentence."""
        if self._ours is None:
            return None
        if nodes := self.having("diverged"):
            claim = next(iter(nodes.values()))
            servers = _some(differing(self.map_of(claim), self._ours))
            return (
                f"map {claim.version}, on {_some(list(nodes))}, and the controllers' map have "
                f"diverged: they give {servers} different keys, and neither follows from the other"
            )
        if nodes := self.having("withheld"):
            return (
                f"map {next(iter(nodes.values())).version}, on {_some(list(nodes))}, may have "
                "moves that the controllers' map lacks, and that release cannot hand it over. "
                "Upgrade one such node, or give its `map` file to `distcache controller restore`"
            )
        return None

    def relay(self) -> dict[str, Testimony]:
        """For the leader, what has been heard since the last call. Each map is in it once."""
        told, unsent = {}, dict(self._maps)
        for node, witness in self._witnesses.items():
            if not witness.relayed:
                witness.relayed, shown = True, unsent.pop(witness.claim, None)
                told[node] = Testimony(witness.claim, encode_map(shown) if shown else None)
        return told

    def _remember(self, claim: Claim) -> None:
        for key in (claim, claim.digest):
            self._past.pop(key, None)
            self._past[key] = None
        while len(self._past) > _MAX_REMEMBERED:
            del self._past[next(iter(self._past))]

    def _decode(self, shown: bytes, claim: Claim) -> FabricMap | None:
        try:
            found = decode_map(shown)
        except WireError:
            return None
        as_claimed = (found.version, found.origin) == (claim.version, claim.origin)
        ours = fingerprint(found.fabric) == self._fingerprint
        return found if as_claimed and ours and found.version < MAX_VERSION else None


def _weigh(theirs: FabricMap | None, ours: FabricMap) -> Verdict:
    if theirs is None:
        return "withheld"
    if compare(theirs, ours) == "diverged":
        return "diverged"
    return "news" if has_news(theirs, ours) else "agrees"


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more

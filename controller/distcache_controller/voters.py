"""Which replicas vote after the operator has admitted or removed one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from distcache_core.fabric import Fabric
from distcache_core.rpc import Refused, Unavailable

Voters = Mapping[str, int]


@dataclass(frozen=True)
class Electorate:
    """The leader's view. Its methods give the voters to be written, or None if they stay."""

    fabric: Fabric
    voters: Voters | None
    """The incarnation that may vote for each replica; None where replicas do not vote."""
    answering: Collection[str]
    voting: Collection[str]
    """Those of the answering that have a vote."""

    def admit(self, name: str, incarnations: Voters) -> tuple[Voters | None, list[str]]:
        if name not in self.fabric.controllers:
            known = ", ".join(self.fabric.controllers)
            raise Refused(f'"{name}" is not among the controllers, which are {known}')
        if name not in self.answering:
            raise Unavailable(f"{name} does not answer the leader. Start it first.")
        if self.voters is None or name in self.voting:
            return None, []
        return {**self.voters, name: incarnations[name]}, [f"{name} now has a vote."]

    def under(self, new: Fabric) -> Voters | None:
        """The voters that remain in a fabric. Raises unless a majority of them is there."""
        old = self.fabric.controllers
        if new.controllers == old:
            return None
        staying = [name for name in self.voters or old if name in new.controllers]
        present = [
            name
            for name in staying
            if name in self.voting and new.controllers[name].endpoint == old[name].endpoint
        ]
        if 2 * len(present) <= len(staying):
            raise Refused(
                "nothing was changed: a majority of the voting controllers that stay must be "
                "running at the addresses that they keep. Change the controllers one at a time."
            )
        return self.voters and {name: self.voters[name] for name in staying}

"""Tells whose a store is, so that a name which leads to the wrong one costs that store no keys.

A store counts as the server's whose shim has known its process for longer. Before a shim deletes
keys of another server's tokens, the two compare what they know.
"""

from __future__ import annotations

from collections.abc import Callable

from distcache_core import peer_api
from distcache_core.errors import Error
from distcache_core.rpc import Empty, Refused, Unavailable
from distcache_shim.effects import Effects
from distcache_shim.moves.tasks import Steps, Task
from distcache_shim.stores.base import Outcome, Survey, Surveyed

MAX_STORES = 64

Reached = dict[str, tuple[float, float]]
"""By identity, when a server's shim first and last reached each store. The latest is last."""


class KnownStores:
    def __init__(self, name: str, effects: Effects) -> None:
        self.reached: Reached = {}
        """The shell keeps it across restarts. It is replaced, never changed."""
        self._name = name
        self._effects = effects

    def note(self, identity: str, now: float) -> None:
        if identity:
            first, _ = self.reached.get(identity, (now, now))
            others = [each for each in self.reached.items() if each[0] != identity]
            self.reached = dict([*others[-MAX_STORES:], (identity, (first, now))])

    def confirm(self, task: Task, server: str, identity: str) -> Steps[None]:
        """Raises an `Error` unless that server's shim agrees that each has its own store."""
        # memcached has an identity only while a shim asks for one.
        identity = identity or (yield from task.survey()).identity
        ages = self._ages(task.now)
        claim = peer_api.StoreClaim(identity, ages.get(identity, 0.0), ages)
        yield from task.call(server, peer_api.CONFIRM_STORE, claim)

    def judge(
        self,
        claim: peer_api.StoreClaim,
        caller: str,
        reply: Callable[[Empty | Error], None],
        now: float,
    ) -> None:
        """Answers another shim's `confirm`. The store is asked anew, as it may have restarted."""
        ages = self._ages(now)

        def surveyed(outcome: Outcome, now: float) -> None:
            if not isinstance(outcome, Surveyed):
                reply(Unavailable(f"{self._name} does not reach its store"))
            elif (present := outcome.facts.identity) == claim.identity:
                reply(Refused(f"the store that {caller} reaches is that of {self._name}"))
            elif ages.get(claim.identity, 0.0) > claim.known_s:
                reply(_misled(caller, self._name))
            elif claim.known_stores.get(present, 0.0) > ages.get(present, 0.0):
                reply(_misled(self._name, caller))
            else:
                reply(Empty())

        self._effects.ask_store(Survey(for_moves=True), surveyed)

    def _ages(self, now: float) -> dict[str, float]:
        return {identity: now - first for identity, (first, _) in self.reached.items()}


def _misled(later: str, earlier: str) -> Refused:
    return Refused(
        f"the store that {later} reaches was first that of {earlier}, so their names may be "
        f"swapped. If they are right, remove the file `stores` from the state directory of "
        f"{earlier}'s shim, and restart that"
    )

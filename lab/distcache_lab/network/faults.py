"""What `kill`, `start`, `cut` and `heal` mean for each kind of name."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from distcache_core.fabric import Fabric
from distcache_core.fabric_file.mistakes import quote, suggest
from distcache_lab.network.daemons import Daemon
from distcache_lab.network.errors import LabError
from distcache_lab.network.processes import Processes
from distcache_lab.network.wiring import MANAGEMENT, Network


def require(name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise LabError(f"this lab has no {kind} {quote(name)}. {suggest(name, known)}")


class Faults:
    """A cable is down while any cause remains: healing a cut does not revive a dead switch."""

    def __init__(self, fabric: Fabric, network: Network, processes: Processes) -> None:
        self._fabric = fabric
        self._network = network
        self._processes = processes
        self._dead: set[str] = set()
        self.cuts: set[frozenset[str]] = set()

    def daemons(self, name: str) -> list[str]:
        """All of a switch's daemons, or the one of that name."""
        daemons = self._processes.daemons
        if name in self._fabric.switches:
            return [daemon.name for daemon in daemons.values() if daemon.node == name]
        if name not in daemons and name in self._network.namespaces:
            raise LabError(f"{name} runs no daemon. `distcache lab cut {name}` unplugs it.")
        require(name, [*self._fabric.switches, *daemons], "switch or daemon")
        return [name]

    def kill(self, name: str) -> None:
        daemons = self.daemons(name)
        if name in self._fabric.switches:
            self._dead.add(name)
            self._rewire()
        self._processes.kill(daemons)

    def start(self, name: str, replacements: Mapping[str, Daemon]) -> None:
        """Each daemon runs as it last did, unless it has a replacement."""
        known = {**self._processes.daemons, **replacements}
        daemons = [known[daemon] for daemon in self.daemons(name)]
        if replacements and any(self._processes.is_running(daemon.name) for daemon in daemons):
            raise LabError(f"{name} runs. Kill it before you start it from another source.")
        if (node := daemons[0].node) in self._dead and node != name:
            raise LabError(f"{name} is part of {node}, which is off. Start {node}.")
        self._dead.discard(name)
        self._rewire()
        for daemon in daemons:
            self._processes.start(daemon)

    def cut(self, name: str) -> None:
        self.cuts.add(self._ends(name))
        self._rewire()

    def heal(self, name: str) -> None:
        """Healing a node also heals its cables that were cut one by one."""
        ends = self._ends(name)
        self.cuts = {cut for cut in self.cuts if not ends <= cut}
        self._rewire()

    def _ends(self, name: str) -> frozenset[str]:
        ends = name.split(":", 1)
        for end in ends:
            require(end, self._network.namespaces, "node")
        if len(ends) == 2 and set(ends) not in [cable.nodes for cable in self._network.cables]:
            peers = [n for c in self._network.cables if ends[0] in c.nodes for n in c.nodes]
            others = sorted(set(peers) - {ends[0]}, key=lambda peer: (peer == MANAGEMENT, peer))
            raise LabError(
                f"no cable joins {ends[0]} and {ends[1]}. "
                f"{ends[0]} is cabled to: {', '.join(others)}."
            )
        return frozenset(ends)

    def _rewire(self) -> None:
        causes = self.cuts | {frozenset([switch]) for switch in self._dead}
        self._network.set_down(
            {cable for cable in self._network.cables if any(c <= cable.nodes for c in causes)}
        )

"""The supervisor's part in the faults of stores: which stand, and the processes behind them."""

from __future__ import annotations

from collections import defaultdict

from distcache_lab.network import daemons, store_files
from distcache_lab.network.pauses import Pauses
from distcache_lab.network.processes import Processes
from distcache_lab.network.run_dir import RunDir

_OUTLAST_A_RESTART = {"demoted"}


class StoreFaults:
    def __init__(
        self, processes: Processes, directory: RunDir, persistence: daemons.Persistence
    ) -> None:
        self._processes = processes
        self._directory = directory
        self._persistence = persistence
        self._noted: defaultdict[str, set[str]] = defaultdict(set)
        self.pauses = Pauses(processes)

    def standing(self) -> dict[str, list[str]]:
        """By store, for those that have any."""
        found = {
            name: sorted(self._noted[name] | ({"slow"} if name in self.pauses else set()))
            for name in self._processes.daemons
        }
        return {name: faults for name, faults in found.items() if faults}

    def note(self, store: str, fault: str) -> None:
        self._noted[store].add(fault)

    def forget(self, store: str) -> None:
        self._noted[store].clear()

    def before_start(self, name: str) -> None:
        """A Redis that starts has its first settings, and takes its socket's name back."""
        if self._noted.get(name) and not self._processes.is_running(name):
            self._noted[name] &= _OUTLAST_A_RESTART
            store_files.allow_saves(self._directory.state(name))

    def add_standby(self, store: str) -> None:
        name, node = daemons.standby_of(store), self._processes.daemons[store].node
        self._processes.start(
            daemons.store(
                name, node, "127.0.0.1", self._directory, self._persistence, daemons.STANDBY_PORT
            )
        )

    def remove_standby(self, store: str) -> None:
        self._processes.remove(daemons.standby_of(store))

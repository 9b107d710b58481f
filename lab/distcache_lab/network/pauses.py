"""Stops daemons for a while, once or again and again. The supervisor keeps the time."""

from __future__ import annotations

import math
import signal
from dataclasses import dataclass

from distcache_lab.network.processes import Processes


@dataclass
class _Schedule:
    pause_s: float
    period_s: float
    """From the start of one pause to that of the next. 0 for only one."""
    due_at: float
    stopped: bool = False


class Pauses:
    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self._schedules: dict[str, _Schedule] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._schedules

    def begin(self, name: str, pause_s: float, period_s: float, now: float) -> None:
        self._schedules[name] = _Schedule(pause_s, period_s, now)
        self.tend(now)

    def end(self, name: str) -> None:
        if self._schedules.pop(name, None):
            self._processes.send(name, signal.SIGCONT)

    def tend(self, now: float) -> float:
        """Does what is due, and returns the seconds until more is."""
        for name, schedule in list(self._schedules.items()):
            if schedule.due_at > now:
                continue
            if schedule.stopped and not schedule.period_s:
                self.end(name)
                continue
            schedule.stopped = not schedule.stopped
            self._processes.send(name, signal.SIGSTOP if schedule.stopped else signal.SIGCONT)
            awake_s = schedule.period_s - schedule.pause_s
            schedule.due_at = now + (schedule.pause_s if schedule.stopped else awake_s)
        return min((each.due_at - now for each in self._schedules.values()), default=math.inf)

"""Work of many steps, written as a generator, with a timer and retries that are its alone."""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple, TypeVar

from distcache_core.controller_api import StoreFacts
from distcache_core.errors import Error
from distcache_core.rpc import Method, Unavailable
from distcache_shim.effects import NEVER, Effects
from distcache_shim.stores.base import Failed, Survey
from distcache_shim.stores.errands import Errand, Job

FIRST_RETRY_S = 0.01
LAST_RETRY_S = 0.2
FIRST_TIMEOUT_S = 3.0
LAST_TIMEOUT_S = 64.0
REST_PER_WORK = 1.5
LONGEST_REST_S = 0.5
"""Work that took longer than this rest pays for has waited for a store, not for a processor."""

T = TypeVar("T")
Request = TypeVar("Request")


class _Call(NamedTuple):
    server: str
    method: Method[Any, Any]
    request: object


class _Sleep(NamedTuple):
    until: float
    light: bool


Steps = Generator[_Call | Errand | Survey | _Sleep, Any, T]
"""A task, or a part of one that `yield from` runs."""


class Task:
    """Runs a body, which waits for one thing at a time.

        def body(task: Task) -> Steps[None]:
            walked = yield from task.ask(Walk(0, 100))
            yield from task.sleep(1.0)

        task = Task(effects, body, now)
        task.on_time(now)       # whenever `wake_at` has come

    A body that raises an `Error` starts again after a pause.
    """

    def __init__(self, effects: Effects, body: Callable[[Task], Steps[None]], now: float) -> None:
        self.now = now
        self.wake_at = now
        self.trouble: str | None = None
        """Why its latest attempt failed."""
        self._effects = effects
        self._steps: Steps[None] | None = self.persist(partial(body, self))
        self._is_dozing = True
        self._timeout_s = FIRST_TIMEOUT_S

    def cancel(self) -> None:
        """It takes no further step. What it has asked for may still take effect."""
        self._steps, self.wake_at = None, NEVER

    def on_time(self, now: float) -> None:
        if self.wake_at <= now:
            self._go_on(None, now)

    def rouse(self, now: float) -> None:
        """Ends a `doze`, at the next `on_time`."""
        if self._is_dozing and self._steps:
            self.wake_at = min(self.wake_at, now)

    def sleep(self, seconds: float) -> Steps[None]:
        yield _Sleep(self.now + seconds, False)

    def rest(self, began: float) -> Steps[None]:
        """After a piece of work, so that such work takes a bounded share of any machine's time."""
        yield from self.sleep(min(REST_PER_WORK * (self.now - began), LONGEST_REST_S))

    def doze(self, seconds: float = NEVER) -> Steps[None]:
        yield _Sleep(self.now + seconds, True)

    def ask(self, job: Job[T], on: str = "", not_on: str = "") -> Steps[T]:
        """Runs an errand in this server's store. Raises its error."""
        result: T = _checked((yield Errand(job, on, not_on)))
        return result

    def survey(self) -> Steps[StoreFacts]:
        """Ends when the store has answered all requests that it has been handed so far."""
        if isinstance(outcome := (yield Survey(for_moves=True)), Failed):
            raise Unavailable(outcome.reason)
        facts: StoreFacts = outcome.facts
        return facts

    def call(self, server: str, method: Method[Request, T], request: Request) -> Steps[T]:
        """Calls another shim. Raises the call's error, and allows longer after a time-out."""
        began = self.now
        answer = yield _Call(server, method, request)
        was_slow = self.now - began > self._timeout_s / 2
        self._timeout_s = min(2 * self._timeout_s, LAST_TIMEOUT_S) if was_slow else FIRST_TIMEOUT_S
        result: T = _checked(answer)
        return result

    def persist(self, attempt: Callable[[], Steps[T]], but: type[Error] | None = None) -> Steps[T]:
        """Repeats an attempt until it raises no `Error`, or one of the kind `but`."""
        pause_s = FIRST_RETRY_S
        while True:
            try:
                result = yield from attempt()
            except Error as error:
                if but and isinstance(error, but):
                    raise
                self.trouble = str(error)
            else:
                self.trouble = None
                return result
            yield from self.sleep(pause_s)
            pause_s = min(2 * pause_s, LAST_RETRY_S)

    def _go_on(self, answer: object, now: float) -> None:
        if self._steps is None:
            return
        self.now, self.wake_at, self._is_dozing = now, NEVER, False
        try:
            wanted = self._steps.send(answer)
        except StopIteration:
            self.cancel()
            return
        if self._steps is None:
            return
        if isinstance(wanted, _Sleep):
            self.wake_at, self._is_dozing = wanted
        elif isinstance(wanted, _Call):
            self._effects.call(*wanted, self._timeout_s, self._go_on)
        elif isinstance(wanted, Survey):
            self._effects.ask_store(wanted, self._go_on)
        else:
            self._effects.run_errand(wanted, self._go_on)


def _checked(answer: Any) -> Any:
    if isinstance(answer, Error):
        raise answer
    return answer

"""The agent's shell: the clock, the driver's session, and other threads' errands."""

from __future__ import annotations

import contextlib
import gc
import logging
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import Empty, SimpleQueue
from random import SystemRandom
from time import monotonic
from typing import TypeVar

from distcache_agent.agent import Agent
from distcache_agent.bfrt import Session, SessionOptions
from distcache_agent.cache import Answer, Cache
from distcache_agent.shim_calls import ShimCalls
from distcache_core import rpc
from distcache_core.agent_api import AgentStatus
from distcache_core.controller_api import SwitchReport
from distcache_core.daemon import Daemon
from distcache_core.errors import Error
from distcache_core.fabric_map import FabricMap

log = logging.getLogger(__name__)

MAP_WAIT_S = 0.05
DRIVER_DEADLINE_S = 9.0
"""With a call in every second, a driver that hangs is given up within ten."""
RECONNECT_PAUSE_S = 0.2
ERRAND_TIMEOUT_S = 3.0

_T = TypeVar("_T")


class Runner:
    """Only the thread in `run` touches the switch. Others hand it errands, one each at a time."""

    def __init__(self, host: Daemon) -> None:
        self.report = SwitchReport(ready=False)
        self.trouble: str | None = "Waiting for the controllers' map."
        self._host = host
        self._map: FabricMap | None = None
        self._errands: SimpleQueue[Callable[[Agent], None] | None] = SimpleQueue()
        self._shim_calls = ShimCalls(host.credentials)
        host.on_stop = self._wake

    def use_map(self, fabric_map: FabricMap) -> None:
        self._map = fabric_map
        self._wake()

    def ask(self, question: Callable[[Agent], _T]) -> _T:
        """Runs `question` on the agent's thread. Raises Unavailable when there is no session."""
        if trouble := self.trouble:
            raise rpc.Unavailable(trouble)
        answer: Future[_T] = Future()
        self._errands.put(lambda agent: answer.set_result(question(agent)))
        try:
            return answer.result(ERRAND_TIMEOUT_S)
        except TimeoutError:
            raise rpc.Unavailable(
                self.trouble or "The switch's driver is slow to answer."
            ) from None

    def status(self) -> AgentStatus:
        try:
            return self.ask(Agent.status)
        except rpc.Unavailable as error:
            return AgentStatus(False, str(error))

    def run(self) -> None:
        # A batch makes thousands of objects, which would set off collections of all the others.
        gc.freeze()
        gc.set_threshold(20_000)
        with contextlib.closing(self._shim_calls):
            while self._host.running(0 if self._map else MAP_WAIT_S):
                if self._map is None:
                    continue
                try:
                    self._serve_session(self._map)
                except Error as error:
                    trouble = f"The switch cannot be driven: {str(error).rstrip('.')}."
                    if trouble != self.trouble:
                        log.error("%s", trouble)
                    self.trouble, self.report = trouble, SwitchReport(ready=False)
                    self._drop_errands()
                    self._host.running(RECONNECT_PAUSE_S)

    def _serve_session(self, fabric_map: FabricMap) -> None:
        name = self._host.name
        switch = fabric_map.fabric.switches[name]
        options = SessionOptions(DRIVER_DEADLINE_S, patience_s=1.0, on_news=self._wake)
        with Session(switch.role, f"127.0.0.1:{switch.bfrt_port}", options) as session:
            agent = Agent(session, name, fabric_map, SystemRandom(), monotonic())
            while self._host.running():
                agent.step(self._map or fabric_map, monotonic())
                self.trouble, self.report = None, agent.report
                if cache := agent.cache:
                    servers = agent.wiring.map.fabric.servers
                    for server, request in cache.take_calls():
                        done = partial(self._deliver, cache, server)
                        self._shim_calls.start(server, servers[server].control, request, done)
                with contextlib.suppress(Empty):
                    if errand := self._errands.get(timeout=max(agent.due_at - monotonic(), 0)):
                        errand(agent)

    def _wake(self) -> None:
        self._errands.put(None)

    def _deliver(self, cache: Cache, server: str, answer: Answer | None) -> None:
        def errand(agent: Agent) -> None:
            if agent.cache is cache:
                cache.on_answer(server, answer, monotonic())

        self._errands.put(errand)

    def _drop_errands(self) -> None:
        with contextlib.suppress(Empty):
            while True:
                self._errands.get_nowait()

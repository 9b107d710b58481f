"""A switch: the translated P4 behind its driver, and the real agent."""

from distcache_agent.agent import Agent
from distcache_agent.bfrt import Session
from distcache_core.controller_api import SwitchReport
from distcache_core.wire import TICK_S
from distcache_softswitch.bfrt import Driver
from distcache_softswitch.device import open_device
from simulation.world import Clock

CLOCK_PERIOD_S = TICK_S * 2**32
SHIM_CALL_TIMEOUT_S = 0.4


class SimSwitch:
    def __init__(self, fleet, name, program):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self.map = None
        """The newest map that the agent has seen, which it keeps on disk."""
        self.device = self.agent = self._session = None
        self._program = program
        self._ports = {p.dev_port: peer for peer, p in fleet.fabric.switches[name].ports.items()}
        self._agent_clock = Clock(self.world)
        self.boot()
        self.world.every(0.1, self._step)
        self.world.every(fleet.fabric.tuning.heartbeat_s, self._heartbeat)

    def boot(self, wrap_in_s=None):
        if self.device is None:
            self.device = open_device(self._program, "user", 2)
            self.device.port_is_up = lambda port: self.fleet.has_link(self.name, self._ports[port])
            self._driver = Driver(self.device)
            self.clock = Clock(self.world, wrap_in_s and CLOCK_PERIOD_S - wrap_in_s)
        self.agent_wanted = True

    def power_off(self):
        self.kill_agent()
        if self.device:
            self.device.close()
        self.device = None

    def kill_agent(self):
        if self._session:
            self._session.close()
        self.agent = self._session = None
        self.agent_wanted = False

    def on_frame(self, sender, frame):
        if self.device is None:
            return
        reading_s = self.clock()
        if reading_s > CLOCK_PERIOD_S:
            self.world.seen["after_wrap"] += 1
        self.device.set_clock(int(reading_s * 1e9) % 2**48)
        port = self.fleet.fabric.switches[self.name].ports[sender].dev_port
        for out_port, out_frame in self.device.inject(port, frame):
            self.fleet.transmit(self.name, self._ports[out_port], out_frame)

    def on_map(self, fabric_map):
        if self.agent_wanted and (self.map is None or fabric_map.version > self.map.version):
            self.map = fabric_map if self.name in fabric_map.fabric.switches else self.map

    def _heartbeat(self):
        if self.agent_wanted:
            self.fleet.sync(self, self.agent.report if self.agent else SwitchReport(False))

    def _step(self):
        if self.agent is None and self.agent_wanted and self.map:
            self._session = Session(self._program.name, self._driver)
            self.agent = Agent(
                self._session, self.name, self.map, self.world.fork(), self._agent_clock()
            )
            if self.agent.cache:
                self.world.seen["taken_over"] += len(self.agent.cache.policy.residents)
        if self.agent:
            self.agent.step(self.map, self._agent_clock())
            self._make_calls()

    def _make_calls(self):
        if cache := self.agent.cache:
            for server, request in cache.take_calls():
                self._call(cache, server, request)

    def _call(self, cache, server, request):
        waiting = [True]

        def answered(answer):
            if waiting and self.agent and self.agent.cache is cache:
                waiting.clear()
                cache.on_answer(server, answer, self._agent_clock())
                self._make_calls()

        def arrived():
            if (answer := self.fleet.nodes[server].on_call(self.name, request)) is not None:
                self.world.call(server, self.name, answered, answer)

        self.world.call(self.name, server, arrived)
        self.world.after(SHIM_CALL_TIMEOUT_S, answered, None)

"""The packet suite's runner for a switch that takes no injection, such as the Tofino model.

A lab's switch is driven over gRPC, and frames are sent and captured at its neighbours' ends of the
veths. The lab's other daemons are stopped, and each test has a newly started driver.
"""

import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import pytest

from distcache_agent.agent import DROP_REASONS
from distcache_agent.bfrt import Session
from distcache_agent.forwarding import Forwarding
from distcache_lab.network import linux
from distcache_lab.network.tools import tool
from distcache_lab.network.topology import HOST_INTERFACE
from packets.rig import CacheRig, Rig
from support.lab import eventually, on_host, running_lab

ETH_P_ALL = 3
# The model is slower than the software engines by orders of magnitude.
MODEL_SLOWDOWN = 10
FOLLOWING_FRAME_S = 0.01
UNCOUNTED_DROP_S = 3.0
DIGEST_S = 0.5
START_S = 90
MAX_RELAYED = 4


class WirePorts:
    def __init__(self, session, sockets, slowdown):
        self.settle_s = DIGEST_S * slowdown
        self._drops = session.counter("verdict.drops")
        self._sockets = sockets
        self._slowdown = slowdown

    def set_ticks(self, ticks):
        pytest.skip("it sets the switch's clock, which cannot be done over the wire")

    def exchange(self, port, frame):
        """Waits until a frame has left or the program has counted a drop, then for any other."""
        assert self._receive(0) == [], "a frame left the switch after its exchange had ended"
        dropped = self._dropped()
        self._sockets[port].send(frame)
        deadline = time.monotonic() + UNCOUNTED_DROP_S * self._slowdown
        while not (frames := self._receive(FOLLOWING_FRAME_S)):
            if self._dropped() > dropped or time.monotonic() > deadline:
                break
        while len(frames) < 16 and (more := self._receive(FOLLOWING_FRAME_S * self._slowdown)):
            frames += more
        return frames

    def _dropped(self):
        return sum(count.packets for count in self._drops.read(DROP_REASONS).values())

    def _receive(self, wait_s):
        ready = select.select(self._sockets.values(), [], [], wait_s)[0]
        # A packet socket is not shown what it sends itself.
        return [(port, end.recv(1 << 16)) for port, end in self._sockets.items() if end in ready]


@contextmanager
def silent_lab(engine):
    """A lab in which nothing runs, and no host answers a frame."""
    if not linux.is_privileged():
        pytest.skip("only root can open a packet socket on a lab's node")
    with running_lab(engine=engine, controllers=1) as lab:
        for daemon in reversed(lab.daemons()):
            lab.kill(daemon.name)
        for host in (*lab.fabric.servers, *lab.fabric.clients):
            lab.run([tool("ip"), "address", "flush", "dev", HOST_INTERFACE], host, check=True)
        yield lab


@contextmanager
def wire_rig(lab, name):
    switch = lab.fabric.switches[name]
    slowdown = MODEL_SLOWDOWN if lab.engine == "model" else 1
    with ExitStack() as stack:
        for daemon in lab.daemons(name):
            if not daemon.name.startswith("agent-"):
                stack.callback(lab.kill, daemon.name)
                lab.start(daemon.name)
        sockets = {
            port.dev_port: stack.enter_context(_far_end(lab, name, peer))
            for peer, port in switch.ports.items()
        }
        address = stack.enter_context(_relay(lab, name, switch.bfrt_port))
        session = stack.enter_context(Session(switch.role, address))
        # The rig's agent routes only through ports that have a link when it starts.
        forwarding = Forwarding(session)
        forwarding.set_ports(name, switch)
        eventually(lambda: not forwarding.ports_down(), START_S * slowdown)
        ports = WirePorts(session, sockets, slowdown)
        yield (Rig if switch.role == "client_leaf" else CacheRig)(name, session, ports)


def _far_end(lab, switch, peer):
    interface = HOST_INTERFACE
    if peer in lab.fabric.switches:
        interface = lab.fabric.switches[peer].ports[switch].interface
    with on_host(lab, peer):
        # With no program of its own, a veth takes frames from XDP only if it has GRO on.
        linux.set_offload(interface, linux.ETHTOOL_SGRO, lab.engine == "xdp")
        end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        end.bind((interface, ETH_P_ALL))
    return end


@contextmanager
def _relay(lab, node, port):
    """A gRPC address for a port on a node's loopback.

    gRPC may connect from any of its threads, and those belong to no node. A Unix socket leads to
    the same place from all of them.
    """
    path = lab.directory.path / "relay.sock"
    with socket.socket(socket.AF_UNIX) as listener, ThreadPoolExecutor(MAX_RELAYED * 2 + 1) as pool:

        def pump(source, sink):
            with source, suppress(OSError):
                while data := source.recv(1 << 16):
                    sink.sendall(data)
            with sink, suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

        def accept():
            with suppress(OSError):
                while True:
                    near, far = listener.accept()[0], lab.open_socket(node, "tcp")
                    far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    far.connect(("127.0.0.1", port))
                    pool.submit(pump, near.dup(), far.dup())
                    pool.submit(pump, far, near)

        listener.bind(str(path))
        listener.listen()
        pool.submit(accept)
        try:
            yield f"unix:{path}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            path.unlink()

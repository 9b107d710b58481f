"""One switch of the lab's fabric, programmed by the real agent, with frames in and out."""

from contextlib import contextmanager
from random import Random

from distcache_agent.agent import Agent
from distcache_agent.bfrt import Session
from distcache_agent.cache_tables import CacheTables
from distcache_controller.remap import first_map
from distcache_core import wire
from distcache_core.keys import KeyHasher
from distcache_core.programs import source_of
from distcache_core.wire import UDP_PORT, Op, Update
from distcache_lab.network.topology import lab_fabric
from distcache_softswitch.bfrt import Driver
from distcache_softswitch.device import build, open_device
from support.frames import parse_udp, udp_frame

FABRIC = lab_fabric()
MAP = first_map(FABRIC)
CLIENT = FABRIC.clients["client0"].address
CLIENT_PORT = 40000
id_of = KeyHasher(bytes.fromhex(FABRIC.key_seed)).id_of


def keys_of(server, spine=None):
    """Keys that a server stores, and that a spine caches if one is named."""
    for number in range(1 << 20):
        key = b"key:%d" % number
        if MAP.server_of(id_of(key)) == server and (not spine or MAP.caches(spine, id_of(key))):
            yield key


def query(op, key, request_id=1, body=None, **fields):
    header = wire.unpack_query(wire.pack_request(op, request_id, id_of(key), 0))
    return wire.QUERY.pack(*header._replace(**fields)) + (key if body is None else body)


class InjectedPorts:
    """Frames handed straight to a software engine, whose clock stands still until it is set."""

    settle_s = 0.0
    """How long a digest may take to arrive."""

    def __init__(self, device):
        self._device = device
        device.port_is_up = lambda port: True
        self.set_ticks(1000)

    def exchange(self, port, frame):
        return self._device.inject(port, frame)

    def set_ticks(self, ticks):
        self._device.set_clock(ticks % 2**32 << 16)


class Rig:
    """A port goes by the name of the node at its other end."""

    def __init__(self, name, session, ports):
        self.name, self.session = name, session
        self.switch = FABRIC.switches[name]
        self.agent = Agent(session, name, MAP, Random(0), 0.0)
        self.set_ticks = ports.set_ticks
        self.settle_s = ports.settle_s
        self._ports = ports
        self._peers = {port.dev_port: peer for peer, port in self.switch.ports.items()}

    def port(self, peer):
        return self.switch.ports[peer].dev_port

    def send(self, peer, frame):
        """What leaves the switch, as pairs of peer and frame."""
        return [(self._peers[p], f) for p, f in self._ports.exchange(self.port(peer), frame)]

    def send_udp(self, peer, src, dst, payload, ports=(CLIENT_PORT, UDP_PORT)):
        """The one datagram that leaves, and toward whom."""
        ((out, frame),) = self.send(peer, udp_frame(src, dst, *ports, payload))
        return out, parse_udp(frame)

    def drops(self):
        return {reason: count for reason, count in self.agent.status().drops.items() if count}


class CacheRig(Rig):
    """A spine or storage leaf, with the moves of a client, a shim and an agent."""

    def __init__(self, name, session, ports):
        super().__init__(name, session, ports)
        self.tables = CacheTables(session, 2)
        spine = self.switch.role == "spine"
        self.layer = wire.Layer.SPINE if spine else wire.Layer.LEAF
        self.upstream = ["edge0"] if spine else ["spine0", "spine1"]
        # One server behind each pipe, and the neighbour toward it.
        self.homes = {"server0": "leaf0", "server2": "leaf1"}
        if not spine:
            self.homes = {"server0": "server0", "server1": "server1"}

    def key(self, server="server0", skip=0):
        keys = keys_of(server)
        return [next(keys) for _ in range(skip + 1)][-1]

    def install(self, key, arrays=0xFF, entry=5, slot=9, ticket=0x0072C3D4):
        home = self.port(self.homes[MAP.server_of(id_of(key))])
        place = wire.Place(ticket, entry, slot, arrays, home)
        assert self.tables.install([(id_of(key), place)]) == []
        return place

    def update(self, key, update):
        """Sends an update as the key's shim would, and returns the acknowledgement."""
        server = MAP.server_of(id_of(key))
        shim, home = FABRIC.servers[server].address, self.homes[server]
        payload = wire.pack_update(update)
        out, ack = self.send_udp(home, shim, self.switch.address, payload, (UDP_PORT, UDP_PORT))
        assert (out, ack.src, ack.dst) == (home, self.switch.address, shim)
        return wire.unpack_update(ack.payload)

    def fill(self, key, place, value, version=1, lease_ticks=200_000):
        """Returns the version that it got to, and the time at which the lease ends."""
        now = self.update(key, Update(Op.LEASE, place._replace(arrays=0), version, 0)).time
        length = wire.ABSENT if value is None else len(value)
        steps = [(*piece, 0) for piece in wire.fill_pieces(value or b"", place.arrays)]
        for op, arrays, piece, time in [*steps, (Op.LEASE, 0, b"", now + lease_ticks)]:
            version += 1
            update = Update(op, place._replace(arrays=arrays), version, time, length, piece)
            assert self.update(key, update).op == Op.ACCEPTED
        return version, now + lease_ticks

    def get(self, key, via=None, **fields):
        server = FABRIC.servers[MAP.server_of(id_of(key))].address
        payload = query(Op.GET, key, **{"layer": self.layer, **fields})
        return self.send_udp(via or self.upstream[0], CLIENT, server, payload)

    def read(self, key, via=None):
        """The value that the switch serves, None for an absent key, or "miss"."""
        out, datagram = self.get(key, via)
        header = wire.unpack_query(datagram.payload)
        if header.op == Op.GET:
            assert out == self.homes[MAP.server_of(id_of(key))]
            assert datagram.payload[wire.QUERY.size :] == key
            return "miss"
        assert (header.op, out) == (Op.HIT, via or self.upstream[0])
        if header.value_length == wire.ABSENT:
            return None
        return datagram.payload[wire.QUERY.size :][: header.value_length]


@contextmanager
def injected_rig(name, engine):
    role = FABRIC.switches[name].role
    with open_device(build(source_of(role), engine), engine, 2) as device:
        ports = InjectedPorts(device)
        with Session(role, Driver(device)) as session:
            yield (Rig if role == "client_leaf" else CacheRig)(name, session, ports)

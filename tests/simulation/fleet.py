"""A whole fabric in simulated time."""

from dataclasses import replace
from functools import cache
from itertools import count, product
from typing import NamedTuple

from distcache_controller.remap import first_map
from distcache_core import views
from distcache_core.fabric import Tuning
from distcache_core.keys import PARTITIONS, KeyHasher, partition_of
from distcache_core.ownership import is_ahead
from distcache_core.programs import source_dir
from distcache_core.wire import Layer, Op
from distcache_lab.consistency.checker import Operation
from distcache_lab.network.topology import lab_fabric
from distcache_softswitch.device import build
from simulation.clients import SimClient
from simulation.controllers import SimController
from simulation.servers import SimServer
from simulation.switches import SimSwitch
from simulation.truth import Truth
from simulation.values import GET, HASH_READS, TAG_BYTES, make_value


class Build(NamedTuple):
    """Few places for more keys than fit, so that entries and slots change hands all the time."""

    slots_per_pipe: int
    cache_entries: int
    long_sizes: tuple[int, ...]
    """Mostly those of which it can hold one."""


SHORT_SIZES = 8, 16, 17, 48, 64, 65, 100, 128, 128
# A part has 118 bytes of an answer. RESP adds 8 or 9 to a field, and about 45 to a whole hash.
TIGHT = Build(2, 3, (129, 129, 180, 228, 236, 237))
ROOMY = Build(10, 11, (129, 228, 229, 236, 237, 354, 355, 500, 944, 945, 1024, 1024, 1025, 1100))
LONG_SHARE = 0.5
HASH_SHARE = 0.3
STRAGGLE_S = 0.02
"""Less than a client waits for the parts of a view."""
TUNING = Tuning(
    hot_threshold=2,
    lease_s=0.3,
    dead_after_s=0.8,
    grace_s=0.5,
    move_keys_per_s=10_000,
    move_mib_per_s=0.001,
    replicate_above=5,
)
OPS = {op.value: op for op in Op}
SPINE_HIT = bytes([Op.HIT, Layer.SPINE])
KEYS = 8
COLD_KEYS = 60
"""These are seldom written and never read, so a move's own pace takes most of them along."""


@cache
def program(sources, role, size):
    defines = {
        "SLOTS_PER_PIPE": size.slots_per_pipe,
        "ENTRIES_PER_PIPE": size.cache_entries + 3,
        "SHARED_LEASES": 3,
        "CACHE_ENTRIES": size.cache_entries + 1,
    }
    return build(sources / f"{role}.p4", "user", defines)


class Fleet:
    def __init__(self, world, sources=None, spines=2):
        self.world = world
        # A view in several parts gets no extra copies, which are what more spines are for.
        self._long_share = LONG_SHARE if spines <= 2 else 0
        self._build = world.random.choice((TIGHT, ROOMY))
        tuning = replace(TUNING, cache_entries=self._build.cache_entries)
        self.fabric = lab_fabric(spines, tuning=tuning)
        self.id_of = KeyHasher(bytes.fromhex(self.fabric.key_seed)).id_of
        self.keys = [b"key:%d" % world.random.getrandbits(32) for _ in range(KEYS)]
        self.weights = [2.0**-rank for rank in range(KEYS)]
        self.ttl_share = self.resize_share = 0.1
        self.least_size = 0
        self.retype_share = 0.03
        self.straggle_share = 0.05
        """Of the requests for a view's further parts, those that leave their client late."""
        self.written = {}
        """Each value, by its tag."""
        self.deaf_to_moves = set()
        """Nodes that the controllers send no map with a move under way."""
        self.on_move = []
        """Each is called with every move, as the first node is told of it."""
        self.history = []
        self.truth = Truth(world)
        self.down_links = set()
        self.deaf = set()
        """Those of the world's cuts that the ports at their ends can see."""
        self._sizes = {key: self._new_size() for key in self.keys}
        self._usual_reads = {key: self._new_read(HASH_SHARE) for key in self.keys}
        self._serials = count()
        self._maps = {}
        self.switches = [
            SimSwitch(self, name, program(sources or source_dir(), switch.role, self._build))
            for name, switch in self.fabric.switches.items()
        ]
        self.servers = [SimServer(self, name) for name in self.fabric.servers]
        self.controllers = [SimController(self, name) for name in self.fabric.controllers]
        self.clients = []
        self.nodes = {n.name: n for n in (*self.switches, *self.servers, *self.controllers)}
        self.cold_keys = [b"cold:%d" % number for number in range(COLD_KEYS)]
        first = first_map(self.fabric)
        for key in self.cold_keys:
            self.nodes[first.server_of(self.id_of(key))].store.write(key, key)
            self.history.append(Operation(key, "set", -1.0, 0.0, key))
        for server in self.servers:
            server.store.save()

    def misplaced_key(self):
        """Once no move is left: one that is in a store that is not its server's."""
        for key in (*self.cold_keys, *self.keys):
            holders = {server.name for server in self.servers if key in server.store.data}
            holders &= self.map.fabric.servers.keys()
            allowed = {self.map.server_of(self.id_of(key))}
            if holders - allowed:
                return f"{key} belongs in {allowed}, and is in {holders}"
        return None

    def read_every_key(self):
        for key in (*self.cold_keys, *self.keys):
            self.nodes[self.map.server_of(self.id_of(key))].store.read(key)

    def start_clients(self):
        self.clients = [SimClient(self, name) for name in self.fabric.clients]
        self.nodes |= {client.name: client for client in self.clients}

    def close(self):
        for switch in self.switches:
            switch.power_off()
        for server in self.servers:
            server.hand_in_events()

    def usual_read(self, key):
        """With its version of RESP. Writes give the key the type that suits it."""
        return self._usual_reads.get(key, (GET, 2))

    def new_value(self, key, may_be_hash=True):
        """Mostly of the same type and length as the last."""
        random = self.world.random
        if key in self._sizes and random.random() < self.resize_share:
            self._sizes[key] = self._new_size()
        if key in self._sizes and random.random() < self.retype_share:
            self._usual_reads[key] = self._new_read(self.usual_read(key)[0] == GET)
        size = max(self._sizes.get(key, TAG_BYTES), self.least_size if key in self._sizes else 0)
        is_hash = may_be_hash and self.usual_read(key)[0] != GET
        value = make_value(next(self._serials), size, is_hash)
        self.written[value[:TAG_BYTES]] = value
        return value

    def _new_size(self):
        random = self.world.random
        return random.choice(
            self._build.long_sizes if random.random() < self._long_share else SHORT_SIZES
        )

    def _new_read(self, hash_share):
        random = self.world.random
        read = random.choice(HASH_READS) if random.random() < hash_share else GET
        return read, random.choice((2, 3))

    def has_link(self, switch, peer):
        powered = peer not in self.fabric.switches or self.nodes[peer].device is not None
        return powered and frozenset((switch, peer)) not in self.down_links

    def request(self, client, frame, status):
        random = self.world.random
        if status == views.FURTHER_PART and random.random() < self.straggle_share:
            self.world.after(random.uniform(0, STRAGGLE_S), self.transmit, client, "edge0", frame)
        else:
            self.transmit(client, "edge0", frame)

    def transmit(self, sender, receiver, frame):
        if frame[43:45] == SPINE_HIT and sender.startswith("spine"):
            extra = self.nodes[sender].map.extra_copies.get(frame[54:70].hex(), ())
            self.world.seen["extra_copy_answered"] += sender in extra
        if receiver in self.deaf and frame[43] in (Op.LEASE, Op.FILL_LOW, Op.FILL_HIGH):
            self.world.seen["update_withheld"] += 1
        elif not self.world.cut or frozenset((sender, receiver)) not in self.world.cut:
            self.world.carry(OPS[frame[43]], self.nodes[receiver].on_frame, sender, frame)

    @property
    def map(self):
        """The newest that any node was sent."""
        return self._maps[max(self._maps)][0]

    @property
    def has_moved_keys(self):
        return any(fabric_map.moves for fabric_map, _ in self._maps.values())

    def sync(self, node, report, shim=None):
        for controller in self.controllers:
            self.world.call(node.name, controller.name, controller.on_sync, node, report, shim)

    def publish(self, fabric_map):
        """Checks that a version stands for one map, and keeps only the partitions in use.

        Writing all the others into the client leaf would take most of a run's time.
        """
        if fabric_map.version not in self._maps:
            if self._maps and fabric_map.version > max(self._maps):
                before = self._maps[max(self._maps)]
                assert not is_ahead(before[0], fabric_map), "a node would refuse the map"
                for name in sorted({*fabric_map.fabric.servers} - {*before[0].fabric.servers}):
                    self.nodes[name].store.empty()
                gone = before[0].extra_copies.keys() - fabric_map.extra_copies.keys()
                self.world.seen["extra_copies_ended"] += len(gone)
            known = {move.number for earlier, _ in self._maps.values() for move in earlier.moves}
            for move, listener in product(fabric_map.moves, self.on_move):
                if move.number not in known:
                    listener(move)
            self.world.seen["taken_back"] += any(move.undoes for move in fabric_map.moves)
            partitions = bytearray(PARTITIONS)
            for partition in (partition_of(self.id_of(key)) for key in self.keys):
                partitions[partition] = fabric_map.partitions[partition]
            self._maps[fabric_map.version] = (
                fabric_map,
                replace(fabric_map, partitions=bytes(partitions)),
            )
        first, sparse = self._maps[fabric_map.version]
        assert first is fabric_map or first == fabric_map, f"two maps have version {first.version}"
        self.world.seen["withdrawn"] += bool(fabric_map.withdrawn)
        return sparse

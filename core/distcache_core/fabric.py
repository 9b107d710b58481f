"""The fabric as the operator describes it, once it has been read and found valid."""

from __future__ import annotations

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Literal

FABRIC_FORMAT = 1

PORTS_PER_PIPE = 128
MAX_SWITCHES_PER_LAYER = 255
# A cache hit returns through the mirror session of its port, and Tofino 2 has 255 of them.
MAX_PORTS_PER_SWITCH = 255
MAX_CACHE_ENTRIES = 65536
MAX_LEASE_S = 15.0

Role = Literal["spine", "storage_leaf", "client_leaf"]
Engine = Literal["tofino", "model", "xdp", "user"]
Chip = Literal["tofino1", "tofino2"]
StoreKind = Literal["redis", "memcached"]
PROXY_SOCKET = "/run/distcache-proxy/redis.sock"
MAX_PROXY_WORKERS = 256
STORE_PORTS = {"redis": 6379, "memcached": 11211}


def pipe_of(dev_port: int) -> int:
    return dev_port // PORTS_PER_PIPE


@dataclass(frozen=True, order=True)
class Endpoint:
    """Where a daemon listens on the management network."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Port:
    """A switch port."""

    dev_port: int
    """The chip's number for it: pipe x 128 + the port within the pipe."""
    interface: str | None = None
    """The Linux interface behind it, on the software engines and the model."""
    speed: str = "100G"
    """The part of the driver's name for the speed after `BF_SPEED_`."""
    fec: Literal["none", "fc", "rs"] = "none"
    """Forward error correction."""


@dataclass(frozen=True)
class Switch:
    role: Role
    """Which of the three programs it runs."""
    host: str
    """Its name or address on the management network."""
    address: str
    """Its IPv4 address in the fabric: the target of coherence packets, and its hosts' gateway."""
    ports: dict[str, Port]
    """The ports in use, by the operator's name for each."""
    engine: Engine = "tofino"
    """What runs the program."""
    chip: Chip = "tofino1"
    """The chip that the program is compiled for."""
    pipes: int = 2
    """How many pipes the chip has, or the software engine models."""
    weight: float = 1.0
    """A spine's share of the keys, relative to the other spines."""
    agent_port: int = 7392
    """The agent's control port."""
    bfrt_port: int = 50052
    """The driver's BF Runtime port, on localhost."""
    metrics_port: int = 9392
    """The agent's HTTP port for metrics and health."""

    @property
    def agent(self) -> Endpoint:
        return Endpoint(self.host, self.agent_port)

    @property
    def mac(self) -> str:
        """The locally administered MAC address that all its ports use."""
        return (b"\x02\xdc" + IPv4Address(self.address).packed).hex(":")


@dataclass(frozen=True, order=True)
class Attachment:
    """One end of a cable."""

    switch: str
    port: str

    def __str__(self) -> str:
        return f"{self.switch}:{self.port}"


@dataclass(frozen=True, order=True)
class Link:
    """A cable from a leaf to a spine or, with no spines, from a client leaf to the storage leaf."""

    a: Attachment
    b: Attachment


@dataclass(frozen=True)
class Store:
    """The store behind one shim. Secrets are named by path, so a fabric file holds none."""

    kind: StoreKind = "redis"
    host: str = "127.0.0.1"
    port: int = 0
    """0 stands for the usual port of its kind."""
    socket: str | None = None
    """A Unix socket, used in place of host and port."""
    username: str | None = None
    """A Redis ACL user, or one in memcached's authentication file."""
    password_file: str | None = None
    """A file on the server that holds the password."""
    tls: bool = False
    ca_file: str | None = None
    """The authority that signed the store's certificate; the system's by default."""
    cert_file: str | None = None
    """The shim's certificate, for a store that asks for one."""
    key_file: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "port", self.port or STORE_PORTS[self.kind])


@dataclass(frozen=True)
class Server:
    host: str
    """Its name or address on the management network."""
    rack: str
    port: str
    """The port of its rack's leaf that it is cabled to."""
    address: str
    """Its IPv4 address in the fabric."""
    mac: str
    """The MAC address of its fabric interface, in lower case with colons."""
    interface: str | None = None
    """Its fabric interface, when the rollout is to configure it."""
    store: Store = Store()
    weight: float = 1.0
    """Its share of the keys, or with `rebalance` of the load, relative to the other servers."""
    control_port: int = 7393
    """The shim's control port."""
    metrics_port: int = 9393
    """The shim's HTTP port for metrics and health."""
    spare: bool = False
    """Whether it has keys only while the other servers need it."""

    @property
    def control(self) -> Endpoint:
        return Endpoint(self.host, self.control_port)


@dataclass(frozen=True)
class Rack:
    leaf: str
    """The storage leaf at its top."""


@dataclass(frozen=True)
class FrontCacheSettings:
    """Hot values in a proxy's own memory. It has a size or a target imbalance."""

    max_staleness_s: float
    """How old a value may be when it is served."""
    size: int | None = None
    """The most keys that it holds."""
    target_imbalance: float | None = None
    """It grows until the busiest server gets at most so many times the reads of the idlest."""
    max_mib: int = 64
    """The most that its values take."""


@dataclass(frozen=True)
class Proxy:
    """The Redis protocol on a client host. Secrets are named by path."""

    bind: str = "127.0.0.1"
    """The address that it listens on."""
    port: int = 6379
    """Plain TCP; 0 for none."""
    tls_port: int = 0
    socket: bool = False
    """Whether it also listens on PROXY_SOCKET."""
    password_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    ca_file: str | None = None
    """With it, a TLS client must show a certificate that this authority signed."""
    timeout_s: float = 5.0
    max_connections: int = 10000
    max_buffer_mib: int = 256
    metrics_port: int = 9394
    front_cache: FrontCacheSettings | None = None
    workers: int = 1
    """How many processes serve connections."""
    split_transactions: bool = False
    """Whether a transaction that spans shards runs as one on each, and so is not atomic."""


@dataclass(frozen=True)
class ClientHost:
    """An application host, or a router with application hosts behind it."""

    leaf: str
    """The client leaf that it is cabled to."""
    port: str
    address: str
    """Its IPv4 address in the fabric."""
    mac: str
    host: str | None = None
    """Its name on the management network; without one the rollout leaves it alone."""
    interface: str | None = None
    """Its fabric interface, when the rollout is to configure it."""
    routes: tuple[str, ...] = ()
    """IPv4 prefixes that are reached through it."""
    proxy: Proxy | None = None


@dataclass(frozen=True)
class Controller:
    host: str
    """Its name or address on the management network."""
    port: int = 7391
    metrics_port: int = 9391

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.host, self.port)


@dataclass(frozen=True)
class Etcd:
    """An etcd cluster that keeps the map in place of the controllers' own Paxos."""

    endpoints: tuple[str, ...]
    """Client URLs."""
    prefix: str = "/distcache"
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class Tuning:
    cache_entries: int = 10000
    """The most entries that one switch has. A long value takes up to nine."""
    hot_threshold: int = 3
    """Misses of one key, in one pipe and one second, at which the switch reports it. Unless it is
    raised, a storage leaf counts for up to a minute."""
    max_write_share: float = 0.3
    """A key with a larger share of writes among its operations is not cached."""
    lease_s: float = 2.0
    """How long a switch may serve a value without word from the shim."""
    max_value_bytes: int = 16 << 20
    """The largest value that a shim accepts."""
    load_period_s: float = 0.25
    """How often a switch's load figure is renewed."""
    heartbeat_s: float = 0.25
    """How often agents report to the controller."""
    dead_after_s: float = 1.5
    """The silence after which a switch counts as dead."""
    grace_s: float = 30.0
    """How long a failed spine keeps its partition, so that a reboot moves no keys."""
    adaptive_copies: bool = True
    """Whether a key that outgrows its two switches gets copies on more spines."""
    move_keys_per_s: int = 5000
    """The most keys that a server takes over in a second, beside those that clients ask for."""
    move_mib_per_s: float = 32.0
    """The same bound, in bytes."""
    rebalance: bool = False
    """Whether servers move their boundaries to even out their loads."""
    rebalance_period_s: float = 60.0
    """How often they compare their loads."""
    max_imbalance: float = 1.1
    """How far over its share of a locality's load a server may be before boundaries move."""
    locality_size: int = 15
    """How many servers compare their loads, on average."""
    server_capacity: int = 0
    """The requests a second that a server of weight 1 is to carry at most. With 0, no spare is
    taken or given back."""
    replicate_above: int = 0
    """The reads a second for each of which a key too large for the switches gets one more server
    that answers them. 0 turns that off."""
    max_cached_bytes: int = 1024
    """The longest value, or reply to a command, that switches answer with."""


@dataclass(frozen=True)
class Fabric:
    name: str
    service_address: str
    """The one IPv4 address that clients send to."""
    key_seed: str
    """32 hex digits that key the hash from keys to ids. Changing it moves every key."""
    switches: dict[str, Switch]
    links: tuple[Link, ...]
    racks: dict[str, Rack]
    servers: dict[str, Server]
    clients: dict[str, ClientHost]
    controllers: dict[str, Controller]
    tuning: Tuning = field(default_factory=Tuning)
    etcd: Etcd | None = None
    tls: bool = True
    """Whether control calls use mutual TLS."""
    databases: int = 1
    """How many of each Redis's databases are the fabric's. It leaves the others alone."""

    def named(self, role: Role) -> list[str]:
        """The switches of one role, in the file's order."""
        return [name for name, switch in self.switches.items() if switch.role == role]

    def leaf_of(self, server: str) -> str:
        return self.racks[self.servers[server].rack].leaf

    def dev_port(self, end: Attachment) -> int:
        return self.switches[end.switch].ports[end.port].dev_port

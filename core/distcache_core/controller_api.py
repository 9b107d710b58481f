"""The controllers' calls, and the operator's client for them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeVar

from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap, Move
from distcache_core.identity import Credentials, Identity
from distcache_core.keys import ID_BYTES
from distcache_core.map_codec import decode_map, encode_map, fingerprint
from distcache_core.repeats import Permit
from distcache_core.rpc import Channel, Empty, Method, Refused, Unavailable

T = TypeVar("T")


@dataclass(frozen=True)
class HotKey:
    key_id: bytes
    reads_per_s: float
    """At the switch that reports it."""
    writes_per_s: float = 0.0


@dataclass(frozen=True)
class Traffic:
    """What a caching switch is asked, by which the controller finds keys that need more copies."""

    requests_per_s: float
    cached_reads_per_s: float
    hot: tuple[HotKey, ...] = ()
    """Its hottest keys, and all that have extra copies."""

    def is_sound(self) -> bool:
        rates = [self.requests_per_s, self.cached_reads_per_s]
        rates += [rate for key in self.hot for rate in (key.reads_per_s, key.writes_per_s)]
        return all(0 <= rate < 1e15 for rate in rates) and all(
            len(key.key_id) == ID_BYTES for key in self.hot
        )


@dataclass(frozen=True)
class SwitchReport:
    """What an agent says of its switch in each heartbeat."""

    ready: bool
    """Whether the driver is up and the switch is programmed."""
    ports_down: tuple[str, ...] = ()
    """By their names in the fabric file."""
    applied_version: int = 0
    """The version of the newest map whose routes and partition are in the switch."""
    traffic: Traffic | None = None
    knows_databases: bool = False


@dataclass(frozen=True)
class StoreFacts:
    """What decides whether a store can give keys to another, or take them."""

    version: tuple[int, ...]
    """Of Redis or memcached. Redis cannot read what a later minor version of it dumps."""
    keys: int
    obstacle: str | None = None
    """Why it can do neither, such as a command that the shim is not allowed."""
    identity: str = ""
    """Names the store's process, however it is reached. Empty where that is not known."""
    history: str = ""
    """Changes whenever the store may have gone back in time."""
    refusal: str | None = None
    """What it answers writes with, if it refuses them. The first word is the error's code."""
    data_bytes: int = 0
    """The memory that its keys take."""
    room_bytes: int | None = None
    """How much more it may take. None for no limit."""
    evicts: Literal["nothing", "expiring", "anything"] = "nothing"
    """Which keys it drops when it is full."""
    durable: bool = False
    """Whether it keeps its keys on disk."""
    foreign_database: int | None = None
    """The first that has keys and is not the fabric's."""


@dataclass(frozen=True)
class MoveProgress:
    """What a move's target says of it. The counts start again when its shim does."""

    number: int
    keys: int = 0
    bytes: int = 0
    share: float = 0.0
    """Roughly how much of the source's store has been gone through."""
    done: bool = False
    """Whether the source has none of the keys left."""
    trouble: str | None = None
    stage: str = ""
    """One word for what it is doing, such as `copying` or `saving`."""
    steps: int = 0
    """Grows as it advances, also in the stages in which no key moves."""


@dataclass(frozen=True)
class Preparation:
    """What a planned move's target says of it. It is `done` once the move may begin."""

    move: Move
    progress: MoveProgress


@dataclass(frozen=True)
class Proposal:
    """New boundaries that a locality of servers has worked out."""

    servers: tuple[str, ...]
    """The locality, with any spare that it takes."""
    basis: int
    """`FabricMap.basis` of those servers, in the map that it was worked out from."""
    moves: tuple[Move, ...]
    sentence: str
    """Why, for the operator."""


@dataclass(frozen=True)
class ShimReport:
    """What a shim says in each heartbeat. One of a release that cannot move keys says nothing."""

    store: StoreFacts | None
    """None while the store does not answer."""
    moves: tuple[MoveProgress, ...] = ()
    proposal: Proposal | None = None
    preparations: tuple[Preparation, ...] | None = None
    """None from a release that neither prepares for a move nor can reverse one."""
    runs_scripts: bool = False
    """Whether it has lately had scripts that need all the keys of a hash tag."""
    knows_databases: bool = False


@dataclass(frozen=True)
class Sync:
    """A follower's heartbeat, and its question for a newer map."""

    fabric: str
    """The fingerprint of its fabric."""
    version: int
    """Of the newest map that it has seen; 0 for none."""
    origin: str = ""
    """Of that map."""
    applied_version: int = 0
    report: SwitchReport | None = None
    wait_s: float = 0.0
    """How long the answer may wait for a newer map."""
    shim: ShimReport | None = None
    digest: str = ""
    """Of that map's ownership, as in `ownership.Claim`."""
    map: bytes | None = None
    """That map, encoded, if the last answer asked for it."""
    repeats: bool = False
    """Whether it can use a permit to repeat the call."""


@dataclass(frozen=True)
class SyncReply:
    leader: str | None
    """The replica that leads, as far as this one knows."""
    map: bytes | None = None
    """A newer map, encoded."""
    wants_map: bool = False
    """Whether the replica must see the follower's map before it can send its own."""
    dissents: bool = False
    """Whether it is in doubt that the follower's map says where the keys are."""
    permit: Permit | None = None
    """Lets the follower repeat this call by datagram, while neither side has news."""


@dataclass(frozen=True)
class HeldMap:
    map: bytes | None
    """The newest that an agent or a shim has seen, encoded."""


@dataclass(frozen=True)
class NodeStatus:
    """What the leader last heard from an agent or a shim."""

    silent_s: float
    applied_version: int
    ready: bool = True
    ports_down: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReplicaStatus:
    reachable: bool
    sentence: str
    """Its state, or why it was not reached."""
    version: int = 0
    """Of the newest map that it has."""
    voting: bool = False
    """False for one that is new or has lost its state, until the operator admits it."""


@dataclass(frozen=True)
class MoveStatus:
    """What the leader knows of a move, begun or planned."""

    move: Move
    progress: MoveProgress | None = None
    trouble: str | None = None
    """Why it cannot begin or go on. None for one that only awaits its turn."""
    idle_s: float = 0.0
    """For how long it has made no progress, or had that trouble in beginning."""


@dataclass(frozen=True)
class Status:
    leader: str | None
    version: int
    backend: str
    """`paxos` or `etcd`."""
    replicas: dict[str, ReplicaStatus]
    nodes: dict[str, NodeStatus] = field(default_factory=dict)
    """The switches and servers that the leader has heard from."""
    decisions: tuple[str, ...] = ()
    """The leader's latest sentences, oldest first."""
    moves: tuple[MoveStatus, ...] = ()
    dispute: str | None = None
    """Why the leader makes no change of ownership, while a node's map contradicts its own."""


@dataclass(frozen=True)
class Ask:
    fabric: str
    """The fingerprint of the fabric that is meant."""


@dataclass(frozen=True)
class Drain:
    spine: str
    force: bool = False


@dataclass(frozen=True)
class Undrain:
    spine: str


@dataclass(frozen=True)
class SetCache:
    enabled: bool


@dataclass(frozen=True)
class Apply:
    fabric: Fabric
    dry_run: bool = False
    lost: tuple[str, ...] = ()
    """Servers that the operator vouches are off for good. Their keys are given up."""
    vouched: tuple[str, ...] = ()
    """Servers whose stores, the operator vouches, have the same keys at their new addresses."""


@dataclass(frozen=True)
class Replace:
    replica: str


@dataclass(frozen=True)
class Restore:
    map: bytes
    """The backup's, encoded."""
    dry_run: bool = False


Command = Drain | Undrain | SetCache | Apply | Replace | Restore


@dataclass(frozen=True)
class Outcome:
    version: int
    """Of the map that has the change; after a dry run, of the map that it was compared with."""
    sentences: tuple[str, ...]
    """What changes. Empty when nothing does."""
    partitions_moved: int = 0
    tokens_moving: int = 0
    """Those whose keys have yet to reach the server that the applied fabric has them on."""
    kept: tuple[str, ...] = ()
    """What a restore leaves as it is, though the backup has it otherwise."""


SYNC = Method("Controller/Sync", Sync, SyncReply, ("agent", "shim", "operator"))
STATUS = Method("Controller/Status", Ask, Status, ("operator",))
DRAIN = Method("Controller/Drain", Drain, Outcome, ("operator",))
UNDRAIN = Method("Controller/Undrain", Undrain, Outcome, ("operator",))
SET_CACHE = Method("Controller/SetCache", SetCache, Outcome, ("operator",))
APPLY = Method("Controller/Apply", Apply, Outcome, ("operator",))
REPLACE = Method("Controller/Replace", Replace, Outcome, ("operator",))
RESTORE = Method("Controller/Restore", Restore, Outcome, ("operator",))
HELD_MAP = Method("Follower/Map", Empty, HeldMap, ("operator",))
"""A call on agents and shims, for a backup while the controllers are down."""

_ASK_TIMEOUT_S = 1.5
_COMMAND_TIMEOUT_S = 6.0
_RETRY_S = 0.1


class ControllerClient:
    """The operator's side of the controllers.

        with ControllerClient(fabric, Credentials.for_fabric(fabric, OPERATOR, pki)) as client:
            client.wait_applied(client.drain("spine0").version)

    A change goes to the leader, and is retried for `timeout_s`: each has the same effect when made
    twice. Methods raise Refused for a change that may not be made, and Unavailable on time-out.
    """

    def __init__(self, fabric: Fabric, credentials: Credentials, timeout_s: float = 8.0) -> None:
        self._fingerprint = fingerprint(fabric)
        self._timeout_s = timeout_s
        self._channels = {
            name: Channel(controller.endpoint, Identity("controller", name), credentials)
            for name, controller in fabric.controllers.items()
        }

    def status(self) -> Status:
        """Asks each replica once. With no leader among those that answer, `leader` is None."""
        return self._survey(whole=True)

    def get_map(self) -> FabricMap:
        """The leader's map or, while there is no leader, the newest that any replica has."""

        def attempt() -> FabricMap:
            status = self._survey()
            name = status.leader or max(status.replicas, key=lambda n: status.replicas[n].version)
            reply = self._channels[name].call(SYNC, Sync(self._fingerprint, 0), _COMMAND_TIMEOUT_S)
            if reply.map is None:
                raise Unavailable(f"the controllers have no map yet: {_states(status)}")
            return decode_map(reply.map)

        return _retry(attempt, self._timeout_s)

    def drain(self, spine: str, force: bool = False) -> Outcome:
        """Without `force`, the last spine in service is not drained."""
        return self._command(DRAIN, Drain(spine, force))

    def undrain(self, spine: str) -> Outcome:
        return self._command(UNDRAIN, Undrain(spine))

    def set_cache(self, enabled: bool) -> Outcome:
        return self._command(SET_CACHE, SetCache(enabled))

    def apply(
        self,
        fabric: Fabric,
        dry_run: bool = False,
        lost: Iterable[str] = (),
        vouched: Iterable[str] = (),
    ) -> Outcome:
        """Returns when the change is in the map. Keys may go on moving; `status` has the moves."""
        return self._command(APPLY, Apply(fabric, dry_run, tuple(lost), tuple(vouched)))

    def replace(self, replica: str) -> Outcome:
        """Gives the vote to a running replica that is new or has lost its state."""
        return self._command(REPLACE, Replace(replica))

    def restore(self, backup: FabricMap, dry_run: bool = False) -> Outcome:
        """Brings back the backup's settings, and its ownership only if that is the newest."""
        return self._command(RESTORE, Restore(encode_map(backup), dry_run))

    def wait_applied(
        self, version: int, nodes: Iterable[str] | None = None, timeout_s: float = 30.0
    ) -> None:
        """Waits until the nodes, by default all switches not dead, act on `version` or later."""
        named = None if nodes is None else list(nodes)

        def attempt() -> None:
            wanted = named
            if wanted is None:
                current = self.get_map()
                wanted = [name for name in current.fabric.switches if name not in current.dead]
            heard = self._survey().nodes
            if late := [n for n in wanted if n not in heard or heard[n].applied_version < version]:
                raise Unavailable(f"map {version} is not yet applied on {', '.join(late)}")

        _retry(attempt, timeout_s)

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _survey(self, whole: bool = False) -> Status:
        """Unless `whole`, ends at the leader's answer, and so waits for no replica that hangs."""
        pool = ThreadPoolExecutor(len(self._channels))
        asked = {pool.submit(self._ask, name): name for name in self._channels}
        pool.shutdown(wait=False)
        for done in as_completed(asked):
            answer = done.result()
            if not whole and isinstance(answer, Status) and answer.leader == asked[done]:
                return answer
        answers = {name: done.result() for done, name in asked.items()}
        views = {name: view for name, view in answers.items() if isinstance(view, Status)}
        if not views:
            causes = "; ".join(map(str, answers.values()))
            raise Unavailable(f"no controller answers: {causes}")
        best = max(views, key=lambda name: (views[name].leader == name, views[name].version))
        replicas = {
            name: answer.replicas[name]
            if isinstance(answer, Status)
            else ReplicaStatus(reachable=False, sentence=str(answer))
            for name, answer in answers.items()
        }
        leader = best if views[best].leader == best else None
        return replace(views[best], leader=leader, replicas=replicas)

    def _ask(self, name: str) -> Status | Unavailable:
        try:
            status = self._channels[name].call(STATUS, Ask(self._fingerprint), _ASK_TIMEOUT_S)
        except Unavailable as error:
            return error
        if name not in status.replicas:
            raise Refused(f'{self._channels[name].endpoint} is not controller "{name}"')
        return status

    def _command(self, method: Method[T, Outcome], request: T) -> Outcome:
        def attempt() -> Outcome:
            status = self._survey()
            if status.leader is None:
                raise Unavailable(f"the controllers have no leader: {_states(status)}")
            return self._channels[status.leader].call(method, request, _COMMAND_TIMEOUT_S)

        return _retry(attempt, self._timeout_s)


def _states(status: Status) -> str:
    return "; ".join(replica.sentence.rstrip(".") for replica in status.replicas.values())


def _retry(attempt: Callable[[], T], timeout_s: float) -> T:
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            return attempt()
        except Unavailable:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_RETRY_S)

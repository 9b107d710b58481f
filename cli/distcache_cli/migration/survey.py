"""Finds the servers that an address stands for, and what reading only those would leave out."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from hashlib import sha256

from distcache_cli.migration.address import Address
from distcache_cli.migration.link import Link, Refusal, SourceError

SLOTS = 16384
MAX_PROBED_DATABASES = 1024
SCAN_COUNT = 1000


@dataclass(frozen=True)
class Node:
    address: Address
    identity: str
    """The same for every address of one server."""
    layout: str = ""
    """Of a cluster: it changes whenever keys move between the nodes."""
    takes_slots: bool = False
    into: int = 0
    """The fabric's database that its keys go to."""


@dataclass
class Survey:
    nodes: list[Node] = field(default_factory=list)
    """Each database of each server once."""
    left: dict[str, str] = field(default_factory=dict)
    """What the nodes lack, and why."""


def survey(addresses: Sequence[Address], patience_s: float, only_listed: bool = False) -> Survey:
    """Raises SourceError for a server that does not answer, or that cannot have the data."""
    result = Survey()
    nodes: dict[tuple[str, int], Node] = {}
    for address in addresses:
        # A Sentinel has no databases to select.
        with reading(replace(address, database=None), patience_s) as link:
            about = link.info("server") or {}
            if address.primary or "sentinel" in (about.get("redis_mode"), about.get("server_mode")):
                address = address.at(*_primary_of(link))
        with reading(address, patience_s) as link:
            if _identity(link) in {node.identity for node in nodes.values() if node.layout}:
                continue
            found = _nodes(link, patience_s, only_listed, result.left)
        for node in found:
            place = node.identity, node.address.database or 0
            if place not in nodes or nodes[place].address.database is None:
                nodes[place] = node
    result.nodes = list(nodes.values())
    return result


def other_databases(
    nodes: Sequence[Node], patience_s: float, match: bytes | None, room: int
) -> Survey:
    """Those with keys, of the servers whose database the user did not choose. Each goes to the
    fabric's of the same number, if that is below `room`."""
    taken = {(node.identity, node.address.database or 0) for node in nodes}
    others, left = [], {}
    for node in nodes:
        if node.address.database is not None or node.layout:
            continue
        with reading(node.address, patience_s) as link:
            sizes = _database_sizes(link)
        if sizes is None:
            left[f"any other databases of {node.address.name}"] = (
                "it refuses INFO, and SELECT or DBSIZE, so they cannot be seen. If database 0 is "
                "all that you want, give --database 0"
            )
        for number, keys in (sizes or {}).items():
            other = node.address.of_database(number)
            if not keys or (node.identity, number) in taken or not _has(other, patience_s, match):
                continue
            if number < room:
                others.append(Node(other, node.identity, into=number))
            else:
                left[f"database {number} of {node.address.name}, with {keys:,} keys"] = (
                    "the fabric has no such database, or --into-database is given. Say which to "
                    "take with --database N, or list a URL for each to merge them"
                )
    return Survey(others, left)


@contextmanager
def reading(address: Address, patience_s: float) -> Iterator[Link]:
    try:
        with closing(Link(address, patience_s)) as link:
            yield link
    except SourceError as error:
        if str(error).startswith("cannot read "):
            raise
        raise SourceError(f"cannot read {address.name}: {error}") from None


def _identity(link: Link) -> str:
    place = [link.address.options.get(part) for part in ("host", "port", "path")]
    return (link.info("server") or {}).get("run_id") or str(place)


def _primary_of(sentinel: Link) -> tuple[str, int]:
    reply, wanted = sentinel.call("SENTINEL", "MASTERS"), sentinel.address.primary
    if not isinstance(reply, list):
        raise SourceError(f"it does not list a Sentinel's primaries: {reply}")
    rows = ([part.decode(errors="replace") for part in row] for row in reply)
    primaries = {p["name"]: p for p in (dict(zip(r[::2], r[1::2], strict=True)) for r in rows)}
    if wanted is None and len(primaries) == 1:
        (wanted,) = primaries
    if wanted not in primaries:
        raise SourceError(
            f"it is a Sentinel, of {', '.join(sorted(primaries)) or 'no primary'}. "
            "Say which is meant, with ?primary=NAME"
        )
    return primaries[wanted]["ip"], int(primaries[wanted]["port"])


def _nodes(link: Link, patience_s: float, only_listed: bool, left: dict[str, str]) -> list[Node]:
    name = link.address.name
    listing = None if only_listed else link.call("CLUSTER", "NODES")
    if isinstance(listing, bytes):
        return _cluster(link, listing, patience_s, left)
    # The two names are in different slots, so this tells a cluster that hides all else.
    is_cluster = "same slot" in str(link.call("EXISTS", "a", "b")) or (
        (link.info("cluster") or {}).get("cluster_enabled") == "1"
    )
    if is_cluster and not only_listed:
        left[f"the other nodes of the cluster of {name}"] = (
            f"it refuses CLUSTER NODES ({listing}). Allow that, or list every primary and give "
            "--only-listed"
        )
    _check_replica(link, is_cluster, left)
    return [Node(link.address, _identity(link), takes_slots=is_cluster)]


def _check_replica(link: Link, is_cluster: bool, left: dict[str, str]) -> None:
    if (state := link.info("replication")) is not None:
        if state.get("role") != "slave":
            return
        primary = f"{state.get('master_host')}:{state.get('master_port')}"
        is_linked = state.get("master_link_status") == "up"
        # For never, Redis gives -1, and older releases the time since 1970.
        down_s = state.get("master_link_down_since_seconds", "")
        never = down_s == "-1" or len(down_s) >= 10
    elif isinstance(role := link.call("ROLE"), list) and role[0] == b"slave":
        primary = f"{role[1].decode(errors='replace')}:{role[2]}"
        is_linked, never = role[3] == b"connected", link.call("DBSIZE") == 0
    else:
        if not isinstance(role, list) and link.call("DBSIZE") == 0:
            left[f"whatever {link.address.name} should have"] = (
                "it is empty, and refuses INFO and ROLE, so it may be a replica that has never "
                "synchronised"
            )
        return
    if is_cluster:
        raise SourceError(f"it is a replica in a cluster. Name its primary, {primary}")
    if not is_linked and never:
        raise SourceError(
            f"it is a replica that has never synchronised with {primary}, so it lacks the data. "
            "Name its primary, or wait until its master_link_status is up"
        )
    if not is_linked:
        left[f"what {link.address.name} has missed"] = (
            f"it is a replica that has lost its primary, {primary}. Read the primary, or make "
            "the replica one"
        )


def _cluster(seed: Link, listing: bytes, patience_s: float, left: dict[str, str]) -> list[Node]:
    """Every primary that has slots or is taking one.

    Only a node's own line shows the slots that it is giving or taking, so each is asked.
    """
    nodes, facts, owned = [], [], 0
    for node_id, endpoint, flags, *rest in sorted(_rows(listing)):
        roles = set(flags.split(","))
        if "master" not in roles or (roles & {"fail", "fail?", "noaddr"} and not rest[5:]):
            continue
        address = seed.address
        if "myself" not in roles:
            place, _, names = endpoint.partition(",")
            host, _, port = place.partition("@")[0].rpartition(":")
            # A certificate is made out to the name that a node announces.
            host = (address.scheme == "rediss" and names.partition(",")[0]) or host
            address = address.at(host or address.options.get("host", "localhost"), int(port))
        try:
            with reading(address, patience_s) as link:
                if not isinstance(own := link.call("CLUSTER", "NODES"), bytes):
                    raise SourceError(f"it refuses CLUSTER NODES ({own})")
                line = next(row for row in _rows(own) if "myself" in row[2])
                if "slave" in line[2]:
                    # The seed has not heard yet.
                    continue
                slots = line[8:]
                moving = [slot[1:].partition("-")[0] for slot in slots if slot.startswith("[")]
                counts = link.ask([("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in moving])
                identity = _identity(link)
        except SourceError as error:
            raise SourceError(
                f"{error}. It is a primary of the cluster of {seed.address.name}. If it has "
                "another address from here, list every primary and give --only-listed"
            ) from None
        for first, _, last in (slot.partition("-") for slot in slots if slot[0] != "["):
            owned += int(last or first) - int(first) + 1
        facts.append((node_id, slots, list(map(str, counts))))
        nodes.append(Node(address, identity, takes_slots=any("-<-" in slot for slot in slots)))
    if owned < SLOTS:
        left[f"{SLOTS - owned:,} slots of the cluster of {seed.address.name}"] = (
            "no primary has them"
        )
    layout = sha256(repr(facts).encode()).hexdigest()[:16]
    # A key that moves meanwhile is then met on one side or the other.
    return [replace(n, layout=layout) for n in sorted(nodes, key=lambda node: node.takes_slots)]


def _rows(listing: bytes) -> list[list[str]]:
    rows = (line.split() for line in listing.decode(errors="replace").splitlines())
    return [row for row in rows if len(row) >= 8]


def _database_sizes(link: Link) -> dict[int, int] | None:
    if (keyspace := link.info("keyspace")) is not None:
        found = (re.match(r"db(\d+) keys=(\d+)", " ".join(line)) for line in keyspace.items())
        return {int(each[1]): int(each[2]) for each in found if each}
    sizes = {}
    for number in range(1, MAX_PROBED_DATABASES):
        selected, size = link.ask([("SELECT", number), ("DBSIZE",)])
        if "out of range" in str(selected) or "cluster mode" in str(selected):
            break
        if isinstance(selected, Refusal) or isinstance(size, Refusal):
            return None
        sizes[number] = size
    return sizes


def _has(address: Address, patience_s: float, match: bytes | None) -> bool:
    """Whether a database that has keys may have one that matches."""
    if match is None:
        return True
    try:
        with reading(address, patience_s) as link:
            cursor = None
            while cursor != b"0":
                reply = link.call("SCAN", cursor or 0, "MATCH", match, "COUNT", SCAN_COUNT)
                if isinstance(reply, Refusal) or reply[1]:
                    return True
                cursor = reply[0]
    except SourceError:
        return True
    return False

"""Asks every server through the switches, as a client would. It writes nothing."""

from __future__ import annotations

import inspect
import json
import secrets
import socket
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from typing import Any

from distcache_cli.doctor import probe
from distcache_cli.doctor.findings import Finding
from distcache_cli.ssh import Shell, Ssh, SshError
from distcache_core import wire
from distcache_core.errors import WireError
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap, TokenRange, divide_tokens
from distcache_core.keys import KeyHasher, token_of
from distcache_core.wire import Op, Status

TRIES_PER_SPINE = 4


def examine(
    fabric: Fabric, current: FabricMap | None, ssh: Ssh | None
) -> tuple[str, list[Finding]]:
    """From this machine if it is a client, and over SSH from a client of each other leaf."""
    ranges = current.ranges if current else divide_tokens(fabric)
    owners, everyone = {part.server for part in ranges}, fabric.servers
    # With no map it is not known whether keys have moved, so any server may answer for them.
    stand_ins = set() if current else {server.address for server in everyone.values()}
    fabric = replace(fabric, servers={n: server for n, server in everyone.items() if n in owners})
    plan = _plan(fabric, ranges)
    results, findings = {}, []
    if here := _client_here(fabric):
        results[here] = probe.probe(plan)
    covered = {fabric.clients[name].leaf for name in results}
    remote = {c.leaf: (c.host, n) for n, c in fabric.clients.items() if c.host}
    origins = dict(pair for leaf, pair in remote.items() if leaf not in covered)
    if ssh:
        for host, result in ssh.on_each(origins, lambda _, shell: _remotely(shell, plan)).items():
            if isinstance(result, SshError):
                findings.append(Finding("path-untested", origins[host], str(result)))
            else:
                results[origins[host]] = result
    for origin, result in results.items():
        findings += _judge(fabric, origin, result, stand_ins)
    if results:
        which = "every server" if len(owners) == len(everyone) else "every server with keys"
        return f"Data path: from {', '.join(results)} to {which}.", findings
    problem = "this machine is not one of its clients, and none was logged in to"
    return "Data path: not tested.", findings or [Finding("path-untested", fabric.name, problem)]


def _client_here(fabric: Fabric) -> str | None:
    """The client that this machine is, or is behind. Finding that out sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.connect((fabric.service_address, wire.UDP_PORT))
        except OSError:
            return None
        source = IPv4Address(sock.getsockname()[0])
    for name, client in fabric.clients.items():
        if any(source in IPv4Network(prefix) for prefix in (client.address, *client.routes)):
            return name
    return None


def _tries(fabric: Fabric) -> int:
    return TRIES_PER_SPINE * max(len(fabric.named("spine")), 1)


def _plan(fabric: Fabric, ranges: tuple[TokenRange, ...]) -> dict[str, Any]:
    """For each server: a read, a full-sized datagram, and small ones that take different paths."""
    id_of, firsts = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of, [r.first for r in ranges]
    owners, keys = {r.server for r in ranges}, dict[str, bytes]()
    while len(keys) < len(owners):
        key = b"distcache:doctor:" + secrets.token_hex(8).encode()
        keys[ranges[bisect_right(firsts, token_of(id_of(key))) - 1].server] = key
    request_ids, datagrams = count(secrets.randbits(62)), []
    for server in fabric.servers:
        key = keys[server]
        bodies = [(Op.GET, key), (Op.LOCATE, bytes(wire.MAX_DATAGRAM_BYTES - wire.QUERY.size))]
        for op, body in bodies + [(Op.LOCATE, b"")] * _tries(fabric):
            datagrams.append((wire.pack_request(op, next(request_ids), id_of(key), 1) + body).hex())
    return {
        "service": [fabric.service_address, wire.UDP_PORT],
        "datagrams": datagrams,
        "streams": [[server.address, wire.STREAM_PORT] for server in fabric.servers.values()],
    }


def _remotely(shell: Shell, plan: dict[str, Any]) -> dict[str, Any]:
    call = f"import json; print(json.dumps(probe(json.loads({json.dumps(plan)!r}))))"
    output = shell.run(["python3", "-"], f"{inspect.getsource(probe)}\n{call}\n".encode())
    last = output.text.strip().rpartition("\n")[2]
    try:
        result: dict[str, Any] = json.loads(last)
    except ValueError:
        raise SshError(f"python3 failed there: {last[:200]}") from None
    return result


def _judge(
    fabric: Fabric, origin: str, result: dict[str, Any], stand_ins: set[str]
) -> Iterator[Finding]:
    each = 2 + _tries(fabric)
    replies = [reply and bytes.fromhex(reply) for reply in result["replies"]]
    if not any(replies):
        leaf = fabric.clients[origin].leaf
        problem = f"no server answers at {fabric.service_address}, which it reaches through {leaf}"
        yield Finding("path-broken", origin, problem)
        return
    for number, (name, server) in enumerate(fabric.servers.items()):
        read, large, *small = replies[number * each : (number + 1) * each]
        if not any((read, large, *small)):
            yield Finding("path-broken", name, f"no request from {origin} gets an answer")
        elif lost := small.count(None):
            problem = f"from {origin}, {lost} of {len(small)} requests are lost on every try"
            yield Finding("path-lossy", name, problem)
        elif (address := _answerer(small[0])) not in (server.address, *stand_ins):
            yield Finding("path-misrouted", name, f"{address} answers {origin} in its place")
        else:
            if not large:
                size = wire.MAX_DATAGRAM_BYTES
                yield Finding("path-mtu", name, f"requests of {size} bytes from {origin} are lost")
            if refusal := _refusal(read):
                yield Finding("read-refused", name, f"a read from {origin} fails: {refusal}")
            if trouble := result["streams"][number]:
                where = f"{server.address}:{wire.STREAM_PORT}"
                problem = f"{origin} cannot connect to {where} for large values: {trouble}"
                yield Finding("stream-blocked", name, problem)


def _answerer(reply: bytes) -> str:
    try:
        return str(IPv4Address(wire.unpack_owner(reply)[0].address))
    except WireError:
        return "something that is no shim"


def _refusal(reply: bytes | None) -> str | None:
    if not reply:
        return "no answer comes"
    try:
        header = wire.unpack_query(reply)
        if header.op == Op.RESULT and header.status != Status.NIL:
            return wire.unpack_owner(reply)[1].decode(errors="replace") or f"status {header.status}"
    except WireError as error:
        return str(error)
    return None

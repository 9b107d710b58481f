"""The keys of a fabric file, and the reading of a tree by them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from typing import Any, get_args

from distcache_core import fabric as model
from distcache_core import views
from distcache_core.databases import MAX_DATABASES
from distcache_core.fabric_file import limits, values
from distcache_core.fabric_file.mistakes import Report, closest, quote, suggest
from distcache_core.fabric_file.tree import Mapping, Node, Scalar, Sequence
from distcache_core.wire import MAX_CACHED_BYTES

Path = tuple[str | int, ...]


@dataclass(frozen=True)
class Record:
    """A mapping with fixed keys, which are the fields of a dataclass."""

    kind: type[Any]
    keys: dict[str, Shape]
    short: str | None = None
    """The key that a lone scalar is the value of."""


@dataclass(frozen=True)
class Named:
    """A mapping from the operator's names to records."""

    noun: str
    item: Record
    name: Callable[[str], str] = values.name


@dataclass(frozen=True)
class Many:
    item: Shape


@dataclass(frozen=True)
class Cable:
    """A list of a link's two ends."""


Shape = Record | Named | Many | Cable | Callable[[str], object]

_tcp_port = values.integer(1, 65535)
_weight = values.number(0.001, 1000)
_tls_files: dict[str, Shape] = dict.fromkeys(("ca_file", "cert_file", "key_file"), values.path)

PORT = Record(
    model.Port,
    {
        "dev_port": values.integer(0, limits.PIPES * model.PORTS_PER_PIPE - 1),
        "interface": values.interface,
        "speed": values.choice(*limits.SPEEDS),
        "fec": values.choice("none", "fc", "rs"),
    },
    short="dev_port",
)
SWITCH = Record(
    model.Switch,
    {
        "role": values.choice(*get_args(model.Role)),
        "host": values.host,
        "address": values.address,
        "engine": values.choice(*get_args(model.Engine)),
        "chip": values.choice(*get_args(model.Chip)),
        "pipes": values.integer(1, limits.PIPES),
        "weight": _weight,
        "agent_port": _tcp_port,
        "bfrt_port": _tcp_port,
        "metrics_port": _tcp_port,
        "ports": Named("port", PORT, values.port_name),
    },
)
STORE = Record(
    model.Store,
    {
        "kind": values.choice(*get_args(model.StoreKind)),
        "host": values.host,
        "port": _tcp_port,
        "socket": values.socket_path,
        "username": values.word,
        "password_file": values.path,
        "tls": values.boolean,
        **_tls_files,
    },
)
SERVER = Record(
    model.Server,
    {
        "host": values.host,
        "rack": values.name,
        "port": values.port_name,
        "address": values.address,
        "mac": values.mac,
        "interface": values.interface,
        "store": STORE,
        "weight": _weight,
        "spare": values.boolean,
        "control_port": _tcp_port,
        "metrics_port": _tcp_port,
    },
)
FRONT_CACHE = Record(
    model.FrontCacheSettings,
    {
        "max_staleness_s": values.number(0.001, 86400),
        "size": values.integer(1, 1 << 16),
        "target_imbalance": values.number(1.01, 1000),
        "max_mib": values.integer(1, 1 << 20),
    },
)
PROXY = Record(
    model.Proxy,
    {
        "bind": values.bind_address,
        "port": values.integer(0, 65535),
        "tls_port": values.integer(0, 65535),
        "socket": values.boolean,
        "password_file": values.path,
        **_tls_files,
        "timeout_s": values.number(0.01, 20, ": a proxy that is stopping waits this long"),
        "workers": values.integer(1, model.MAX_PROXY_WORKERS),
        "max_connections": values.integer(1, 60000),
        "max_buffer_mib": values.integer(1, 1 << 20),
        "split_transactions": values.boolean,
        "front_cache": FRONT_CACHE,
        "metrics_port": _tcp_port,
    },
)
CLIENT = Record(
    model.ClientHost,
    {
        "leaf": values.name,
        "port": values.port_name,
        "address": values.address,
        "mac": values.mac,
        "host": values.host,
        "interface": values.interface,
        "routes": Many(values.prefix),
        "proxy": PROXY,
    },
)
CONTROLLER = Record(
    model.Controller, {"host": values.host, "port": _tcp_port, "metrics_port": _tcp_port}
)
ETCD = Record(model.Etcd, {"endpoints": Many(values.url), "prefix": values.word, **_tls_files})
TUNING = Record(
    model.Tuning,
    {
        "cache_entries": values.integer(
            1, model.MAX_CACHE_ENTRIES, ": the chip's key table holds no more"
        ),
        "hot_threshold": values.integer(1, 65535, ": the sketch counts in 16 bits"),
        "max_write_share": values.number(0, 1),
        "adaptive_copies": values.boolean,
        "lease_s": values.number(
            0.05, model.MAX_LEASE_S, ": a switch takes a longer lease for a wrap of its clock"
        ),
        "max_value_bytes": values.integer(128, 512 << 20),
        "load_period_s": values.number(0.01, 2),
        "heartbeat_s": values.number(0.01, 60),
        "dead_after_s": values.number(0.02, 3600),
        "grace_s": values.number(0, 86400),
        "move_keys_per_s": values.integer(1, 1_000_000),
        "move_mib_per_s": values.number(0.01, 10_000),
        "rebalance": values.boolean,
        "rebalance_period_s": values.number(1, 86400),
        "max_imbalance": values.number(1.02, 10),
        "locality_size": values.integer(2, 64),
        "server_capacity": values.integer(0, 1_000_000_000),
        "replicate_above": values.integer(0, 1_000_000_000),
        "max_cached_bytes": values.integer(MAX_CACHED_BYTES, views.MAX_VALUE_BYTES),
    },
)
FABRIC = Record(
    model.Fabric,
    {
        "name": values.name,
        "service_address": values.address,
        "key_seed": values.key_seed,
        "tls": values.boolean,
        "databases": values.integer(1, MAX_DATABASES),
        "controllers": Named("controller", CONTROLLER),
        "switches": Named("switch", SWITCH),
        "links": Many(Cable()),
        "racks": Named("rack", Record(model.Rack, {"leaf": values.name})),
        "servers": Named("server", SERVER),
        "clients": Named("client", CLIENT),
        "tuning": TUNING,
        "etcd": ETCD,
    },
)

_UNREADABLE: Any = object()
_NOUNS = {Scalar: "a single value", Sequence: "a list", Mapping: "a mapping"}


class Reader:
    """Reads a tree into a Fabric, reporting what it cannot read and leaving that out.

    So the parts that are sound can still be checked against each other.
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self.lines: dict[Path, int] = {}
        self.unreadable: set[Path] = set()

    def fabric(self, root: Node) -> model.Fabric:
        if not isinstance(root, Mapping):
            raise self._report.fatal(
                root.line,
                f'the file holds {_NOUNS[type(root)]}, not the "key: value" lines of a fabric.',
                "`distcache init` writes one to start from.",
            )
        self._format(root)
        self.lines[()] = root.line
        found = self._fields(FABRIC, root, (), "the fabric", also=("format",))
        blanks: dict[type, object] = {Named: {}, Many: ()}
        for key, value in list(found.items()):
            if value is _UNREADABLE:
                self.unreadable.add((key,))
                found[key] = blanks.get(type(FABRIC.keys[key]), "")
                if key in ("tuning", "etcd"):
                    del found[key]
        return model.Fabric(**found)

    def _format(self, root: Mapping) -> None:
        node, current = root.values.get("format"), model.FABRIC_FORMAT
        text = node.text if isinstance(node, Scalar) else ""
        if text.isascii() and text.isdigit() and int(text) > current:
            raise self._report.fatal(
                root.key_lines["format"],
                f"the file has format {quote(text)}, and this release reads format {current}.",
                "Upgrade distcache.",
            )
        if text != str(current):
            self._report.add(
                root.key_lines.get("format", root.line),
                f"format is {quote(text)}." if node else 'the fabric has no "format".',
                f'Begin the file with "format: {current}".',
            )

    def _read(self, shape: Shape, node: Node, path: Path, what: str) -> Any:
        if isinstance(shape, Record):
            result = self._record(shape, node, path, what)
        elif isinstance(shape, Named):
            result = self._named(shape, node, path, what)
        elif isinstance(shape, Many):
            result = self._many(shape, node, path, what)
        elif isinstance(shape, Cable):
            result = self._cable(node, path)
        elif isinstance(node, Scalar):
            result = self._convert(shape, node.text, node.line, what)
        else:
            result = self._misshapen(node, what, "a single value")
        if result is _UNREADABLE:
            self.unreadable.add(path)
        return result

    def _convert(self, convert: Callable[[str], object], text: str, line: int, what: str) -> Any:
        try:
            return convert(text)
        except values.BadValue as bad:
            self._report.add(line, f"{what} is {quote(text)}, which {bad.reason}.", bad.suggestion)
            return _UNREADABLE

    def _misshapen(self, node: Node, what: str, wanted: str) -> Any:
        found = quote(node.text) if isinstance(node, Scalar) else _NOUNS[type(node)]
        self._report.add(node.line, f"{what} is {found}.", f"Write {wanted}.")
        return _UNREADABLE

    def _record(self, shape: Record, node: Node, path: Path, what: str) -> Any:
        if shape.short and isinstance(node, Scalar):
            node = Mapping(node.line, {shape.short: node}, {shape.short: node.line})
        if not isinstance(node, Mapping):
            keys = ", ".join(list(shape.keys)[:3])
            return self._misshapen(node, what, f'"key: value" lines indented under it ({keys})')
        found = self._fields(shape, node, path, what)
        if any(value is _UNREADABLE for value in found.values()):
            return _UNREADABLE
        return shape.kind(**found)

    def _fields(
        self, shape: Record, node: Mapping, path: Path, what: str, also: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        found: dict[str, Any] = {}
        required = [
            field.name
            for field in fields(shape.kind)
            if field.default is MISSING and field.default_factory is MISSING
        ]
        for key, value in node.values.items():
            line = self.lines[(*path, key)] = node.key_lines[key]
            if key not in shape.keys:
                # Top-level keys that begin with "x-" are there to carry anchors.
                if key not in also and (path or not key.startswith("x-")):
                    meant = self._unknown(shape, key, line, what)
                    if meant and meant not in node.values:
                        found[meant] = _UNREADABLE
            elif not (isinstance(value, Scalar) and value.is_null):
                inner = f"{key} of {what}" if path else key
                found[key] = self._read(shape.keys[key], value, (*path, key), inner)
            elif key in required:
                self._report.add(line, f'"{key}" of {what} has no value.', "Give it one.")
                found[key] = _UNREADABLE
        for key in required:
            if key not in found:
                self._report.add(self.lines[path], f'{what} has no "{key}".', f'Add "{key}:".')
                found[key] = _UNREADABLE
        return found

    def _unknown(self, shape: Record, key: str, line: int, what: str) -> str | None:
        """Reports an unknown key, and returns the one that was probably meant."""
        hint = suggest(key, shape.keys)
        if key.partition(":")[0] in shape.keys:
            hint = 'Put a space after the ":".'
        elif key == "password" and shape in (STORE, PROXY):
            hint = 'Keep secrets out of this file: name a file with "password_file".'
        self._report.add(line, f"{what} has the unknown key {quote(key)}.", hint)
        return closest(key.partition(":")[0], shape.keys)

    def _named(self, shape: Named, node: Node, path: Path, what: str) -> Any:
        if not isinstance(node, Mapping):
            return self._misshapen(node, what, f'each {shape.noun} as "NAME:", with no dash')
        found = {}
        owner = what.removeprefix(str(path[-1]))
        for name, value in node.values.items():
            line = self.lines[(*path, name)] = node.key_lines[name]
            self._convert(shape.name, name, line, f"the name of a {shape.noun}{owner}")
            item = self._read(
                shape.item, value, (*path, name), f"{shape.noun} {quote(name)}{owner}"
            )
            if item is not _UNREADABLE:
                found[name] = item
        return found

    def _many(self, shape: Many, node: Node, path: Path, what: str) -> Any:
        if not isinstance(node, Sequence):
            return self._misshapen(node, what, 'a list: [a, b], or lines that begin with "- "')
        found: list[Any] = []
        for value in node.items:
            item = self._read(shape.item, value, (*path, len(found)), f"an item of {what}")
            if item is _UNREADABLE:
                self.unreadable.add(path)
            else:
                self.lines[(*path, len(found))] = value.line
                found.append(item)
        return tuple(found)

    def _cable(self, node: Node, path: Path) -> Any:
        ends = node.items if isinstance(node, Sequence) else []
        if len(ends) != 2 or not all(isinstance(end, Scalar) for end in ends):
            self._report.add(
                node.line,
                "a link is not a list of two ends.",
                'Write it like [leaf0:1/0, spine0:2/0], with no space after a ":".',
            )
            return _UNREADABLE
        a, b = (self._read(values.attachment, end, path, "a link's end") for end in ends)
        return _UNREADABLE if _UNREADABLE in (a, b) else model.Link(a, b)

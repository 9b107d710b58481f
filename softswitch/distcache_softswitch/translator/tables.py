"""Match tables. Constant entries become conditionals; others are searched in the pipe's state.

A table there is an array of records, each [key][mask][counter][link][action][data], and is one of:

    keyless   only the default record
    indexed   a short exact key is the record's index
    hashed    exact: chains of records hang from an array of heads
    prefix    lpm: hashed once for each prefix length in use, longest first
    ordered   ternary, or lpm on a wide key: one chain, best match first

A link is a record's index plus one. Action 0 means empty, or in the default record, unchanged.
engines/tables.py writes what this reads.
"""

from dataclasses import dataclass, replace
from typing import Any

from distcache_softswitch import abi
from distcache_softswitch.translator.context import Call, Entity, Scope, TableResult
from distcache_softswitch.translator.expressions import (
    evaluate,
    known,
    matches,
    resolve_type,
    scalar_type,
    value_of,
)
from distcache_softswitch.translator.state import DirectCounter, public_annotations
from distcache_softswitch.translator.statements import Action, arguments_bound
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import BOOL, Record, Scalar, ones, power_of_two
from distcache_softswitch.translator.values import Code, Place, Value, literal

DEFAULT_SIZE = 1024
MAX_ORDERED_ENTRIES = 1024
_PATTERNS = {"exact": (), "lpm": ("masked", "anything"), "ternary": ("masked", "anything")}


@dataclass
class _Choice:
    """An action as a table lists it."""

    action: Action
    number: int
    reference: Node
    bound: list[Node]
    """The arguments for the parameters that have a direction."""
    data: Record


def _split(node: Node) -> tuple[str, list[Node]]:
    """The name and arguments of `name` or `name(arguments)`."""
    name, arguments = (node.parts[0], node.parts[2].parts) if node.kind == "call" else (node, [])
    if name.kind != "name":
        raise node.error("expected an action")
    return name.parts[0], arguments


def _key_name(scope: Scope, node: Node) -> str:
    match node.kind:
        case "name":
            return str(node.parts[0])
        case "member":
            return f"{_key_name(scope, node.parts[0])}.{node.parts[1]}"
        case "slice":
            high, low = (known(scope, part) for part in node.parts[1:])
            return f"{_key_name(scope, node.parts[0])}[{high}:{low}]"
        case "call" if node.parts[0].parts[1:] == ["isValid"]:
            return f"{_key_name(scope, node.parts[0].parts[0])}.$valid"
    raise node.error("this key needs a @name")


class Table(Entity):
    description = "a table"

    def __init__(self, scope: Scope, node: Node) -> None:
        self.scope = scope = scope.snapshot()
        self.node = node
        properties: dict[str, Node] = {}
        for part in node.parts[1:]:
            name = part.parts[1] if part.kind == "property" else part.kind
            if name in properties:
                raise part.error("the table has this property twice")
            if part.kind == "property" and name not in ("size", "default_action", "counters"):
                raise part.unsupported(f"the table property {name}")
            properties[name] = part
        if "actions" not in properties:
            raise node.error("a table needs actions")
        self.keys: list[Node] = properties["keys"].parts if "keys" in properties else []
        for key in self.keys:
            if key.parts[1] not in _PATTERNS:
                raise key.unsupported(f"the match kind {key.parts[1]}")
        self.kinds: list[str] = [key.parts[1] for key in self.keys]
        if self.kinds.count("lpm") > 1:
            raise node.error("a table has at most one lpm key")

        self.choices: dict[str, _Choice] = {}
        for reference in properties["actions"].parts:
            self._list(reference, reference.parts[0])
        default = properties.get("default_action")
        self.const_default = bool(default and default.parts[0])
        self.default: Node = default.parts[2] if default else Node("name", ["NoAction"], "", 0)
        if not default:
            self.default = replace(self.default, file=node.file, line=node.line)
            if "NoAction" not in self.choices:
                self._list(replace(self.default, annotations={"defaultonly": ""}), self.default)

        self.entries = properties.get("entries")
        if self.entries and not (self.entries.parts[0] and self.keys):
            raise self.entries.unsupported("entries that are not const, or that have no key")
        self.size = DEFAULT_SIZE
        if size := properties.get("size"):
            self.size = known(scope, size.parts[2])
            if self.size < 1:
                raise size.error("a table's size is 1 or more")
        self.counter: DirectCounter | None = None
        if counters := properties.get("counters"):
            counter = evaluate(scope, counters.parts[2])
            if not isinstance(counter, DirectCounter):
                raise counters.error("expected a DirectCounter")
            if self.entries:
                raise counters.unsupported("a direct counter on const entries")
            self.counter = counter

    def _list(self, reference: Node, node: Node) -> None:
        name, bound = _split(node)
        action = self.scope.find(node, name)
        if not isinstance(action, Action) or name in self.choices:
            raise node.error(f"'{name}' is not an action, or is listed twice")
        data = Record(name)
        for index, parameter in enumerate(action.parameters):
            direction, type_node, parameter_name = parameter.parts
            if (direction is not None) != (index < len(bound)):
                raise node.error("give arguments here for just the parameters with a direction")
            if direction is None:
                type_ = scalar_type(parameter, resolve_type(action.scope, type_node))
                data.add(parameter_name, type_)
        if len(self.choices) == 255:
            raise node.unsupported("more than 255 actions in a table")
        self.choices[name] = _Choice(action, len(self.choices) + 1, reference, bound, data)

    def _fixed(self, node: Node, forbidden: str) -> tuple[_Choice, list[Node], dict[str, int]]:
        """An action that the program calls with constants, its arguments, and its data."""
        name, arguments = _split(node)
        choice = self.choices.get(name)
        if choice is None or forbidden in choice.reference.annotations:
            raise node.error(f"'{name}' is not among the actions that the table may use here")
        if len(arguments) != len(choice.action.parameters):
            raise node.error(f"{name} takes {len(choice.action.parameters)} arguments")
        data = {}
        for (field, member), argument in zip(
            choice.data.members.items(), arguments[len(choice.bound) :], strict=False
        ):
            type_ = scalar_type(argument, member.type)
            data[field] = known(self.scope, argument, type_) & ones(type_.width)
        return choice, arguments, data

    def _describe(self, keys: list[Value]) -> dict[str, Any]:
        unit, width = self.scope.unit, sum(key.type.width for key in keys)
        if self.entries or not keys:
            kind = "keyless"
        elif "ternary" in self.kinds or ("lpm" in self.kinds and width > 63):
            kind = "ordered"
            if self.size > MAX_ORDERED_ENTRIES:
                raise self.node.unsupported(f"more than {MAX_ORDERED_ENTRIES} ternary entries")
        elif "lpm" in self.kinds:
            kind = "prefix"
        else:
            kind = "indexed" if 1 << width <= max(4096, 4 * self.size) else "hashed"
        chained = kind in ("hashed", "prefix", "ordered")
        key_bytes = -(-width // 64) * 8 if chained else 0
        counter_at = key_bytes * (2 if kind == "ordered" else 1)
        link_at = counter_at + (abi.COUNTER.size if self.counter else 0)
        action_at = link_at + 4 * chained
        data_bytes = max((choice.data.size for choice in self.choices.values()), default=0)
        record_bytes = power_of_two(action_at + 1 + data_bytes)
        if record_bytes > abi.CHUNK_BYTES:
            raise self.node.unsupported(f"entries of more than {abi.CHUNK_BYTES} bytes")
        records = power_of_two(self.size) if chained else 1 << width if kind == "indexed" else 0
        heads = power_of_two(4 * self.size) if kind in ("hashed", "prefix") else int(chained)
        fields = [
            {
                "name": node.annotations.get("name", "").strip('"')
                or _key_name(self.scope, node.parts[0]),
                "match": node.parts[1],
                "width": key.type.width,
                "annotations": public_annotations(node),
            }
            for node, key in zip(self.keys, keys, strict=True)
        ]
        if len({field["name"] for field in fields}) < len(fields):
            raise self.node.error("two keys have one name; give one a @name")
        default, _, default_data = self._fixed(self.default, "tableonly")
        return {
            "kind": kind,
            "size": self.size,
            "annotations": public_annotations(self.node),
            "keys": fields,
            "actions": {c.action.name: _describe_choice(c) for c in self.choices.values()},
            "default": [default.action.name, default_data],
            "const_default": self.const_default,
            "const_entries": bool(self.entries),
            "counter": self.counter.unit_name if self.counter else None,
            "key_bytes": key_bytes,
            "counter_at": counter_at,
            "link_at": link_at,
            "action_at": action_at,
            "record_bytes": record_bytes,
            "record_count": records,
            "head_count": heads,
            "default_record": unit.reserve(self.node, record_bytes),
            "shifts": unit.reserve(self.node, 64) if kind == "prefix" else 0,
            "heads": unit.reserve(self.node, heads * 4) if heads else 0,
            "records": unit.reserve(self.node, records * record_bytes) if records else 0,
        }

    def call(self, call: Call) -> TableResult:
        if call.method != "apply":
            raise call.node.error("a table has only the method apply()")
        call.expect(0, block="control")
        scope, code, unit = self.scope, self.scope.code, self.scope.unit
        if unit.expanding[-1].kind != "control":
            raise call.node.error("a table cannot be applied from an action")
        name = scope.qualify(self.node, self.node.parts[0])
        code.line(f"// table {self.node.parts[0]}")
        keys = [value_of(scope, key.parts[0]) for key in self.keys]
        for node, key in zip(self.keys, keys, strict=True):
            scalar_type(node, key.type)
        layout = unit.describe("tables", name, self.node, lambda: self._describe(keys))
        result = TableResult(
            code.value(BOOL, ["0"]),
            code.temporary("0"),
            {name: choice.number for name, choice in self.choices.items()},
        )
        record = code.pointer(f"pipe + {layout['default_record']}")
        outer = unit.direct_counter
        cell = f"{record} + {layout['counter_at']}"
        unit.direct_counter = (self.counter, cell) if self.counter else None
        if self.entries:
            self._match_constants(self.entries.parts[1:], keys, result)
            with code.block("else" if self.entries.parts[1:] else ""):
                self._dispatch(layout, record, result)
        else:
            if keys:
                in_order = sorted(range(len(keys)), key=lambda i: self.kinds[i] == "lpm")
                key = code.concatenate([keys[i] for i in in_order])
                _search(code, layout, key, record, result.hit.c)
            self._dispatch(layout, record, result)
        unit.direct_counter = outer
        code.line("FORGET();")
        return result

    def _match_constants(self, entries: list[Node], keys: list[Value], result: TableResult) -> None:
        scope, code = self.scope, self.scope.code
        tests = [matches(scope, entry.parts[0], keys) for entry in entries]
        lengths = []
        for entry in entries:
            patterns, length = entry.parts[0].parts, 0
            for pattern, kind, key in zip(patterns, self.kinds, keys, strict=False):
                if pattern.kind in ("masked", "range", "anything"):
                    if pattern.kind not in _PATTERNS[kind]:
                        raise pattern.error(f"this pattern does not suit a key that is {kind}")
                    if kind == "lpm" and pattern.kind == "masked":
                        length = known(scope, pattern.parts[1], key.type) & ones(key.type.width)
                elif kind == "lpm":
                    length = ones(key.type.width)
            lengths.append(0 if "ternary" in self.kinds else length)
        for rank, index in enumerate(sorted(range(len(entries)), key=lambda i: -lengths[i])):
            with code.block(f"{'else ' if rank else ''}if ({tests[index]})"):
                code.line(f"{result.hit.c} = 1;")
                self._run_fixed(entries[index].parts[1], "defaultonly", result)

    def _run_fixed(self, node: Node, forbidden: str, result: TableResult) -> None:
        choice, arguments, _ = self._fixed(node, forbidden)
        self.scope.code.line(f"{result.action} = {choice.number};")
        choice.action.call(Call(node, self.scope, "", [], arguments))

    def _dispatch(self, layout: dict[str, Any], record: str, result: TableResult) -> None:
        """Runs the record's action."""
        code = self.scope.code
        choices = list(self.choices.values())
        if self.const_default:
            choices = [c for c in choices if "defaultonly" not in c.reference.annotations]
            choices = [] if layout["kind"] == "keyless" else choices
        if choices:
            code.line(f"{result.action} = get8({record} + {layout['action_at']});")
        for rank, choice in enumerate(choices):
            with code.block(f"{'else ' if rank else ''}if ({result.action} == {choice.number})"):
                inner = choice.action.scope.child()
                data = Place(choice.data, record, (layout["action_at"] + 1) * 8, writable=False)
                for name in choice.data.members:
                    inner.declare(choice.action.node, name, data.member(name))
                call = Call(choice.reference, self.scope, "", [], choice.bound)
                directed = choice.action.parameters[: len(choice.bound)]
                with arguments_bound(call, inner, directed, isolated=False):
                    choice.action.expand(inner)
        with code.block("else" if choices else ""):
            self._run_fixed(self.default, "tableonly", result)


def _describe_choice(choice: _Choice) -> dict[str, Any]:
    annotations = choice.reference.annotations
    return {
        "number": choice.number,
        "scope": next((s for s in ("defaultonly", "tableonly") if s in annotations), ""),
        "annotations": public_annotations(choice.reference),
        "data": choice.data.describe(),
    }


def _search(code: Code, layout: dict[str, Any], key: Value, record: str, hit: str) -> None:
    """Points `record` at the matching entry and sets `hit`, if there is one."""
    kind = layout["kind"]
    if kind == "indexed":
        index = f"confine({key.c}, {layout['record_count'] - 1})"
        at = code.pointer(f"pipe + {layout['records']} + {index} * {layout['record_bytes']}")
        code.line(f"if (get8({at} + {layout['action_at']})) {record} = {at}, {hit} = 1;")
        return
    found = code.name("found")
    if kind == "prefix":
        width = key.type.width
        longest = next(field["width"] for field in layout["keys"] if field["match"] == "lpm")
        with code.block(f"ROLLED for (u64 rank = 0; rank <= {longest}; rank++)"):
            shift = code.temporary(f"get8(pipe + {layout['shifts']} + rank)")
            code.line(f"if (!{shift}--) break;")
            # The bit above the key stays above the prefix, and so tells its length.
            tagged = code.value(Scalar(64), [f"({key.c} | 1ull << {width}) >> ({shift} & 63)"])
            _walk(code, layout, tagged, record, hit, found)
    else:
        _walk(code, layout, key, record, hit, found)
    code.line(f"{found}:;")


def _walk(
    code: Code, layout: dict[str, Any], key: Value, record: str, hit: str, found: str
) -> None:
    ordered = layout["kind"] == "ordered"
    head = "0"
    if not ordered:
        mixed = literal(0)
        for limb in key.limbs:
            mixed = f"mix({mixed} ^ {limb})"
        head = f"confine({mixed}, {layout['head_count'] - 1}) * 4"
    link = code.temporary(f"AT(32, pipe + {layout['heads']} + {head})")
    limit = layout["size"] if ordered else abi.MAX_CHAIN
    with code.block(f"ROLLED for (u64 step = 0; step < {limit}; step++)"):
        code.line(f"if (!{link}) break;")
        slot = f"confine({link} - 1, {layout['record_count'] - 1})"
        at = code.pointer(f"pipe + {layout['records']} + {slot} * {layout['record_bytes']}")
        differences = []
        for index, limb in enumerate(key.limbs):
            if ordered:
                limb = f"({limb} & AT(64, {at} + {layout['key_bytes'] + index * 8}))"
            differences.append(f"({limb} ^ AT(64, {at} + {index * 8}))")
        with code.block(f"if (!opaque({' | '.join(differences)}))"):
            code.line(f"{record} = {at}, {hit} = 1;")
            code.line(f"goto {found};")
        code.line(f"{link} = AT(32, {at} + {layout['link_at']});")

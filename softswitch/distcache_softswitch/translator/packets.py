"""What parsers and deparsers do: states, extraction, emission, digests and mirroring."""

from graphlib import CycleError, TopologicalSorter

from distcache_softswitch import abi
from distcache_softswitch.translator.context import Call, Entity, Operand, Scope
from distcache_softswitch.translator.expressions import (
    assign,
    bits_of,
    evaluate,
    known,
    matches,
    scalar_type,
    value_of,
    writable_place,
)
from distcache_softswitch.translator.state import Extern, public_annotations
from distcache_softswitch.translator.statements import execute
from distcache_softswitch.translator.syntax import Node
from distcache_softswitch.translator.types import BOOL, Record, Scalar, Type
from distcache_softswitch.translator.values import Place, constant

NO_MATCH = 1
PARTIAL_HEADER = 2


def _wire_bytes(node: Node, type_: Type) -> int:
    if not isinstance(type_, Record) or not type_.is_header:
        raise node.error(f"expected a header, found {type_}")
    if type_.width % 8 or type_.width > abi.MAX_HEADER_BYTES * 8:
        raise node.error(f"{type_} must be whole bytes, and at most {abi.MAX_HEADER_BYTES}")
    return type_.width // 8


def _fail(scope: Scope, error: int, condition: str = "1") -> None:
    place = scope.unit.gress.parser_error
    assert place
    with scope.code.block(f"if (UNLIKELY({condition}))"):
        scope.code.store(place, constant(Scalar(16), error))
        scope.code.line("goto parsed;")


def run_states(scope: Scope, states: Node) -> None:
    code = scope.code
    labels = {"accept": code.name("accept"), "reject": "parsed"}
    for state in states.parts:
        if state.parts[0] in labels:
            raise state.error(f"there is already a state {state.parts[0]}")
        labels[state.parts[0]] = code.name("state")
    if "start" not in labels:
        raise states.error("a parser needs a state named start")
    successors: dict[str, list[str]] = {state.parts[0]: [] for state in states.parts}

    def jump(origin: str, node: Node, target: str) -> str:
        if target not in labels:
            raise node.error(f"there is no state {target}")
        successors[origin].append(target)
        return f"goto {labels[target]};"

    code.line(f"goto {labels['start']};")
    for state in states.parts:
        name, statements, transition = state.parts
        with code.block(f"{labels[name]}:"):
            inner = scope.child()
            execute(inner, statements)
            if transition is None or transition.kind == "goto":
                target = transition.parts[0] if transition else "reject"
                code.line(jump(name, transition or state, target))
                continue
            keys = [value_of(inner, part) for part in transition.parts[0].parts]
            for key in keys:
                scalar_type(transition, key.type)
            for case in transition.parts[1:]:
                test = matches(inner, case.parts[0], keys)
                code.line(f"if ({test}) {jump(name, case, case.parts[1])}")
            _fail(inner, NO_MATCH)
    code.line(f"{labels['accept']}:;")
    try:
        TopologicalSorter(successors).prepare()
    except CycleError as error:
        looping = next(state for state in states.parts if state.parts[0] == error.args[1][0])
        raise looping.unsupported("loops in a parser") from None


class PacketIn(Entity):
    description = "packet_in"

    def call(self, call: Call) -> Operand | None:
        scope, code = call.scope, call.scope.code
        match call.method:
            case "extract":
                call.expect(1, block="parser")
                header = writable_place(scope, call.arguments[0])
                size = _wire_bytes(call.node, header.type)
                code.copy(header.address, self._peek(scope, size), size)
                code.store(header.validity, constant(BOOL, 1))
            case "advance":
                call.expect(1, block="parser")
                size, spare = divmod(known(scope, call.arguments[0], Scalar(32)), 8)
                if spare:
                    raise call.node.unsupported("advance() by other than whole bytes")
                self._peek(scope, size)
            case "lookahead" if len(call.types) == 1:
                call.expect(0, block="parser")
                type_ = call.types[0]
                if isinstance(type_, Scalar):
                    at = self._peek(scope, -(-scalar_type(call.node, type_).width // 8))
                    return code.load(Place(type_, at, 0))
                size, header = (
                    _wire_bytes(call.node, type_),
                    scope.unit.gress.allocate(call.node, type_),
                )
                code.copy(header.address, self._peek(scope, size), size)
                code.store(header.validity, constant(BOOL, 1))
                return header
            case _:
                return super().call(call)
        code.line(f"cursor += {size};")
        return None

    @staticmethod
    def _peek(scope: Scope, size: int) -> str:
        _fail(scope, PARTIAL_HEADER, f"cursor + {size} > end")
        return scope.code.pointer("frame_at(packet, cursor)")


class PacketOut(Entity):
    """Notes the headers to emit. They are put before the payload, last first, at the end."""

    description = "packet_out"

    def call(self, call: Call) -> Operand | None:
        if call.method != "emit":
            return super().call(call)
        call.expect(1, block="deparser")
        if call.scope.code.depth > 1:
            raise call.node.unsupported("emit() under a condition; nor does the chip")
        emitted = evaluate(call.scope, call.arguments[0])
        if not isinstance(emitted, Place):
            raise call.node.error("expected a header, or a struct of headers")
        for header in emitted.leaves():
            _wire_bytes(call.node, header.type)
            call.scope.unit.gress.emitted.append(header)
        return None


class _Triggered(Extern):
    """With a constructor argument, it acts only when the intrinsic field has that value."""

    argument_counts = (0, 1)

    def condition(self, call: Call, gress_name: str, field: str) -> str:
        gress = call.scope.unit.gress
        if gress.name != gress_name:
            raise call.node.unsupported(f"{self.description} in {gress.name}")
        if not self.arguments:
            return "if (1)"
        assert gress.intrinsic_for_deparser
        chosen = call.scope.code.load(gress.intrinsic_for_deparser.member(field))
        return f"if ({chosen.c} == {known(self.scope, self.arguments[0], chosen.type)})"


class Digest(_Triggered):
    type_count = 1

    def call(self, call: Call) -> Operand | None:
        if call.method != "pack":
            return super().call(call)
        call.expect(1, block="deparser")
        unit, record = call.scope.unit, self.types[0]
        if not isinstance(record, Record) or record.is_header:
            raise self.node.unsupported("a digest that is not a struct")
        for member in record.members.values():
            scalar_type(self.node, member.type)
        if record.size > abi.DIGEST_BYTES:
            raise self.node.unsupported(f"a digest of more than {abi.DIGEST_BYTES} bytes")
        details = {
            "number": len(unit.layout["digests"]) + 1,
            "fields": record.describe(),
            "annotations": public_annotations(self.node),
        }
        number = unit.describe("digests", self.name, self.node, lambda: details)["number"]
        with unit.code.block(self.condition(call, "ingress", "digest_type")):
            data = evaluate(call.scope, call.arguments[0])
            assign(call.scope, call.node, Place(record, "packet->digest.data", 0), data)
            unit.code.line(f"packet->digest.number = {number};")
        return None


class Mirror(_Triggered):
    def call(self, call: Call) -> Operand | None:
        if call.method != "emit":
            return super().call(call)
        call.expect(1, 2, block="deparser")
        scope, code, gress = call.scope, call.scope.code, call.scope.unit.gress
        with code.block(self.condition(call, "egress", "mirror_type")):
            session, size = value_of(scope, call.arguments[0], Scalar(10)), 0
            if call.arguments[1:]:
                data = bits_of(scope, call.arguments[1]) if not call.types else None
                if data is None:
                    header = gress.allocate(call.node, call.types[0])
                    assign(scope, call.node, header, evaluate(scope, call.arguments[1]))
                    width = _wire_bytes(call.node, header.type) * 8
                    data = code.load(Place(Scalar(width), header.base, header.bit))
                size, spare = divmod(data.type.width, 8)
                if spare or size > abi.MIRROR_BYTES:
                    raise call.node.error(
                        f"a mirror header is whole bytes, at most {abi.MIRROR_BYTES}"
                    )
                start = (abi.MIRROR_BYTES - size) * 8
                code.store(Place(data.type, "packet->mirror_header", start), data)
            code.line(f"packet->mirror_session = {session.c};")
            code.line(f"packet->mirror_bytes = {size};")
        return None

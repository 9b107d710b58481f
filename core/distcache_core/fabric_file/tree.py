"""YAML as a tree of text with line numbers.

No scalar is given a type here: the field that it is for decides. That is what keeps `no` a name,
`1/0` a port and `10:20:30:40:50:59` a MAC address.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import yaml

from distcache_core.fabric_file.mistakes import Report, quote, suggest
from distcache_core.fabric_file.text import UNDECODABLE

MAX_DEPTH = 16
MAX_NODES = 400_000
MAX_SCALAR_CHARS = 4096

_STANDARD_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")),
}


@dataclass(frozen=True, slots=True)
class Scalar:
    line: int
    text: str
    plain: bool
    """Whether it was written with no quotes."""

    @property
    def is_null(self) -> bool:
        return self.plain and self.text in ("", "~", "null", "Null", "NULL")


@dataclass(frozen=True, slots=True)
class Sequence:
    line: int
    items: list[Node] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Mapping:
    line: int
    values: dict[str, Node] = field(default_factory=dict)
    key_lines: dict[str, int] = field(default_factory=dict)


Node = Scalar | Sequence | Mapping


def parse(text: str, report: Report) -> Node:
    try:
        return _Builder(text, report).document()
    except yaml.MarkedYAMLError as error:
        raise report.fatal(*_explain(error, text.split("\n"))) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        reason = str(error).split("\n")[0]
        raise report.fatal(1, f"this is not YAML: {reason}.", "Check the file.") from None


def _explain(error: yaml.MarkedYAMLError, lines: list[str]) -> tuple[int, str, str]:
    mark = error.problem_mark or error.context_mark
    number = min(mark.line if mark else 0, len(lines) - 1)
    began = min(error.context_mark.line if error.context_mark else number, number)
    hint = 'Check the indentation, brackets and quotes, and that a space follows each key\'s ":".'
    for line in lines[max(number - 1, 0) : number + 1]:
        indent = line[: len(line) - len(line.lstrip())]
        if "\t" in indent:
            hint = "Indent with spaces: YAML allows no tabs there."
        elif any(char.isspace() and not char.isascii() for char in line.partition("#")[0]):
            hint = (
                "Replace the no-break or other special space, here or just above, by a plain one."
            )
        elif line.startswith("```"):
            hint = "Remove the Markdown fence."
        elif line.startswith(("<<<<<<<", "=======", ">>>>>>>")):
            hint = "Resolve the merge conflict."
    if "nesting" in str(error.problem):
        hint = "Look for a bracket that is not closed."
    context = f" ({error.context} that begins on line {began + 1})" if began < number else ""
    return number + 1, f"this is not valid YAML: {error.problem}{context}.", hint


class _Builder:
    def __init__(self, text: str, report: Report) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self._report = report
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._nodes = 0

    def document(self) -> Node:
        root: Node | None = None
        for event in self._events:
            if not isinstance(event, yaml.NodeEvent):
                continue
            node = self._node(event, 0)
            if isinstance(node, Scalar) and node.is_null:
                continue
            if root is not None:
                raise self._report.fatal(
                    node.line, "a second YAML document begins here.", 'Remove the "---" above it.'
                )
            root = node
        if root is None:
            raise self._report.fatal(
                1, "the file is empty.", "`distcache init` writes one to start from."
            )
        return root

    def _count(self, nodes: int, line: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            raise self._report.fatal(
                line,
                f"the file has more than {MAX_NODES} values, once its aliases are written out.",
                "No fabric is that large: look for aliases of aliases.",
            )

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), line)
        if depth > MAX_DEPTH:
            raise self._report.fatal(
                line,
                f"this is nested more than {MAX_DEPTH} levels deep.",
                "Look for a bracket that is not closed.",
            )
        if event.tag not in _STANDARD_TAGS:
            self._report.add(
                line, f"the tag {quote(event.tag)} has no meaning here.", "Write a plain value."
            )
        before = self._nodes
        self._count(1, line)
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Sequence(line)
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                node.items.append(self._node(item, depth + 1))
        else:
            node = self._mapping(line, depth)
        if event.anchor:
            self._anchors[event.anchor] = node, self._nodes - before
        return node

    def _alias(self, anchor: str, line: int) -> Node:
        if anchor not in self._anchors:
            raise self._report.fatal(
                line,
                f"the alias {quote(anchor)} names no anchor that ends above it.",
                suggest(anchor, self._anchors),
            )
        node, size = self._anchors[anchor]
        self._count(size, line)
        return node

    def _scalar(self, event: yaml.ScalarEvent, line: int) -> Scalar:
        if len(event.value) > MAX_SCALAR_CHARS:
            raise self._report.fatal(
                line,
                f"the value {quote(event.value)} is longer than {MAX_SCALAR_CHARS} characters.",
                "Look for a quote that is not closed.",
            )
        if UNDECODABLE in event.value:
            self._report.add(
                line,
                f"{quote(event.value)} has bytes that are not valid in the file's encoding.",
                "Save the file as UTF-8.",
            )
        return Scalar(line, event.value, plain=not event.style and event.tag is None)

    def _mapping(self, line: int, depth: int) -> Mapping:
        mapping = Mapping(line)
        merged: list[Node] = []
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._node(event, depth + 1)
            value = self._node(next(self._events), depth + 1)
            if not isinstance(key, Scalar):
                self._report.add(
                    key.line,
                    "a key is a list or a mapping.",
                    "Write a name. A fabric file is no template: {{ }} is not expanded.",
                )
            elif key.plain and key.text == "<<":
                merged += value.items if isinstance(value, Sequence) else [value]
            elif key.text in mapping.values:
                self._report.add(
                    key.line,
                    f"{quote(key.text)} is already given on line {mapping.key_lines[key.text]}.",
                    "Remove or rename one of the two.",
                )
            else:
                mapping.values[key.text] = value
                mapping.key_lines[key.text] = key.line
        for other in merged:
            if not isinstance(other, Mapping):
                self._report.add(line, '"<<" merges only mappings.', "Give it an alias of one.")
                continue
            for name, value in other.values.items():
                mapping.values.setdefault(name, value)
                mapping.key_lines.setdefault(name, other.key_lines[name])
        return mapping

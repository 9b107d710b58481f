"""Preprocessed text to a tree whose nodes know their file and line."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedToken

from distcache_softswitch.errors import P4Error
from distcache_softswitch.translator.preprocessor import LINE_MARKER

_TOKEN = re.compile(
    r"""(?P<NAME>[A-Za-z_]\w*) | (?P<NUMBER>\d\w*) | "(?:\\.|[^"\\])*"
      | &&& | \|[+-]\| | && | \|\| | \+\+ | << | >> | [<>=!]= | \.\. | \S""",
    re.VERBOSE | re.ASCII,
)
# Those that are not modelled are here too, so that they are refused by name.
_BUILT_IN_TYPES = frozenset({
    "ActionProfile", "ActionSelector", "Alpm", "Atcam", "CRCPolynomial", "Checksum", "Counter",
    "Digest", "DirectCounter", "DirectLpf", "DirectMeter", "DirectRegister",
    "DirectRegisterAction", "DirectWred", "Hash", "Lpf", "MathUnit", "Meter", "Mirror",
    "ParserCounter", "ParserPriority", "Pipeline", "Random", "Register", "RegisterAction",
    "RegisterParam", "Resubmit", "Switch", "Wred", "packet_in", "packet_out",
})  # fmt: skip
_NAMEABLE_KEYWORDS = frozenset({"actions", "apply", "entries", "key", "state"})
_UNSUPPORTED_KEYWORDS = frozenset(
    {"extern", "for", "header_union", "match_kind", "package", "tuple", "value_set", "varbit"}
)


@dataclass
class Node:
    """A rule of grammar.lark. Its parts are nodes, strings, and None for what was left out."""

    kind: str
    parts: list[Any]
    file: str
    line: int
    annotations: dict[str, str] = field(default_factory=dict)
    """Each annotation's name and the text between its parentheses, a line for each use."""

    def error(self, cause: str) -> P4Error:
        return P4Error(self.file, self.line, cause)

    def unsupported(self, what: str) -> P4Error:
        return self.error(f"the software switch does not support {what}")


@dataclass
class _Word:
    kind: str
    text: str
    file: str
    line: int
    annotations: dict[str, str] = field(default_factory=dict)


@functools.cache
def _grammar() -> tuple[Lark, dict[str, str]]:
    """The parser, and the terminal of each keyword and operator."""
    text = (Path(__file__).parent / "grammar.lark").read_text()
    parser = Lark(text, parser="lalr", lexer="basic", propagate_positions=True)
    literals = {t.pattern.value: t.name for t in parser.terminals if t.pattern.type == "str"}
    return parser, literals


def _scan(text: str, file: str) -> Iterator[_Word]:
    number = 1
    for line in text.split("\n"):
        if marker := LINE_MARKER.match(line):
            number, file = int(marker[1]), marker[2]
            continue
        if not line.lstrip().startswith(("#pragma", "@pragma")):
            for match in _TOKEN.finditer(line):
                yield _Word(match.lastgroup or "", match[0], file, number)
        number += 1


def _attach_annotations(words: list[_Word]) -> list[_Word]:
    """Hangs each annotation on the word that follows it."""
    kept: list[_Word] = []
    pending: dict[str, str] = {}
    at = 0
    while at < len(words):
        word = words[at]
        at += 1
        if word.text != "@":
            word.annotations, pending = pending, {}
            kept.append(word)
            continue
        if at == len(words) or words[at].kind != "NAME":
            raise P4Error(word.file, word.line, "an annotation needs a name after the @")
        name, depth = words[at].text, 0
        body: list[str] = []
        at += 1
        while at < len(words) and (depth or (not body and words[at].text == "(")):
            depth += {"(": 1, ")": -1}.get(words[at].text, 0)
            body.append(words[at].text)
            at += 1
        if depth:
            raise P4Error(word.file, word.line, f"the parenthesis after @{name} is never closed")
        text = "".join(body[1:-1]).replace(",", ", ")
        pending[name] = f"{pending[name]}\n{text}" if name in pending else text
    return kept


def _classify(words: list[_Word], literals: dict[str, str]) -> None:
    """Gives each word its terminal. As in C, P4 cannot be parsed without knowing the types."""
    types = set(_BUILT_IN_TYPES)
    texts = ["", *(word.text for word in words), "", ""]
    name_ends_at = ""
    for at, word in enumerate(words):
        before, _, after, after_next = texts[at : at + 4]
        if word.text in ("typedef", "enum"):
            name_ends_at = ";" if word.text == "typedef" else "{"
        opens_type = after in ("bit", "int", "bool") or (after in types and after_next != ".")
        if word.text == "<" and opens_type:
            word.kind = "_TYPE_ARGUMENTS"
        elif word.text in literals:
            word.kind = literals[word.text]
        elif word.kind != "NAME":
            continue
        elif before in ("header", "struct", "control", "parser") or after == name_ends_at != "":
            types.add(word.text)
            name_ends_at = ""
        elif word.text in types and before != ".":
            word.kind = "TYPE_NAME"


def _complaint(words: list[_Word], at: int) -> P4Error:
    word, before = words[at], words[max(at - 1, 0)]
    cause = f"unexpected '{word.text}': a syntax error, or P4 that the software switch lacks"
    for suspect in (before, word):
        if suspect.text in _UNSUPPORTED_KEYWORDS:
            cause = f"the software switch does not support {suspect.text}"
            return P4Error(suspect.file, suspect.line, cause)
    if word.text == "[" and before.kind == "TYPE_NAME":
        cause = "the software switch does not support header stacks"
    elif word.kind == "NAME" and at + 1 < len(words) and words[at + 1].kind == "NAME":
        cause = f"'{word.text}' is not a type"
    elif word.kind == before.kind == "NAME" and before.line == word.line and at:
        cause = f"'{before.text}' is not a type"
    return P4Error(word.file, word.line, cause)


def _convert(tree: Any, words: list[_Word], around: int) -> Any:
    if not isinstance(tree, Tree):
        return None if tree is None else str(tree)
    kind = str(tree.data)
    if kind.endswith("_op") or kind == "direction":
        return str(tree.children[0])
    first = around if tree.meta.empty else tree.meta.start_pos
    # A key's annotations come before its semicolon.
    annotated = words[tree.meta.end_pos if kind == "key" else first]
    parts = [_convert(child, words, first) for child in tree.children]
    return Node(kind, parts, words[first].file, words[first].line, annotated.annotations)


def parse(text: str, file: str) -> Node:
    parser, literals = _grammar()
    words = _attach_annotations(list(_scan(text, file)))
    if not words:
        raise P4Error(file, 1, "the program is empty")
    _classify(words, literals)
    session: Any = parser.parse_interactive("")
    for at, word in enumerate(words):
        kinds = [word.kind]
        if word.kind not in session.choices():
            if word.text == ">>":
                kinds = [literals[">"]] * 2
            elif word.text in _NAMEABLE_KEYWORDS or word.kind == "TYPE_NAME":
                kinds = ["NAME"]
        try:
            for kind in kinds:
                session.feed_token(Token(kind, word.text, at, 1, 1, 1, 1, at))
        except UnexpectedToken:
            raise _complaint(words, at) from None
    try:
        tree = session.feed_eof()
    except UnexpectedToken:
        raise P4Error(words[-1].file, words[-1].line, "the program ends too soon") from None
    root: Node = _convert(tree, words, 0)
    return root

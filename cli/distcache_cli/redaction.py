"""Takes secrets out of text that is to leave the operator's hands."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

MARK = "[removed]"

_KEY_EDGE = r"-----{} [A-Z0-9 ]*PRIVATE KEY-----"
_VALUE = r"""(?:b?"(?:[^"\\\n]|\\.)*"|b?'(?:[^'\\\n]|\\.)*'|[^\n]+)"""
_LABELS = r"pass(?:word|wd|phrase)|secret|token|key[_-]?seed|api[_-]?key|authorization|_auth"
# Each keeps its first group. A value with no quotes is taken to run to the end of its line.
_PATTERNS = [
    re.compile(pattern, flags)
    for pattern, flags in (
        (rf"(){_KEY_EDGE.format('BEGIN')}.*?(?:{_KEY_EDGE.format('END')}|\Z)", re.DOTALL),
        # The log began in the middle of a key.
        (rf"()\A.*{_KEY_EDGE.format('END')}", re.DOTALL),
        # It began and ended within one.
        (r"()(?<![\w+/])(?=\S*[G-Z])[A-Za-z0-9+/]{64,76}$", re.MULTILINE),
        (r"(://)[^\s/]*(?=@)", 0),
        (rf"""((?:{_LABELS})\\?["']?[ \t]*[=:][ \t]*){_VALUE}""", re.IGNORECASE),
        (rf"""((?:--(?:pass|password)|requirepass|masterauth)[ \t]+){_VALUE}""", re.IGNORECASE),
        (r"""(\bAUTH["']?,?[ \t]+)[^\n]+""", 0),
    )
]


class Redactor:
    """Removes the secrets that it is told, and whatever is marked as a key or a password."""

    def __init__(self, secrets: Iterable[str]) -> None:
        self._known = [re.compile(f"(){re.escape(s)}", re.IGNORECASE) for s in secrets if s]

    def text(self, text: str) -> str:
        for pattern in (*self._known, *_PATTERNS):
            text = pattern.sub(rf"\g<1>{MARK}", text)
        return text

    def data(self, value: Any) -> Any:
        """The same for each string in what will become JSON."""
        if isinstance(value, dict):
            return {name: self.data(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.data(item) for item in value]
        return self.text(value) if isinstance(value, str) else value

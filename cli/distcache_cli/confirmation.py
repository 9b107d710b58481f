"""Asks the operator before a change."""

from __future__ import annotations

import sys

from distcache_core.errors import Error


def confirm(question: str, otherwise: str) -> None:
    """Raises Error, which begins with `otherwise`, unless the answer on a terminal is yes."""
    if sys.stdin is None or not sys.stdin.isatty():
        raise Error(f"{otherwise}: there is no terminal to ask on. Confirm with --yes.")
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.buffer.readline(80).strip().lower() not in (b"y", b"yes"):
        raise Error(f"{otherwise}.")

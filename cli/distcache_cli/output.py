"""What commands print: JSON, tables that are plain when piped, and untrusted text made safe."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_UNWRAPPED_COLUMNS = 1 << 20


def printable(text: str) -> str:
    """The text with control, invisible and undecodable characters written as escapes."""
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    if "\udc80" <= char <= "\udcff":
        return f"\\x{ord(char) - 0xDC00:02x}"
    if "\x80" <= char <= "\xff":
        return f"\\u{ord(char):04x}"
    return char.encode("unicode_escape").decode()


def key_text(key: bytes) -> str:
    """A key or value as one line of text. Different bytes never give the same text."""
    return printable(key.replace(b"\\", b"\\\\").decode(errors="surrogateescape"))


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def print_json(value: object) -> None:
    """Prints ASCII JSON, with bytes as `key_text` gives them."""

    def convert(item: object) -> str:
        return key_text(item) if isinstance(item, bytes) else str(item)

    print(json.dumps(value, indent=2, default=convert))


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup in strings, and neither colours nor wraps into a pipe.

    To style something, print a `rich.text.Text`.
    """
    from rich.console import Console

    class PipeConsole(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError

    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return PipeConsole(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        force_terminal=None if terminal else False,
        width=None if terminal else _UNWRAPPED_COLUMNS,
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A table with no borders. Cells are made safe, except a `rich.text.Text`, which is kept."""
    from rich.table import Table
    from rich.text import Text

    def cell(value: object) -> Text:
        if isinstance(value, Text):
            return value
        return Text(key_text(value) if isinstance(value, bytes) else printable(str(value)))

    result = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        result.add_column(heading, overflow="fold")
    for row in rows:
        result.add_row(*map(cell, row))
    return result

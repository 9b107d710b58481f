"""Types for command-line arguments."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable

from distcache_core.databases import MAX_DATABASES


def at_least(least: float) -> Callable[[str], float]:
    """A finite number, and a whole one if `least` is."""
    kind, noun = (int, "a whole number") if isinstance(least, int) else (float, "a number")

    def convert(text: str) -> float:
        try:
            number: float = kind(text)
        except ValueError:
            number = math.nan
        if not least <= number < 1 << 63:
            raise argparse.ArgumentTypeError(f"{text!r} is not {noun} of at least {least}")
        return number

    return convert


def database(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) < MAX_DATABASES):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to {MAX_DATABASES - 1}")
    return int(text)


def add_database_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--db", type=database, default=0, metavar="N", help="the key's database")

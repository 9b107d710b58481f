"""Types for command-line arguments."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable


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

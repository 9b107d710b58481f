"""The example fabric file, and edits of it."""

from pathlib import Path

import pytest

from distcache_core.fabric_file import FabricFileError, parse_fabric

EXAMPLE_FILE = Path(__file__).parents[2] / "ansible" / "fabric.example.yml"
EXAMPLE = EXAMPLE_FILE.read_text()


def edited(old, new, text=EXAMPLE):
    assert old in text
    return text.replace(old, new, 1)


def line_of(part, text):
    return text[: text.index(part)].count("\n") + 1


def mistakes_in(data):
    with pytest.raises(FabricFileError) as caught:
        parse_fabric(data, "fabric.yml")
    return caught.value.mistakes

"""The commented fabric file that an operator starts from."""

from __future__ import annotations

import secrets
from importlib.resources import files


def new_fabric_text() -> str:
    """A valid fabric file with a key seed of its own."""
    template = files(__package__).joinpath("template.yml").read_text(encoding="utf-8")
    return template.replace("KEY_SEED", secrets.token_hex(16))

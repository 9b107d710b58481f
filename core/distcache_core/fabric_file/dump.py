"""From a Fabric back to the text of its file."""

from __future__ import annotations

from dataclasses import MISSING, fields
from typing import Any

import yaml

from distcache_core.fabric import FABRIC_FORMAT, Fabric
from distcache_core.fabric_file.schema import FABRIC, Cable, Many, Named, Record, Shape


def dump_fabric(fabric: Fabric) -> str:
    """A file that reads back as the same fabric. Settings at their defaults are left out."""
    document = {"format": FABRIC_FORMAT, **_plain(FABRIC, fabric)}
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=100)


def _plain(shape: Shape, value: Any) -> Any:
    if isinstance(shape, Record):
        defaults = {
            field.name: field.default
            if field.default_factory is MISSING
            else field.default_factory()
            for field in fields(shape.kind)
        }
        return {
            key: _plain(inner, getattr(value, key))
            for key, inner in shape.keys.items()
            if getattr(value, key) != defaults[key]
        }
    if isinstance(shape, Named):
        return {name: _plain(shape.item, item) for name, item in value.items()}
    if isinstance(shape, Many):
        return [_plain(shape.item, item) for item in value]
    if isinstance(shape, Cable):
        return [str(value.a), str(value.b)]
    return value

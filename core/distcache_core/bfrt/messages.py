"""Chooses the protocol's message classes: the SDE's where they load, and otherwise our own."""

import functools
import importlib.util
import logging
import os
from pathlib import Path
from typing import Any, TypeAlias

from distcache_core.bfrt import declaration

log = logging.getLogger(__name__)

Messages: TypeAlias = Any
"""A module or namespace with one class for each message."""

Message: TypeAlias = Any


@functools.cache
def own() -> Messages:
    return declaration.build()


def sde_packages() -> list[Path]:
    """The directories of `bfrt_grpc`: the importable one first, then those under $SDE_INSTALL."""
    spec = importlib.util.find_spec("bfrt_grpc")
    found = [Path(place) for place in spec.submodule_search_locations or ()] if spec else []
    if root := os.environ.get("SDE_INSTALL"):
        found += sorted(Path(root).glob("lib/python3.*/site-packages/tofino/bfrt_grpc"))
    return found


def from_sde() -> Messages | None:
    """The SDE's classes, or None where there are none that work. The reason is logged."""
    for package in sde_packages():
        # Loaded by path: on sys.path, the SDE's copy of `google` could shadow protobuf's.
        stubs = package / "bfruntime_pb2.py"
        spec = importlib.util.spec_from_file_location("bfrt_grpc.bfruntime_pb2", stubs)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
            for name in vars(own()):
                getattr(module, name)
            module.Update.Type.Value("INSERT_OR_MODIFY")
        except Exception as error:  # Stubs from another protoc fail in many ways.
            reason = str(error).partition("\n")[0]
            log.warning("%s is unusable (%s); using DistCache's own messages", stubs, reason)
        else:
            return module
    return None


@functools.cache
def load() -> Messages:
    """The classes that this process uses."""
    return from_sde() or own()

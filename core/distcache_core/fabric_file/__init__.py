"""Reading, checking and writing the fabric file. docs/fabric-file.md is its reference.

fabric = load_fabric("fabric.yml")
assert parse_fabric(dump_fabric(fabric)) == fabric
"""

from __future__ import annotations

import os

from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric
from distcache_core.fabric_file import text, tree
from distcache_core.fabric_file.capacity import check_capacity
from distcache_core.fabric_file.clashes import check_clashes
from distcache_core.fabric_file.dump import dump_fabric
from distcache_core.fabric_file.findings import Findings
from distcache_core.fabric_file.mistakes import FabricFileError, Mistake, Report
from distcache_core.fabric_file.schema import Reader
from distcache_core.fabric_file.wiring import check_wiring

__all__ = ["FabricFileError", "Mistake", "dump_fabric", "load_fabric", "parse_fabric"]


def load_fabric(path: str | os.PathLike[str]) -> Fabric:
    """Raises FabricFileError with every mistake, or ConfigError if the file cannot be read."""
    try:
        with open(path, "rb") as file:
            data = file.read(text.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the fabric file: {error.strerror}.") from None
    return parse_fabric(data, os.fspath(path))


def parse_fabric(data: bytes | str, source: str = "<fabric>") -> Fabric:
    """Like `load_fabric`, for a file's contents. Messages call the file `source`."""
    report = Report(source)
    reader = Reader(report)
    fabric = reader.fabric(tree.parse(text.decode(data, report), report))
    findings = Findings(reader, report)
    for check in (check_wiring, check_clashes, check_capacity):
        check(fabric, findings)
    report.raise_if_any()
    return fabric

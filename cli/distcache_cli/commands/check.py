"""`distcache check`"""

from __future__ import annotations

import argparse
import sys
from dataclasses import asdict

from distcache_cli.commands import DEFAULT_FABRIC_FILE, fabric_path
from distcache_cli.output import add_json_option, print_json, printable
from distcache_core.fabric_file import FabricFileError, load_fabric


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "fabric",
        nargs="?",
        metavar="FILE",
        help=f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})",
    )
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    path = str(fabric_path(args))
    try:
        fabric = load_fabric(path)
    except FabricFileError as error:
        if args.json:
            print_json({"file": path, "valid": False, "mistakes": [*map(asdict, error.mistakes)]})
        else:
            for mistake in error.mistakes:
                print(printable(mistake.describe(path)), file=sys.stderr)
        return 1
    counts = {
        "spines": len(fabric.named("spine")),
        "racks": len(fabric.racks),
        "servers": len(fabric.servers),
        "clients": len(fabric.clients),
        "controllers": len(fabric.controllers),
    }
    if args.json:
        print_json({"file": path, "valid": True, "mistakes": [], "name": fabric.name, **counts})
    else:
        parts = (f"{n} {noun[:-1] if n == 1 else noun}" for noun, n in counts.items())
        print(f'{printable(path)}: fabric "{fabric.name}" is valid: {", ".join(parts)}.')
    return 0

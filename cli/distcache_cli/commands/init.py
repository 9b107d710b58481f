"""`distcache init`"""

from __future__ import annotations

import argparse

from distcache_cli.commands import DEFAULT_FABRIC_FILE
from distcache_cli.output import printable
from distcache_core.errors import ConfigError
from distcache_core.fabric_file.template import new_fabric_text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        default=DEFAULT_FABRIC_FILE,
        help="a file that does not exist yet, or - for standard output (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    if args.file == "-":
        print(new_fabric_text(), end="")
        return
    try:
        with open(args.file, "x", encoding="utf-8") as file:
            file.write(new_fabric_text())
    except FileExistsError:
        raise ConfigError(
            f"{args.file} already exists, and its key_seed may be in use. Name another file."
        ) from None
    name = printable(args.file)
    print(f"Wrote {name}. Describe your fabric in it, then run: distcache check {name}")

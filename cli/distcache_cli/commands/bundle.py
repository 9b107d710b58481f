"""`distcache bundle`"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from pathlib import Path

from distcache_cli.commands import DEFAULT_FABRIC_FILE, fabric_of
from distcache_cli.output import add_json_option, console, print_json, table
from distcache_cli.rollout.archives import digest_of
from distcache_cli.rollout.programs import programs_of
from distcache_cli.rollout.wheels import Platform, Release
from distcache_core.programs import source_dir

BUNDLE_FORMAT = 1


def configure(parser: argparse.ArgumentParser) -> None:
    build = source_dir().parent / "build"
    parser.epilog = "The rollout runs this itself. What is already packed needs no network."
    add = parser.add_argument
    add(
        "--fabric",
        metavar="FILE",
        help=f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})",
    )
    add(
        "--platform",
        action="extend",
        nargs="+",
        required=True,
        help="the hosts' kinds, such as python3.11.2-x86_64-glibc2.36",
    )
    add(
        "--output",
        type=Path,
        default=build / "bundle",
        metavar="DIR",
        help="where the archives are kept (default: build/bundle in the checkout)",
    )
    add(
        "--artefacts",
        type=Path,
        default=build / "tofino",
        metavar="DIR",
        help="the output of `make tofino` (default: build/tofino in the checkout)",
    )
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    platforms = {text: Platform.parse(text) for text in args.platform}
    output = args.output.absolute()
    release = Release(output)
    programs = programs_of(fabric_of(args), args.artefacts, output)
    releases = {text: release.archive(platform) for text, platform in platforms.items()}
    compiled = sorted({program.archive for program in programs.values()}, key=lambda a: a.name)
    if args.json:
        names = [release.name, *(archive.name for archive in compiled)]
        print_json(
            {
                "format": BUNDLE_FORMAT,
                "id": digest_of(*map(str.encode, names)),
                "releases": {text: asdict(archive) for text, archive in releases.items()},
                "programs": {
                    name: asdict(program.archive) | {"compiler": program.compiler}
                    for name, program in programs.items()
                },
            }
        )
    else:
        rows = ((a.path, a.bytes, a.sha256) for a in (*releases.values(), *compiled))
        console().print(table(("archive", "bytes", "sha256"), rows))

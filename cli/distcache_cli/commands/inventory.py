"""`distcache inventory`"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from distcache_cli.commands import add_fabric_options, fabric_of, fabric_path
from distcache_cli.output import print_json
from distcache_cli.rollout.inventory import inventory


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Prints the JSON of an inventory script. Host and group names are stable; the variables "
        "are the playbooks' own. Certificates are by default in pki/ beside the fabric file."
    )
    add_fabric_options(parser)


def run(args: argparse.Namespace) -> None:
    path = fabric_path(args)
    pki = args.pki or os.environ.get("DISTCACHE_PKI") or path.parent / "pki"
    print_json(inventory(fabric_of(args), path, Path(pki)))

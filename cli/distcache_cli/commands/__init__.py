"""One module a command, and the options that the operator's commands share."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric

DEFAULT_FABRIC_FILE = "fabric.yml"


def add_fabric_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fabric",
        metavar="FILE",
        help=f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})",
    )
    parser.add_argument(
        "--pki",
        metavar="DIR",
        help="the directory with the operator's certificate (default: $DISTCACHE_PKI)",
    )


def fabric_path(args: argparse.Namespace) -> Path:
    if named := args.fabric or os.environ.get("DISTCACHE_FABRIC"):
        return Path(named)
    if not os.path.exists(DEFAULT_FABRIC_FILE):
        raise ConfigError(
            f"there is no {DEFAULT_FABRIC_FILE} here. Name the fabric file on the command line "
            "or in $DISTCACHE_FABRIC; `distcache init` writes a new one."
        )
    return Path(DEFAULT_FABRIC_FILE)


def fabric_of(args: argparse.Namespace) -> Fabric:
    from distcache_core.fabric_file import load_fabric

    return load_fabric(fabric_path(args))


def pki_of(args: argparse.Namespace, fabric: Fabric) -> Path | None:
    """The directory with the operator's certificate, or None for a fabric that has TLS off."""
    if not fabric.tls:
        return None
    named = args.pki or os.environ.get("DISTCACHE_PKI")
    if not named:
        raise ConfigError(
            f'fabric "{fabric.name}" uses mutual TLS. Name the directory with the operator\'s '
            "certificate with --pki or $DISTCACHE_PKI."
        )
    if not os.path.isdir(named):
        raise ConfigError(f"{named}: no such directory. Check --pki or $DISTCACHE_PKI.")
    return Path(named)

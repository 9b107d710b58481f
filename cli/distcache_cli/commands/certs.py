"""`distcache certs`"""

from __future__ import annotations

import argparse
from datetime import UTC, datetime
from pathlib import Path

from distcache_cli.commands import DEFAULT_FABRIC_FILE, fabric_of
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_core import pki
from distcache_core.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    make = actions.add_parser(
        "make", help="make the authority and each certificate that is missing"
    )
    renew = actions.add_parser("renew", help="give certificates a new lifetime")
    show = actions.add_parser("show", help="list certificates; fail if one has expired")
    for action, act in ((make, _make), (renew, _renew), (show, _show)):
        action.add_argument("directory", type=Path, metavar="DIR", help="where they are kept")
        action.set_defaults(act=act)
        add_json_option(action)
    make.add_argument(
        "--fabric",
        metavar="FILE",
        help=f"the fabric file (default: $DISTCACHE_FABRIC, else ./{DEFAULT_FABRIC_FILE})",
    )
    renew.add_argument("nodes", nargs="*", metavar="NODE", help="whose (default: everyone's)")
    for action in (make, renew):
        action.add_argument(
            "--days",
            type=_days,
            default=pki.CERTIFICATE_DAYS,
            help="how long they last (default: %(default)s)",
        )
    show.add_argument(
        "--within", type=_days, default=0, metavar="DAYS", help="also fail if one expires this soon"
    )


def run(args: argparse.Namespace) -> int:
    args.act(args)
    return 0


def _days(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= pki.AUTHORITY_DAYS:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to {pki.AUTHORITY_DAYS}")
    return int(text)


def _make(args: argparse.Namespace) -> None:
    made = pki.make(args.directory, fabric_of(args), args.days)
    if made or args.json:
        _print(made, args)
    else:
        print(f"{printable(str(args.directory))} already has a certificate for every node.")


def _renew(args: argparse.Namespace) -> None:
    authority = pki.Authority(args.directory)
    holders = {c.identity.name: c.identity for c in pki.survey(args.directory) if c.identity}
    if unknown := [name for name in args.nodes if name not in holders]:
        raise ConfigError(
            f"{args.directory} has no certificate for {', '.join(unknown)}. "
            "`distcache certs make` issues one for each node of the fabric file."
        )
    _print([authority.issue(holders[name], args.days) for name in args.nodes or holders], args)


def _show(args: argparse.Namespace) -> None:
    found = pki.survey(args.directory)
    _print(found, args)
    if due := [_name(c) for c in found if _days_left(c) < args.within]:
        state = f"expired or expiring within {args.within} days" if args.within else "expired"
        raise ConfigError(f"{state}: {', '.join(due)}. See `distcache certs renew --help`.")


def _name(certificate: pki.Certificate) -> str:
    return certificate.identity.name if certificate.identity else "authority"


def _days_left(certificate: pki.Certificate) -> int:
    return (certificate.expires - datetime.now(UTC)).days


def _print(certificates: list[pki.Certificate], args: argparse.Namespace) -> None:
    rows = [
        {
            "name": _name(certificate),
            "role": certificate.identity.role if certificate.identity else "authority",
            "expires": f"{certificate.expires:%Y-%m-%dT%H:%M:%SZ}",
            "days_left": _days_left(certificate),
            "path": str(certificate.path),
        }
        for certificate in certificates
    ]
    if args.json:
        print_json(rows)
    else:
        headings = ["Name", "Role", "Expires", "Days left", "File"]
        console().print(table(headings, (list(row.values()) for row in rows)))

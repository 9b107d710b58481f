"""`distcache controller`"""

from __future__ import annotations

import argparse
from dataclasses import asdict

from distcache_cli.commands import add_fabric_options, fabric_of, pki_of
from distcache_cli.output import add_json_option, console, print_json, printable, table
from distcache_core.controller_api import ControllerClient
from distcache_core.errors import Error
from distcache_core.identity import OPERATOR, Credentials

_SHOWN_DECISIONS = 10


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    status = actions.add_parser("status", help="show the replicas; fail if they have no leader")
    replace = actions.add_parser(
        "replace", help="give the vote to a running replica that is new or has lost its state"
    )
    replace.add_argument("replica", metavar="NAME", help="its name under controllers")
    for action, act in ((status, _status), (replace, _replace)):
        add_fabric_options(action)
        add_json_option(action)
        action.set_defaults(act=act)


def run(args: argparse.Namespace) -> int:
    fabric = fabric_of(args)
    credentials = Credentials.for_fabric(fabric, OPERATOR, pki_of(args, fabric))
    with ControllerClient(fabric, credentials) as client:
        args.act(client, args)
    return 0


def _status(client: ControllerClient, args: argparse.Namespace) -> None:
    status = client.status()
    if args.json:
        print_json(asdict(status))
    else:
        print(f"Map {status.version}, kept by {printable(status.backend)}.\n")
        rows = (
            (name, replica.version, "yes" if replica.voting else "no", replica.sentence)
            if replica.reachable
            else (name, "?", "?", replica.sentence)
            for name, replica in status.replicas.items()
        )
        console().print(table(["Replica", "Map", "Votes", "State"], rows))
        if status.leader and status.decisions:
            print("\nLatest decisions:")
            for sentence in status.decisions[-_SHOWN_DECISIONS:]:
                print(f"  {printable(sentence)}")
    if status.leader is None:
        raise Error("the controllers have no leader, so the map cannot change.")


def _replace(client: ControllerClient, args: argparse.Namespace) -> None:
    outcome = client.replace(args.replica)
    if args.json:
        print_json({"replica": args.replica, "changed": bool(outcome.sentences)})
    else:
        print(printable(" ".join(outcome.sentences) or f"{args.replica} already has a vote."))

"""`distcache doctor`"""

from __future__ import annotations

import argparse
from collections import Counter

from rich.text import Text

from distcache_cli.commands import add_fabric_options, pki_of
from distcache_cli.doctor import Diagnosis, diagnose
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, console, print_json, printable
from distcache_cli.ssh import add_ssh_options, ssh_of

_STYLES = {"error": "bold red", "warning": "bold yellow", "note": "bold"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It changes nothing. Exits with status 1 if it finds an error."
    add_ssh_options(parser)
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    ssh = ssh_of(args)
    with Fleet.from_args(args) as fleet:
        diagnosis = diagnose(fleet, pki_of(args, fleet.fabric), ssh)
    if args.json:
        print_json(diagnosis.as_json())
    else:
        _show(diagnosis)
    return int(not diagnosis.healthy)


def _show(diagnosis: Diagnosis) -> None:
    screen = console()
    screen.print(*map(printable, diagnosis.checked), "", sep="\n")
    for finding in diagnosis.findings:
        screen.print(
            Text(f"{finding.severity} {finding.code}", _STYLES[finding.severity]),
            printable(f"{finding.subject}: {finding.problem.rstrip('.')}."),
        )
        for line in finding.evidence:
            screen.print(Text(f"  | {printable(line)}", "dim"))
        screen.print(f"  {printable(finding.advice)}\n")
    counts = Counter(finding.severity for finding in diagnosis.findings)
    tally = ", ".join(f"{count} {kind}{'s' * (count != 1)}" for kind, count in counts.items())
    screen.print(f"Found {tally or 'nothing wrong'}.")

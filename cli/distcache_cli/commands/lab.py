"""`distcache lab`"""

from __future__ import annotations

import argparse
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from distcache_cli import output
from distcache_cli.arguments import at_least
from distcache_cli.commands import lab_stores
from distcache_lab.network.errors import LabError, NoLabError
from distcache_lab.network.foreground import run_in_foreground
from distcache_lab.network.lab import Lab
from distcache_lab.network.probes import obituary
from distcache_lab.network.run_dir import DEFAULT_NAME

if TYPE_CHECKING:
    from distcache_core.fabric import Tuning

_DAEMON = "spine0, leaf0 or edge0 (a whole switch), agent-spine0, server0 (its shim), store0, ..."
_LINKS = "a node, for all its links; A:B, for one cable; A:management, for that network alone"


def configure(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)

    def verb(name: str, act: Callable[..., int | None], summary: str) -> argparse.ArgumentParser:
        sub = verbs.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(act=act)
        default = {"run": "a new one", "up": DEFAULT_NAME}.get(
            name, f"the one that this runs in, else {DEFAULT_NAME}"
        )
        sub.add_argument("--name", help=f"the lab's name (default: {default})")
        return sub

    run_verb = verb("run", _run, "start a fabric, run CMD on a client host, and remove it all")
    add_lab_options(run_verb)
    add_lab_options(verb("up", _up, "start a fabric and leave it running"))
    for sub in (run_verb, verb("exec", _exec, "run CMD on a host of a running lab")):
        sub.add_argument("--host", default="client0", help="the node (default: %(default)s)")
        sub.add_argument("cmd", nargs=argparse.REMAINDER, metavar="-- CMD...")
    verb("down", _down, "end a lab and everything that runs in it")
    for name, summary, target in (
        ("kill", "kill a daemon or a switch", _DAEMON),
        ("start", "start what was killed", _DAEMON),
        ("cut", "take links down", _LINKS),
        ("heal", "bring cut links back", _LINKS),
    ):
        verb(name, _fault, summary).add_argument("node", metavar="NODE", help=target)
    lab_stores.add_verbs(verb)
    _add_rate_options(verb("limit", _limit, "set both rate limits of a running lab"))
    output.add_json_option(verb("status", _status, "list a lab's daemons and faults"))
    verb("fabric", _fabric, "print a lab's fabric file, for `distcache apply`").add_argument(
        "--without", nargs="+", default=[], metavar="NAME", help="servers and racks to leave out"
    )
    logs = verb("logs", _logs, "print the end of the daemons' logs")
    logs.add_argument("node", nargs="?", default="", metavar="NODE", help=_DAEMON)
    logs.add_argument("-n", "--lines", type=int, default=50, metavar="N", help="(default: 50)")


def add_lab_options(parser: argparse.ArgumentParser) -> None:
    """The options that `lab_from` reads."""
    for option, default, meaning in (
        ("--spines", 2, "spine switches; 0 needs --racks 1"),
        ("--racks", 2, "storage racks"),
        ("--servers", 2, "servers in each rack"),
        ("--spares", 0, "how many of all servers, the last ones, start with no keys"),
        ("--controllers", 3, "controllers"),
    ):
        parser.add_argument(
            option, type=int, default=default, metavar="N", help=f"{meaning} (default: {default})"
        )
    parser.add_argument(
        "--engine",
        choices=("auto", "user", "xdp", "model"),
        default="auto",
        help="what runs the P4 (default: auto, which is xdp where it may be, else user)",
    )
    parser.add_argument(
        "--store",
        choices=("redis", "memcached"),
        default="redis",
        help="what holds each server's keys (default: redis)",
    )
    parser.add_argument(
        "--persistence",
        choices=("log", "snapshots"),
        default="log",
        help="what each Redis puts on disk: every write, or snapshots as a Redis with default "
        "settings does (default: log)",
    )
    _add_rate_options(parser)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TUNING=VALUE",
        help="a setting of the fabric file's tuning section, such as lease_s=0.5",
    )


def _add_rate_options(parser: argparse.ArgumentParser) -> None:
    for option, what in (("--server-rate", "server"), ("--switch-rate", "spine and storage leaf")):
        parser.add_argument(
            option,
            type=at_least(0),
            default=0,
            metavar="N",
            help=f"requests a second that each {what} takes (default: 0, no limit)",
        )


def lab_from(args: argparse.Namespace, name: str | None = None) -> Lab:
    """Starts a lab, with its progress on standard error."""
    from distcache_lab.network.launch import start_lab

    tuning = _tuning(args.set)
    with _progress() as progress:
        return start_lab(
            *(args.spines, args.racks, args.servers, args.engine, tuning, args.controllers),
            name=name,
            store=args.store,
            persistence=args.persistence,
            spares=args.spares,
            server_rate=args.server_rate,
            switch_rate=args.switch_rate,
            progress=progress,
        )


def _tuning(settings: list[str]) -> Tuning:
    from distcache_core.fabric import Tuning
    from distcache_core.fabric_file.mistakes import quote, suggest
    from distcache_core.fabric_file.schema import TUNING
    from distcache_core.fabric_file.values import BadValue

    values = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        convert = TUNING.keys.get(key)
        if not callable(convert):
            raise LabError(f"--set: there is no setting {quote(key)}. {suggest(key, TUNING.keys)}")
        try:
            values[key] = convert(text)
        except BadValue as bad:
            message = f"--set: {key} is {quote(text)}, which {bad.reason}. {bad.suggestion}"
            raise LabError(message) from None
    return Tuning(**values)  # type: ignore[arg-type]


@contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    """One line that changes on a terminal; elsewhere only the steps that are slow or a surprise."""
    terminal = sys.stderr.isatty()

    def show(text: str) -> None:
        lasting = not text.startswith(("Wiring", "Waiting"))
        if terminal:
            print(f"\r\x1b[K{text}", end="\n" if lasting else "", file=sys.stderr, flush=True)
        elif lasting:
            print(text, file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def run(args: argparse.Namespace) -> int | None:
    def leave(number: int, _: object) -> NoReturn:
        sys.exit(128 + number)

    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, leave)
    status: int | None = args.act(args)
    return status


def _command(args: argparse.Namespace) -> list[str]:
    command: list[str] = args.cmd[1:] if args.cmd[:1] == ["--"] else args.cmd
    if not command:
        raise LabError(f"name a command to run: distcache lab {args.verb} -- bash")
    # So that CMD finds this `distcache` even from a virtual environment that is not activated.
    ours, path = os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)
    if ours not in path.split(":"):
        os.environ["PATH"] = f"{path}:{ours}"
    return command


def _cannot_run(command: list[str], error: OSError) -> int:
    print(
        f"distcache: cannot run {output.printable(command[0])}: {error.strerror}", file=sys.stderr
    )
    return 127 if isinstance(error, FileNotFoundError) else 126


def _run(args: argparse.Namespace) -> int:
    from distcache_lab.network.faults import require
    from distcache_lab.network.topology import lab_fabric, management_hosts

    command = _command(args)
    fabric = lab_fabric(args.spines, args.racks, args.servers, controllers=args.controllers)
    require(args.host, management_hosts(fabric), "node")
    with lab_from(args, args.name) as lab:
        try:
            status = run_in_foreground(lab, command, args.host)
        except OSError as error:
            return _cannot_run(command, error)
        try:
            dead = [daemon for daemon in lab.daemons() if daemon.state == "died"]
        except LabError as error:
            print(f"distcache: {error}", file=sys.stderr)
            return status
        for daemon in dead:
            for line in f"distcache: {obituary(lab, daemon)}".split("\n"):
                print(output.printable(line), file=sys.stderr)
        return status


def _up(args: argparse.Namespace) -> None:
    began = time.monotonic()
    lab = lab_from(args, args.name or DEFAULT_NAME)
    lab.detach()
    option = f" --name {args.name}" if args.name else ""
    print(
        f'Lab "{lab.directory.name}" is up on the {lab.engine} engine, '
        f"after {time.monotonic() - began:.1f} s.\n"
        f"Use it with `distcache lab exec{option} -- CMD`; "
        f"end it with `distcache lab down{option}`."
    )


def _exec(args: argparse.Namespace) -> int:
    command = _command(args)
    Lab.find(args.name).enter(args.host)
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        return _cannot_run(command, error)


def _down(args: argparse.Namespace) -> None:
    try:
        lab = Lab.find(args.name)
    except NoLabError as error:
        print(f"Nothing to do: {error}", file=sys.stderr)
        return
    lab.down()


def _fault(args: argparse.Namespace) -> None:
    getattr(Lab.find(args.name), args.verb)(args.node)


def _fabric(args: argparse.Namespace) -> None:
    from distcache_core.fabric_file import dump_fabric
    from distcache_lab.network.topology import without

    print(dump_fabric(without(Lab.find(args.name).fabric, args.without)), end="")


def _limit(args: argparse.Namespace) -> None:
    Lab.find(args.name).set_rates(args.server_rate, args.switch_rate)


def _status(args: argparse.Namespace) -> None:
    lab = Lab.find(args.name)
    daemons = [
        {
            "name": d.name,
            "node": d.node,
            "state": d.state,
            "health": health,
            "pid": d.pid,
            "says": says,
        }
        for d in lab.daemons()
        for health, says in [lab.health(d)]
    ]
    name, cuts, faults = lab.directory.name, lab.cuts(), lab.store_faults()
    if args.json:
        about = {"name": name, "engine": lab.engine, "directory": lab.directory.path}
        output.print_json({**about, "daemons": daemons, "cuts": cuts, "store_faults": faults})
        return
    console = output.console()
    console.print(f'Lab "{name}" on the {lab.engine} engine, in {lab.directory.path}')
    rows = ([value or "-" for value in daemon.values()] for daemon in daemons)
    console.print(output.table(("DAEMON", "NODE", "STATE", "HEALTH", "PID", "SAYS"), rows))
    if cuts:
        console.print(f"Cut: {', '.join(cuts)}")
    for store, standing in faults.items():
        console.print(f"{store}: {', '.join(standing)}")


def _logs(args: argparse.Namespace) -> None:
    if args.lines < 1:
        raise LabError(f"--lines must be at least 1, not {args.lines}.")
    lab = Lab.find(args.name)
    daemons = lab.daemons(args.node)
    for daemon in daemons:
        prefix = f"{daemon.name}: " if len(daemons) > 1 else ""
        for line in lab.logs(daemon.name, args.lines):
            print(prefix + output.printable(line))

"""The `distcache` command: finds the subcommand, runs it, and reports its failure."""

from __future__ import annotations

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from difflib import get_close_matches

from distcache_cli.output import printable
from distcache_core.errors import Error

# Name: (module in distcache_cli.commands, the extra that it needs, summary).
# A module has `configure(parser)` and `run(args) -> exit status or None`, and is imported only
# when it is used. One that serves several names finds its own in `parser.get_default("command")`.
COMMANDS: dict[str, tuple[str, str, str]] = {
    "init": ("init", "server", "write a commented fabric file to start from"),
    "check": ("check", "server", "report every mistake in a fabric file"),
    "lab": ("lab", "lab", "run a whole fabric on this machine"),
    "demo": ("demo", "lab", "run a workload in a lab, with the cache off and then on"),
    "get": ("keys", "server", "print a key's value"),
    "set": ("keys", "server", "store a value"),
    "del": ("keys", "server", "remove keys"),
    "proxy": ("proxy", "server", "serve the Redis protocol in front of the fabric"),
    "import": ("import_keys", "server", "copy the keys of Redis servers into the fabric"),
    "status": ("status", "server", "show the state of every switch, server and controller"),
    "top": ("top", "server", "watch the load, the share of hits and the hottest keys"),
    "locate": ("locate", "server", "show a key's server and its copies"),
    "evict": ("evict", "server", "take keys out of the switches"),
    "purge": ("purge", "server", "find and delete a store's keys that are not its server's"),
    "drain": ("steer", "server", "take a spine out of service"),
    "undrain": ("steer", "server", "put a drained spine back into service"),
    "cache": ("steer", "server", "turn caching in the switches on or off"),
    "apply": ("steer", "server", "change the running fabric to what the fabric file says"),
    "doctor": ("doctor", "deploy", "find what is broken, and say what to do"),
    "support-bundle": ("support_bundle", "deploy", "collect state and logs, without secrets"),
    "targets": ("targets", "server", "print every daemon as a target for Prometheus"),
    "replay": ("replay", "lab", "play a trace on a fabric and check every answer"),
    "simulate": ("simulate", "lab", "predict the throughput of a fabric of any size"),
    "plan": ("plan", "lab", "say what a fabric would gain on a workload, and its cache size"),
    "certs": ("certs", "server", "make, renew and list the certificates for control calls"),
    "controller": ("controller", "server", "show or replace replicas; back up or restore the map"),
    "inventory": ("inventory", "server", "print a fabric as an Ansible inventory"),
    "bundle": ("bundle", "deploy", "pack the release and the programs for hosts with no internet"),
    "bench": ("bench", "lab", "measure this machine's lab beside Redis and twemproxy"),
    "completion": ("completion", "server", "print the completion script for a shell"),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"distcache {version('distcache')}")
        parser.exit()


def top_parser() -> argparse.ArgumentParser:
    width = max(map(len, COMMANDS))
    listing = "\n".join(f"  {name:{width}}  {row[2]}" for name, row in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="distcache",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description=f"Answer hot Redis keys from the switches.\n\ncommands:\n{listing}",
        epilog="`distcache COMMAND --help` describes a command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    return parser


def command_parser(name: str) -> argparse.ArgumentParser:
    """Imports a command and returns its parser, whose result has the function to call in `run`."""
    module_name, _, summary = COMMANDS[name]
    module = importlib.import_module(f"distcache_cli.commands.{module_name}")
    parser = argparse.ArgumentParser(
        prog=f"distcache {name}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        allow_abbrev=False,
    )
    parser.set_defaults(command=name, run=module.run)
    module.configure(parser)
    return parser


def _dispatch(argv: Sequence[str]) -> int:
    if not argv or argv[0] not in COMMANDS:
        parser = top_parser()
        if argv and not argv[0].startswith("-"):
            close = get_close_matches(argv[0], COMMANDS, n=1)
            hint = f'Did you mean "{close[0]}"?' if close else "`distcache --help` lists them."
            parser.error(f'there is no command "{printable(argv[0])}". {hint}')
        parser.parse_args(argv)
        parser.print_help(sys.stderr)
        return 2
    name = argv[0]
    try:
        args = command_parser(name).parse_args(argv[1:])
        return int(args.run(args) or 0)
    except ModuleNotFoundError as error:
        if not error.name or error.name.startswith("distcache"):
            raise
        raise Error(
            f'"distcache {name}" needs the Python module {error.name}, which is not installed. '
            f"Install it with: pip install 'distcache[{COMMANDS[name][1]}]'"
        ) from None


def _fail(message: str) -> int:
    lines = (printable(line) for line in message.split("\n"))
    print("distcache: " + "\n".join(lines), file=sys.stderr)
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        try:
            return _dispatch(sys.argv[1:] if argv is None else argv)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _discard_output()
        return 128 + signal.SIGPIPE
    except Error as error:
        return _fail(str(error))
    except OSError as error:
        _discard_output()
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}")


def _discard_output() -> None:
    """Keeps the interpreter from failing once more, on its way out, at what cannot be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

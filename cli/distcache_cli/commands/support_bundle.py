"""`distcache support-bundle`"""

from __future__ import annotations

import argparse
import io
import json
import os
import platform
import tarfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from distcache_cli.arguments import at_least
from distcache_cli.commands import add_fabric_options, pki_of, status
from distcache_cli.doctor import diagnose
from distcache_cli.doctor.hosts import journal_command, units_by_host
from distcache_cli.fleet import Fleet
from distcache_cli.output import add_json_option, print_json, printable
from distcache_cli.redaction import Redactor
from distcache_cli.scrape import scrape
from distcache_cli.ssh import Shell, Ssh, SshError, add_ssh_options, ssh_of
from distcache_core.errors import Error
from distcache_core.fabric_file import dump_fabric

BUNDLE_FORMAT = 1
_SYSTEM_COMMANDS = (
    ["uname", "-a"],
    ["uptime"],
    ["df", "-Ph", "/", "/var/lib"],
    ["ip", "-s", "address"],
    ["ip", "route"],
    ["systemctl", "list-units", "--all", "--no-pager", "distcache-*", "switch-*"],
)

Item = tuple[str, Any]
"""A file's name, and its text, its data for JSON, or the Error that kept it from being had."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="default: distcache-support-TIME.tar.gz")
    add("--lines", type=at_least(1), default=2000, metavar="N", help="of each log (default: 2000)")
    parser.epilog = "It holds no private key, password or key_seed, and reads no stored data."
    add_ssh_options(parser)
    add_fabric_options(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> None:
    stem = time.strftime("distcache-support-%Y%m%dT%H%M%SZ", time.gmtime())
    path, ssh = args.output or Path(f"{stem}.tar.gz"), ssh_of(args)
    with Fleet.from_args(args) as fleet:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise Error(f"{path} exists. Name another file with --output.") from None
        try:
            with open(descriptor, "wb") as file, tarfile.open(None, "w:gz", file) as archive:
                # The controllers talk only to a fabric file with their own seed.
                redactor = Redactor([fleet.fabric.key_seed])
                manifest = _pack(archive, stem, redactor, _collect(fleet, ssh, args))
        except BaseException:
            path.unlink()
            raise
    if args.json:
        print_json({"path": path, **manifest})
        return
    for name, cause in manifest["missing"].items():
        print(printable(f"Without {name}: {cause}"))
    print(printable(f"Wrote {path}: {len(manifest['files'])} files."))
    print("It names your hosts and addresses, and has their logs. Read it before you pass it on.")


def _pack(
    archive: tarfile.TarFile, stem: str, redactor: Redactor, items: Iterator[Item]
) -> dict[str, Any]:
    """All that enters the archive passes the redactor here."""

    def add(name: str, content: Any) -> None:
        if isinstance(content, str):
            data = redactor.text(content).encode(errors="backslashreplace")
        else:
            data = (json.dumps(redactor.data(content), indent=2) + "\n").encode()
        member = tarfile.TarInfo(f"{stem}/{name}")
        member.size, member.mtime, member.mode = len(data), int(time.time()), 0o600
        archive.addfile(member, io.BytesIO(data))

    files, missing = [], {}
    for name, content in items:
        if isinstance(content, Error):
            missing[name] = str(content)
        else:
            add(name, content)
            files.append(name)
    manifest = {"files": files, "missing": missing}
    about = {"distcache": version("distcache"), "python": platform.python_version()}
    add("manifest.json", {"format": BUNDLE_FORMAT, **about, **manifest})
    return manifest


def _collect(fleet: Fleet, ssh: Ssh | None, args: argparse.Namespace) -> Iterator[Item]:
    # Written anew from what was read, so that no comment in the operator's file comes along.
    yield "fabric.yml", dump_fabric(fleet.fabric)
    yield "doctor.json", diagnose(fleet, pki_of(args, fleet.fabric), ssh).as_json()
    yield "status.json", _attempt(lambda: status.gather(fleet))
    yield "controllers.json", _attempt(lambda: asdict(fleet.controllers.status()))
    yield "map.json", _attempt(lambda: _map(fleet))
    for name, page in scrape(fleet.fabric).items():
        yield f"metrics/{_file_name(name)}.txt", page
    if "DISTCACHE_LAB" in os.environ:
        yield from _lab_logs(args.lines)
    if ssh:
        units = units_by_host(fleet.fabric)
        visits = ssh.on_each(units, lambda host, shell: _visit(shell, units[host], args.lines))
        for host, visit in visits.items():
            folder = f"hosts/{_file_name(host)}"
            if isinstance(visit, SshError):
                yield folder, visit
            else:
                yield from ((f"{folder}/{name}", text) for name, text in visit)


def _attempt(get: Callable[[], Any]) -> Any:
    try:
        return get()
    except Error as error:
        return error


def _map(fleet: Fleet) -> dict[str, Any]:
    fleet.controllers.status()  # With no controller this fails at once, where the next would wait.
    current = fleet.current_map()
    return {**asdict(current), "partitions": current.partitions.hex()}


def _visit(shell: Shell, units: list[str], lines: int) -> list[Item]:
    system = "".join(f"$ {' '.join(c)}\n{shell.run(c).text}\n" for c in _SYSTEM_COMMANDS)
    logs = [(f"{unit}.log", shell.run(journal_command(unit, lines)).text) for unit in units]
    return [("system.txt", system), *logs]


def _lab_logs(lines: int) -> Iterator[Item]:
    from distcache_lab.network.lab import Lab

    try:
        lab = Lab.find()
        for daemon in lab.daemons():
            yield f"lab/{daemon.name}.log", "\n".join(lab.logs(daemon.name, lines)) + "\n"
    except Error as error:
        yield "lab", error


def _file_name(name: str) -> str:
    return quote(name, safe="")

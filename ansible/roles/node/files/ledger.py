"""Installs a node's software, and keeps its ledger. Usage: VERB NODE JSON

The ledger has the generation that last passed its health check (`current`), that of the software
before it (`previous`), what an unfinished change has touched (`begun`), the latest rollout that
came here (`attempt`), and the directories that the node keeps from removal (`held`).
Nodes may share a host, and then take turns.
"""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import venv
from contextlib import suppress
from pathlib import Path
from typing import Any

LEDGER_FORMAT = 1
LEDGERS = Path("/var/lib/distcache-rollout")
SOFTWARE = Path("/opt/distcache")
TIMEOUT_S = 900
COMPLETE = ".complete"
INSTALL_WHEELS = """
import runpy, sys
sys.path.insert(0, next(wheel for wheel in sys.argv[1:] if "/installer-" in wheel))
sys.argv[1:1] = ["--no-compile-bytecode", "--validate-record", "entries"]
runpy.run_module("installer", run_name="__main__")
"""
# The daemons cannot write bytecode. Importing them compiles just what they use, and tries it.
IMPORT_DAEMONS = """
import distcache, distcache_agent.__main__, distcache_controller.__main__, distcache_shim.__main__
import distcache_cli.rollout.driver, distcache_core.pki, distcache_softswitch.engines.xdp
"""

Json = dict[str, Any]


def install(ledger: Json, request: Json) -> None:
    upload, directory = Path(request["upload"]), Path(request["directory"])
    try:
        if not (directory / COMPLETE).exists():
            if sha256(upload.read_bytes()) != request["sha256"]:
                sys.exit(f"{directory.name} arrived with the wrong checksum. Deploy again.")
            try:
                lay_out(upload, directory)
            except BaseException:
                shutil.rmtree(directory, ignore_errors=True)
                raise
    finally:
        upload.unlink()
    hold(ledger, [str(directory)])


def lay_out(archive: Path, directory: Path) -> None:
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(parents=True)
    if directory.parent.name == "programs":
        unpack(archive, directory)
    else:
        venv.create(directory, symlinks=True)
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            wheels = unpack(archive, Path(scratch))
            for code, arguments in ((INSTALL_WHEELS, wheels), (IMPORT_DAEMONS, [])):
                command = [f"{directory}/bin/python", "-I", "-c", code, *map(str, arguments)]
                if subprocess.run(command, stdout=sys.stderr).returncode:
                    sys.exit(f"Release {directory.name} does not run on this host.")
    # Syncs this file system alone, so that no power cut leaves the mark without the files.
    subprocess.run(["sync", "--file-system", directory], check=True)
    (directory / COMPLETE).touch()


def unpack(path: Path, directory: Path) -> list[Path]:
    files = []
    with tarfile.open(path) as archive:

        def read(name: str) -> bytes:
            member = archive.extractfile(name)
            return member.read() if member else b""

        for line in read("SHA256SUMS").decode().splitlines():
            digest, name = line.split("  ", 1)
            if sha256(data := read(name)) != digest:
                sys.exit(f"{name} in {directory.name} has the wrong checksum.")
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(data)
            files.append(directory / name)
    return files


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def hold(ledger: Json, directories: list[str]) -> None:
    ledger["held"] = sorted({*ledger.get("held", []), *directories})


def begin(ledger: Json, request: Json) -> None:
    """Comes before a change, so that a later run can finish or undo it."""
    begun = ledger.setdefault("begun", {"units": [], "files": [], "drained": False})
    for key in ("units", "files"):
        begun[key] = list(dict.fromkeys(begun[key] + request[key]))
    begun["drained"] = begun["drained"] or request["drained"]
    if request["attempt"] and request["software"] != ledger.get("current", {}).get("software"):
        ledger["attempt"] = request["attempt"]
    hold(ledger, request["software"])


def commit(ledger: Json, request: Json) -> None:
    new, old = request["generation"], ledger.get("current")
    for path, file in new["files"].items():
        file["content"] = Path(path).read_text()
    if old and old["software"] == new["software"]:
        new["rollout"] = old["rollout"]
    elif old:
        ledger["previous"] = None if request["back"] else old
    ledger["current"] = new
    del ledger["begun"]


def prune(ledger: Json, others: list[Json]) -> None:
    """A driver that was not reloaded still runs from an older release, which then stays."""
    kept = [ledger.get(key) or {"software": []} for key in ("current", "previous")]
    commands = b""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            commands += (process / "cmdline").read_bytes()
    for directory in list(ledger.get("held", [])):
        if any(directory in generation["software"] for generation in kept):
            continue
        if f"{directory}/bin/python\0".encode() in commands:
            continue
        ledger["held"].remove(directory)
        if not any(directory in other.get("held", []) for other in others):
            Path(directory, COMPLETE).unlink(missing_ok=True)
            shutil.rmtree(directory, ignore_errors=True)


def users_of(ledger: Json) -> set[str]:
    return {unit["user"] for unit in ledger.get("current", {}).get("units", [])}


def forget(path: Path, ledger: Json, others: list[Json]) -> None:
    """Prints the users that other nodes of the host still need."""
    ledger["current"] = ledger["previous"] = None
    prune(ledger, others)
    path.unlink(missing_ok=True)
    if not others:
        shutil.rmtree(SOFTWARE, ignore_errors=True)
        for empty in ("/etc/distcache/nodes", "/etc/distcache", "/var/lib/distcache", LEDGERS):
            with suppress(OSError):
                os.rmdir(empty)
    print(json.dumps(sorted({user for other in others for user in users_of(other) if user})))


def save(path: Path, ledger: Json) -> None:
    draft = path.with_suffix(".new")
    with draft.open("w") as file:
        json.dump(ledger, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def main(verb: str, node: str, request: str) -> None:
    signal.alarm(TIMEOUT_S)
    os.umask(0o022)
    fcntl.flock(os.open(LEDGERS.parent, os.O_RDONLY), fcntl.LOCK_EX)
    LEDGERS.mkdir(mode=0o700, exist_ok=True)
    path = LEDGERS / f"{node}.json"
    ledger = json.loads(path.read_bytes()) if path.exists() else {"format": LEDGER_FORMAT}
    others = [json.loads(other.read_bytes()) for other in LEDGERS.glob("*.json") if other != path]
    if verb == "forget":
        forget(path, ledger, others)
        return
    {"install": install, "begin": begin, "commit": commit}[verb](ledger, json.loads(request))
    save(path, ledger)
    if verb == "commit":
        prune(ledger, others)
        save(path, ledger)


if __name__ == "__main__":
    main(*sys.argv[1:])

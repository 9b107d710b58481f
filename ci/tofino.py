"""Compiles the programs for both chips with the installed compiler, and records what it reports.

The artefacts go to build/tofino/CHIP/PROGRAM/. The resources used, the BF Runtime schema and a
digest of the sources go to p4_tofino/record/, and the table of resources into docs/tofino.md.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, get_args

from distcache_core.errors import Error
from distcache_core.fabric import Chip, Role
from distcache_core.programs import source_digest, source_dir, source_of

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "tofino.md"
TARGETS = {"tofino1": ("tofino", "tna"), "tofino2": ("tofino2", "t2na")}
# Unused constants are those of the other programs. -g keeps the report of resources.
FLAGS = ("-g", "--Wdisable=unused")
TIMEOUT_S = 3600
UPSTREAM = "https://github.com/p4lang/open-p4studio"


def find_compiler() -> str:
    install = os.environ.get("SDE_INSTALL")
    for name in ("bf-p4c", "p4c"):
        if found := shutil.which(name, path=install and f"{install}/bin"):
            return found
    where = f"{install}/bin" if install else "PATH, and SDE_INSTALL is not set"
    raise Error(f"there is no bf-p4c or p4c in {where}. Install the SDE: {UPSTREAM}")


def compile_and_record(compiler: str, role: Role, chip: Chip) -> None:
    target, architecture = TARGETS[chip]
    output = ROOT / "build" / "tofino" / chip / role
    log = output.with_suffix(".log")
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir(parents=True)
    digest = source_digest(role)
    command = [compiler, "--target", target, "--arch", architecture, *FLAGS, "-o", str(output)]
    command += ["--bf-rt-schema", str(output / "bf-rt.json"), str(source_of(role))]
    print(f"Compiling {role} for {chip}.", flush=True)
    with log.open("wb") as file:
        try:
            done = subprocess.run(command, stdout=file, stderr=file, timeout=TIMEOUT_S, check=False)
        except subprocess.TimeoutExpired:
            raise Error(f"{role} for {chip} did not compile in {TIMEOUT_S} s; see {log}") from None
    _check_parser(output / "pipe" / f"{role}.bfa")
    binary = output / "pipe" / f"{target}.bin"
    if done.returncode or not binary.is_file():
        raise Error(f"{role} did not compile and assemble for {chip}; see {log}")
    report = json.loads((output / "pipe" / "logs" / "resources.json").read_bytes())
    stages = report["resources"]["mau"]["mau_stages"]

    def used(kind: str, units: str) -> int:
        return sum(len(stage[kind][units]) for stage in stages)

    record = {
        "sources": digest,
        "compiler": report["compiler_version"],
        "flags": FLAGS,
        "stages": 1 + max(s["stage_number"] for s in stages if s["logical_tables"]["ids"]),
        "sram_blocks": used("rams", "srams"),
        "map_rams": used("map_rams", "maprams"),
        "tcam_blocks": used("tcams", "tcams"),
        "stateful_alus": used("meter_alus", "meters"),
        "statistics_alus": used("statistic_alus", "stats"),
    }
    folder = source_dir() / "record"
    folder.mkdir(exist_ok=True)
    (folder / f"{role}.{chip}.json").write_text(json.dumps(record, indent=2) + "\n")
    (folder / f"{role}.{chip}.bf-rt.json").write_text(_compact(output / "bf-rt.json"))
    print(f"Assembled {role} for {chip}: {record['stages']} stages.", flush=True)


def _check_parser(assembly: Path) -> None:
    """A faulty compiler reports success, yet has turned every `select` into its first case."""
    text = assembly.read_text() if assembly.is_file() else ""
    parser = text.partition("\nparser ingress:")[2].partition("\ndeparser ")[0]
    if parser and not re.search(r"(?m)^ +match: \[", parser):
        raise Error(
            f"the parser in {assembly} matches on nothing. This compiler miscompiles `select`; "
            "docs/tofino.md says which versions do."
        )


def _compact(path: Path) -> str:
    """The schema with a line for each table, less the debugging tables, which list every field."""
    schema = json.loads(path.read_bytes())
    schema["tables"] = [t for t in schema["tables"] if not t["table_type"].startswith("Snapshot")]
    return json.dumps(schema).replace('}, {"name": "pipe.', '},\n{"name": "pipe.') + "\n"


def resource_rows() -> str:
    columns = ("stages", "sram_blocks", "map_rams", "tcam_blocks", "stateful_alus", "compiler")
    rows = []
    for chip in get_args(Chip):
        for role in get_args(Role):
            path = source_dir() / "record" / f"{role}.{chip}.json"
            if path.exists():
                record: dict[str, Any] = json.loads(path.read_bytes())
                cells = (f"`{role}`", f"Tofino {chip[-1]}", *(str(record[c]) for c in columns))
                rows.append(f"| {' | '.join(cells)} |\n")
    return "".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", action="append", choices=get_args(Role), help="default: all")
    parser.add_argument("--chip", action="append", choices=get_args(Chip), help="default: both")
    args = parser.parse_args()
    try:
        compiler = find_compiler()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            jobs = [
                pool.submit(compile_and_record, compiler, role, chip)
                for role in args.program or get_args(Role)
                for chip in args.chip or get_args(Chip)
            ]
        for job in jobs:
            job.result()
    except Error as error:
        sys.exit(f"make tofino: {error}")
    PAGE.write_text(re.sub(r"(?m)(^\| `\w+` \| Tofino .*\n)+", resource_rows(), PAGE.read_text()))


if __name__ == "__main__":
    main()

"""Compares what a node is to run with what its host has.

A role sets the fact ROLE_declared to `files`, each {path, content, [mode], [group]}, and `units`,
each {name, content, inputs, [user], [cuts]}, in the order in which they start.
A unit is restarted when its `inputs` change; `cuts` says that this stops a switch's forwarding.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

Json = dict[str, Any]

UNPACKED_PER_PACKED_BYTE = 6
SPARE_BYTES = 64 << 20
OLDEST_SDE = (9, 13)


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def generation(declarations: list[Json], archives: Json, rollout: str, settings: str) -> Json:
    """All that a node is to have, in the form in which its host's ledger keeps it."""
    units = [unit for declared in declarations for unit in declared["units"]]
    files = [file for declared in declarations for file in declared["files"]]
    files += [{"path": f"/etc/systemd/system/{u['name']}", "content": u["content"]} for u in units]
    return {
        "rollout": rollout,
        "settings": settings,
        "software": [f"/opt/distcache/{kind}/{a['name']}" for kind, a in archives.items() if a],
        "files": {
            file["path"]: {
                "content": file["content"],
                "mode": file.get("mode", "0644"),
                "group": file.get("group", "root"),
            }
            for file in files
        },
        "units": [
            {
                "name": unit["name"],
                "digest": _sha256(json.dumps(unit["inputs"], sort_keys=True))[:16],
                "user": unit.get("user"),
                "cuts": unit.get("cuts", False),
            }
            for unit in units
        ],
    }


def outline(target: Json) -> Json:
    """The generation without its files' contents, which would not fit on a command line."""
    files = {path: {**file, "content": None} for path, file in target["files"].items()}
    return {**target, "files": files}


def changes(target: Json, survey: Json) -> Json:
    """The steps from the host's state to `target`, after a whole run or an interrupted one.

    Its `course` is "roll" where something that serves is replaced, "start" where the steps disturb
    nothing, and "keep" where there are none.
    """
    current = survey["ledger"].get("current")
    begun = survey["ledger"].get("begun")
    unsure = begun or {"units": [], "files": []}
    had = current or {"units": [], "files": {}}
    digests = {unit["name"]: unit["digest"] for unit in had["units"]}
    wanted = {unit["name"]: unit for unit in target["units"]}
    restart = [
        name
        for name, unit in wanted.items()
        if digests.get(name) != unit["digest"]
        or name in unsure["units"]
        or name not in survey["active"]
    ]
    retired = [name for name in {**digests, **dict.fromkeys(unsure["units"])} if name not in wanted]
    steps = {
        "write": [
            path
            for path, file in target["files"].items()
            if survey["files"].get(path) != [_sha256(file["content"]), file["mode"], file["group"]]
        ],
        "remove": sorted({*had["files"], *unsure["files"]} - target["files"].keys()),
        "restart": restart,
        "enable": [name for name in wanted if name not in (*survey["enabled"], *restart)],
        "retire": [name for name in reversed(retired) if name in survey["loaded"]],
    }
    daemons = [name for name, unit in wanted.items() if unit["user"]]
    if current is None or (daemons and not set(daemons) & set(survey["active"])):
        course = "start"
    elif begun or restart or retired or had["software"] != target["software"]:
        course = "roll"
    else:
        course = "start" if any(steps.values()) or had["settings"] != target["settings"] else "keep"
    cuts = any(wanted[name]["cuts"] for name in restart)
    return {**steps, "course": course, "cuts": cuts and course == "roll"}


def rollback_target(ledger: Json, attempts: list[list[str]]) -> Json | None:
    """The previous generation if the latest rollout reached this node, else the one that it has."""
    current: Json | None = ledger.get("current")
    if current and attempts and current["rollout"] == max(attempts)[1]:
        return ledger.get("previous") or current
    return current


def misfits(archives: Json, survey: Json) -> list[str]:
    """Why the host cannot take these archives."""
    problems = []
    packed = sum(archive["bytes"] for archive in missing(archives, survey).values())
    for place, free in survey["free_bytes"].items():
        needed = SPARE_BYTES + (packed * UNPACKED_PER_PACKED_BYTE if "/opt" in place else 0)
        if free < needed:
            problems.append(f"{place} has {free >> 20} MiB free, and needs {needed >> 20} MiB.")
    if installed := survey.get("sde_version"):
        sde, compiler = _series(installed), _series(archives["programs"]["compiler"])
        if sde < OLDEST_SDE:
            problems.append(f"Its SDE is {installed}. Install 9.13 or later.")
        # The open compiler counts from 1.2, apart from the SDE; Intel's had the SDE's number.
        elif compiler >= (9,) and compiler != sde:
            problems.append(
                f"Its SDE is {installed}, but its program was compiled by "
                f"{archives['programs']['compiler']}. Run `make tofino` with this SDE's compiler."
            )
    return problems


def _series(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def missing(archives: Json, survey: Json) -> Json:
    """Those of the archives that the host has not installed."""
    return {
        kind: archive
        for kind, archive in archives.items()
        if archive and f"/opt/distcache/{kind}/{archive['name']}" not in survey["software"]
    }


class FilterModule:
    def filters(self) -> dict[str, Callable[..., Any]]:
        offered = (generation, outline, changes, rollback_target, misfits, missing)
        return {f"distcache_{function.__name__}": function for function in offered}

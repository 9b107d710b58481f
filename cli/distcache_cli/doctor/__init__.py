"""Looks at a fabric from three sides: its daemons' own word, its hosts, and its data path."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distcache_cli.doctor import control, data_path, hosts
from distcache_cli.doctor.findings import SEVERITIES, Finding
from distcache_cli.fleet import Fleet
from distcache_cli.ssh import Ssh


@dataclass(frozen=True)
class Diagnosis:
    checked: list[str]
    """What was looked at, and what was not."""
    findings: list[Finding]

    @property
    def healthy(self) -> bool:
        return not any(finding.severity == "error" for finding in self.findings)

    def as_json(self) -> dict[str, Any]:
        findings = [finding.as_json() for finding in self.findings]
        return {"healthy": self.healthy, "checked": self.checked, "findings": findings}


def diagnose(fleet: Fleet, pki: Path | None, ssh: Ssh | None) -> Diagnosis:
    fabric_map, findings = control.examine(fleet, pki)
    fabric = fleet.fabric
    checked = [
        f"Daemons: {len(fabric.controllers)} controllers, {len(fabric.switches)} agents, "
        f"{len(fabric.servers)} shims."
    ]
    for sentence, more in (data_path.examine(fabric, fabric_map, ssh), hosts.examine(fabric, ssh)):
        checked.append(sentence)
        findings += more
    return Diagnosis(checked, sorted(findings, key=lambda f: SEVERITIES.index(f.severity)))

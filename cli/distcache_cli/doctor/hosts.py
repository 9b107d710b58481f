"""What only a login shows: the state of the units, their last words, and the disk."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from distcache_cli.doctor.findings import Finding
from distcache_cli.redaction import Redactor
from distcache_cli.ssh import Shell, Ssh, SshError, UntrustedHost
from distcache_core.fabric import Fabric

STATE_DIR = "/var/lib"
LEAST_FREE_BYTES = 100 << 20
MANY_RESTARTS = 3
JOURNAL_LINES = 6
_PROPERTIES = "LoadState,ActiveState,SubState,Result,NRestarts"


def units_by_host(fabric: Fabric) -> dict[str, list[str]]:
    """The units that the rollout installs."""
    units: dict[str, list[str]] = defaultdict(list)
    for name, controller in fabric.controllers.items():
        units[controller.host].append(f"distcache-controller@{name}.service")
    for name, switch in fabric.switches.items():
        if switch.engine == "xdp":
            units[switch.host].append(f"distcache-network@{name}.service")
        units[switch.host] += ["switch-driver.service", "switch-agent.service"]
    for name, server in fabric.servers.items():
        units[server.host].append(f"distcache-shim@{name}.service")
    for machines in (fabric.servers, fabric.clients):
        for name, machine in machines.items():
            if machine.host and machine.interface:
                units[machine.host].append(f"distcache-network@{name}.service")
    return dict(units)


def journal_command(unit: str, lines: int) -> list[str]:
    return ["journalctl", "--no-pager", "--output=short-iso", f"--lines={lines}", f"--unit={unit}"]


def examine(fabric: Fabric, ssh: Ssh | None) -> tuple[str, list[Finding]]:
    if ssh is None:
        return "Hosts: not logged in to.", []
    units, redactor, findings = units_by_host(fabric), Redactor([fabric.key_seed]), []
    visits = ssh.on_each(units, lambda at, shell: list(_inspect(at, units[at], shell, redactor)))
    for host, visit in visits.items():
        if isinstance(visit, SshError):
            code = "ssh-untrusted" if isinstance(visit, UntrustedHost) else "ssh-failed"
            findings.append(Finding(code, host, str(visit)))
        else:
            findings += visit
    entered = sum(not isinstance(visit, SshError) for visit in visits.values())
    return f"Hosts: logged in to {entered} of {len(units)}.", findings


def _inspect(host: str, units: list[str], shell: Shell, redactor: Redactor) -> Iterator[Finding]:
    def last_lines(text: str) -> tuple[str, ...]:
        # Secrets go first: one that has been cut up can no longer be told.
        return tuple(line[:300] for line in redactor.text(text).splitlines()[-JOURNAL_LINES:])

    def journal(unit: str) -> tuple[str, ...]:
        return last_lines(shell.run(journal_command(unit, JOURNAL_LINES)).text)

    for unit in units:
        shown = shell.run(["systemctl", "show", f"--property={_PROPERTIES}", unit])
        state = dict(line.split("=", 1) for line in shown.text.splitlines() if "=" in line)
        if shown.status or "ActiveState" not in state:
            yield Finding("no-systemd", host, "systemctl fails", last_lines(shown.text))
            break
        restarts = state.get("NRestarts", "")
        if state.get("LoadState") == "not-found":
            yield Finding("unit-missing", host, f"{unit} is not installed")
        elif state["ActiveState"] != "active":
            how = ", ".join(state.get(name, "?") for name in ("SubState", "Result"))
            problem = f"{unit} is {state['ActiveState']} ({how})"
            yield Finding("unit-down", host, problem, journal(unit))
        elif restarts.isdecimal() and int(restarts) >= MANY_RESTARTS:
            problem = f"{unit} has ended by itself {restarts} times"
            yield Finding("unit-restarting", host, problem, journal(unit))
    free_kib = "".join(shell.run(["df", "-Pk", STATE_DIR]).text.split()[-3:-2])
    if free_kib.isdecimal() and int(free_kib) << 10 < LEAST_FREE_BYTES:
        yield Finding("disk-full", host, f"{STATE_DIR} has {int(free_kib) >> 10} MiB free")

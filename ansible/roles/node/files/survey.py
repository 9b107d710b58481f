"""Prints what a host has, and why it cannot be the node described in argv[1]. Changes nothing.

It runs on Python 3.8, so that it can tell a host that its Python is too old.
"""

from __future__ import annotations

import ctypes
import grp
import hashlib
import importlib.util
import json
import os
import platform
import pwd
import re
import shutil
import socket
import stat
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

LEDGER_FORMAT = 1
LEDGERS = Path("/var/lib/distcache-rollout")
OLDEST_KERNEL = (6, 1)
TIMEOUT_S = 30
STORE_TIMEOUT_S = 5
# From the SDE's bf_kdrv.h.
TOFINO_VENDOR = 0x1D1C
TOFINO_DEVICES = {
    **dict.fromkeys((0x0001, 0x0010), "tofino1"),
    **dict.fromkeys((0x0000, 0x0100, 0x0110), "tofino2"),
}


def output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S).stdout


def text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def addresses_of(host: str) -> set[str]:
    try:
        return {str(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    except OSError:
        return set()


def basic_problems(needs: dict[str, Any]) -> Iterator[str]:
    if sys.version_info[:2] < (3, 11) or not importlib.util.find_spec("venv"):
        yield (
            f"{sys.executable} is Python {platform.python_version()}. Install 3.11 or later with "
            "its venv module, and name it in ansible_python_interpreter."
        )
    if platform.machine() not in ("x86_64", "aarch64") or platform.libc_ver()[0] != "glibc":
        yield f"It is {platform.platform()}, and not x86_64 or aarch64 with glibc."
    if not os.path.isdir("/run/systemd/system"):
        yield "It does not run systemd."
    tools = {"ip": "iproute2", "ss": "iproute2"}
    if needs.get("interfaces"):
        tools["ethtool"] = "ethtool"
    for tool, package in tools.items():
        if not shutil.which(tool):
            yield f"It has no {tool}. Install {package}."


def xdp_problems() -> Iterator[str]:
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < OLDEST_KERNEL:
        yield f"Its kernel is {platform.release()}. The xdp engine needs 6.1 or later."
    try:
        ctypes.CDLL("libbpf.so.1")
    except OSError:
        yield "It has no libbpf 1, which the xdp engine needs. Install libbpf1."


def tofino_problems(needs: dict[str, Any], sde: Path, root: Path = Path("/")) -> Iterator[str]:
    if not text_of(sde / "share/VERSION") or not os.access(sde / "bin/bf_switchd", os.X_OK):
        yield f"{sde} is no installed SDE. Install open-p4studio, and set distcache_sde_install."
    else:
        if not (sde / "lib/libpltfm_mgr.so").exists():
            yield f"{sde} has no lib/libpltfm_mgr.so. Build the SDE with this switch's BSP."
        if not (root / "dev/bf0").exists() and not (sde / "lib/modules/bf_kdrv.ko").exists():
            yield f"There is no /dev/bf0, and {sde} has no bf_kdrv.ko. Build its kernel modules."
    chips = {
        TOFINO_DEVICES.get(int(text_of(device / "device"), 16), "Tofino of an unknown kind")
        for device in root.glob("sys/bus/pci/devices/*")
        if int(text_of(device / "vendor") or "0", 16) == TOFINO_VENDOR
    }
    if needs["chip"] not in chips:
        found = f"a {min(chips)}" if chips else "no Tofino"
        yield f"The fabric file says {needs['chip']}, but its PCI bus has {found}."


def interface_problems(needs: dict[str, Any], host: str) -> Iterator[str]:
    links = {link["ifname"]: link for link in json.loads(output("ip", "-json", "address"))}
    own = {name: {a.get("local") for a in link["addr_info"]} for name, link in links.items()}
    management = addresses_of(host) | set(os.environ.get("SSH_CONNECTION", "").split()[2:3])
    for name, mac in needs.get("interfaces", {}).items():
        if name not in links:
            yield f"It has no interface {name}, only {', '.join(sorted(links))}."
        elif own[name] & management:
            yield f"{name} carries its management address, which the fabric would cut off."
        elif mac and links[name].get("address") != mac:
            yield f"{name} has the MAC address {links[name].get('address')}, not {mac}."
    if "address" in needs and not any(needs["address"] in held for held in own.values()):
        yield f"No interface has {needs['address']}. Configure one, or name it in the fabric file."


def port_problems(ports: list[list[Any]], units: list[str]) -> Iterator[str]:
    for line in output("ss", "-Hlntup").splitlines():
        protocol, _, _, _, local = line.split()[:5]
        address, _, number = local.rpartition(":")
        address = address.partition("%")[0].strip("[]").replace("::ffff:", "")
        holder = re.search(r'\(\("(.*?)",pid=(\d+)', line)
        groups = text_of(Path("/proc", holder[2], "cgroup")) if holder else ""
        if any(f"/{unit}" in groups for unit in units):
            continue
        for kind, host, port in ports:
            same = (kind, str(port)) == (protocol, number)
            if same and address in {"*", "::", "0.0.0.0", *addresses_of(host)}:
                who = f"{holder[1]} (pid {holder[2]})" if holder else "another program"
                yield f"{kind.upper()} port {port} is taken by {who}."


def access(paths: list[str]) -> tuple[list[str], list[str]]:
    """The groups through which an unprivileged daemon can use these files, and the problems."""
    groups, problems = set(), []
    for path in paths:
        try:
            places = [(Path(path), os.stat(path))]
        except OSError as error:
            problems.append(f"{path}, which the fabric file names: {error.strerror}.")
            continue
        for place, found in places + [(up, up.stat()) for up in Path(path).resolve().parents]:
            bit = 1 if place.is_dir() else 2 if stat.S_ISSOCK(found.st_mode) else 4
            if found.st_mode & bit:
                continue
            if found.st_gid and found.st_mode & bit << 3:
                groups.add(group_name(found.st_gid))
            else:
                problems.append(f"The daemon cannot use {place}. Open it to a group besides root.")
    return sorted(groups), problems


def group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)


def store_problems(store: str | list[Any], redis: dict[str, Any] | None) -> Iterator[str]:
    where = store if isinstance(store, str) else f"{store[0]}:{store[1]}"
    try:
        if isinstance(store, str):
            with socket.socket(socket.AF_UNIX) as link:
                link.settimeout(STORE_TIMEOUT_S)
                link.connect(store)
                version = redis and redis_version(link, redis)
        else:
            with socket.create_connection((store[0], store[1]), STORE_TIMEOUT_S) as link:
                version = redis and redis_version(link, redis)
    except OSError as error:
        yield f"Its store at {where} does not answer: {error.strerror or error}. Start it."
        return
    if redis and version and tuple(version) < tuple(redis["oldest"]):
        found, oldest = (".".join(map(str, each)) for each in (version, redis["oldest"]))
        yield f"Its store at {where} is Redis {found}. Upgrade it to {oldest} or later."


def redis_version(link: socket.socket, redis: dict[str, Any]) -> list[int] | None:
    """Asks as the shim would. None if Redis does not tell, which the shim is left to report."""
    try:
        commands = [[b"INFO", b"server"], [b"QUIT"]]
        if redis["password_file"]:
            user = [redis["username"].encode()] if redis["username"] else []
            password = Path(redis["password_file"]).read_text("utf-8-sig").rstrip("\r\n")
            commands.insert(0, [b"AUTH", *user, password.encode()])
        if redis["tls"]:
            import ssl

            context = ssl.create_default_context(cafile=redis["ca_file"])
            if redis["cert_file"]:
                context.load_cert_chain(redis["cert_file"], redis["key_file"])
            link = context.wrap_socket(link, server_hostname=redis["host"])
        with link, link.makefile("rb") as replies:
            for words in commands:
                parts = [b"$%d\r\n%b\r\n" % (len(word), word) for word in words]
                link.sendall(b"*%d\r\n%b" % (len(parts), b"".join(parts)))
            found = re.search(rb"redis_version:(\d+)\.(\d+)\.(\d+)", replies.read(1 << 16))
    except (OSError, ImportError, UnicodeError):
        return None
    return [int(part) for part in found.groups()] if found else None


def read_ledger(node: str) -> dict[str, Any]:
    path = LEDGERS / f"{node}.json"
    try:
        ledger: dict[str, Any] = json.loads(path.read_bytes())
        if ledger["format"] == LEDGER_FORMAT:
            return ledger
    except FileNotFoundError:
        return {}
    except (ValueError, LookupError, TypeError):
        sys.exit(f"{path} is damaged. Stop the node's services, remove it, and deploy again.")
    sys.exit(f"{path} was written by a later release. Use that release's playbooks.")


def unit_states(units: list[str]) -> dict[str, list[str]]:
    wanted = {"loaded": "LoadState", "active": "ActiveState", "enabled": "UnitFileState"}
    shown = output("systemctl", "show", "-p", ",".join(wanted.values()), *units) if units else ""
    blocks = [block.splitlines() for block in shown.split("\n\n")]
    return {
        state: [unit for n, unit in enumerate(units) if f"{key}={state}" in blocks[n]]
        for state, key in wanted.items()
    }


def describe(path: Path) -> list[str]:
    found = path.stat()
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    return [digest, f"{stat.S_IMODE(found.st_mode):04o}", group_name(found.st_gid)]


def is_ours(user: pwd.struct_passwd) -> bool:
    return user.pw_name.startswith("distcache-") and user.pw_gecos == "DistCache daemon"


def free_bytes(place: Path) -> int:
    return shutil.disk_usage(next(p for p in (place, *place.parents) if p.exists())).free


def survey(request: dict[str, Any]) -> dict[str, Any]:
    needs, sde = request["needs"], Path(request["sde"])
    ledger = read_ledger(request["node"])
    current, begun = ledger.get("current", {}), ledger.get("begun", {})
    units = sorted({unit["name"] for unit in current.get("units", [])} | {*begun.get("units", [])})
    directory = Path("/etc/distcache/nodes", request["node"])
    paths = {*map(Path, current.get("files", [])), *directory.glob("*")}
    groups, unreadable = access(needs.get("files", []))
    problems = list(basic_problems(needs))
    if not problems and request["check"]:
        problems += interface_problems(needs, request["host"])
        problems += dict.fromkeys(port_problems(needs.get("ports", []), units))
        problems += unreadable
        problems += store_problems(needs["store"], needs["redis"]) if "store" in needs else []
        problems += xdp_problems() if needs.get("xdp") else []
        problems += tofino_problems(needs["tofino"], sde) if "tofino" in needs else []
    if not request["contents"]:
        ledger.pop("previous", None)
        current["files"] = dict.fromkeys(current.get("files", []))
    python, libc = ".".join(map(str, sys.version_info[:3])), "".join(platform.libc_ver())
    return {
        "problems": problems,
        "platform": f"python{python}-{platform.machine()}-{libc}",
        "sde_version": text_of(sde / "share/VERSION") if "tofino" in needs else None,
        "free_bytes": {p: free_bytes(Path(p)) for p in ("/opt/distcache", "/var/lib/distcache")},
        "software": [str(mark.parent) for mark in Path("/opt/distcache").glob("*/*/.complete")],
        "users": [user.pw_name for user in pwd.getpwall() if is_ours(user)],
        "groups": groups,
        "files": {str(path): describe(path) for path in paths if path.is_file()},
        "ledger": ledger,
        **unit_states(units),
    }


if __name__ == "__main__":
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    print(json.dumps(survey(json.loads(sys.argv[1]))))

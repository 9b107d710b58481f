"""Commands on the fabric's hosts, over SSH. A host whose key is not known is never trusted."""

from __future__ import annotations

import argparse
import contextlib
import getpass
import glob
import logging
import os
import re
import shlex
import socket
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import paramiko
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

from distcache_core.errors import ConfigError, Error

CONNECT_TIMEOUT_S = 10.0
COMMAND_TIMEOUT_S = 30.0
MAX_OUTPUT_BYTES = 4 << 20
HOSTS_AT_ONCE = 32
MAX_NESTING = 8
LOGINS_THROUGH_PROXY = 8
"""By default an sshd drops connections once ten are logging in."""

_SYSTEM_CONFIG = Path("/etc/ssh/ssh_config")
_KNOWN_HOSTS = {
    "userknownhostsfile": "~/.ssh/known_hosts ~/.ssh/known_hosts2",
    "globalknownhostsfile": "/etc/ssh/ssh_known_hosts",
}
_FAILURES = (paramiko.SSHException, OSError, EOFError, ValueError)

T = TypeVar("T")

# Its threads would print tracebacks for failures that are also raised to us.
logging.getLogger("paramiko").setLevel(logging.CRITICAL)


class SshError(Error):
    """A host was not reached, or a command on it did not end."""


class UntrustedHost(SshError):
    """The host's key is unknown, revoked, or not the known one."""


@dataclass(frozen=True)
class Output:
    status: int
    text: str
    """Standard output and standard error together."""


def add_ssh_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ssh",
        action=argparse.BooleanOptionalAction,
        help="whether to log in to the hosts (default: yes, except in a lab)",
    )
    parser.add_argument("--ssh-config", metavar="FILE", help="in place of ~/.ssh/config")
    parser.add_argument("--ssh-user", metavar="NAME", help="the user to log in as")


def ssh_of(args: argparse.Namespace) -> Ssh | None:
    wanted = args.ssh
    if wanted is None:
        wanted = bool(args.ssh_config or args.ssh_user) or "DISTCACHE_LAB" not in os.environ
    return Ssh(args.ssh_config, args.ssh_user) if wanted else None


class Shell:
    def __init__(self, client: paramiko.SSHClient) -> None:
        self._client = client

    def run(self, command: list[str], stdin: bytes = b"") -> Output:
        """Output past the limit is dropped. Raises SshError if the command does not end in time."""
        # Some of paramiko's waits have no bound of their own, but all end with the connection.
        watchdog = threading.Timer(COMMAND_TIMEOUT_S, self._client.close)
        watchdog.daemon = True
        watchdog.start()
        try:
            transport = self._client.get_transport()
            if transport is None:
                raise SshError("the connection is closed")
            with transport.open_session(timeout=COMMAND_TIMEOUT_S) as channel:
                channel.set_combine_stderr(True)
                channel.exec_command(shlex.join(["env", "LC_ALL=C", *command]))
                with contextlib.suppress(OSError):
                    channel.sendall(stdin)
                    channel.shutdown_write()
                output = bytearray()
                while more := channel.recv(1 << 16):
                    output += more[: MAX_OUTPUT_BYTES - len(output)]
                status = channel.recv_exit_status()
            if status < 0:
                raise SshError(f"{command[0]} was cut off, or took over {COMMAND_TIMEOUT_S:g} s")
            return Output(status, output.decode(errors="replace"))
        except _FAILURES as error:
            raise SshError(f"cannot run {command[0]}: {error or 'the connection broke'}") from None
        finally:
            watchdog.cancel()


class Ssh:
    """Logs in as `ssh` would, with keys or an agent, and never asks a question.

    answers = Ssh().on_each(["spine0"], lambda host, shell: shell.run(["uptime"]))
    """

    def __init__(self, config_file: str | None = None, user: str | None = None) -> None:
        files = [Path(config_file or os.path.expanduser("~/.ssh/config"))]
        if not config_file:
            files = [path for path in (*files, _SYSTEM_CONFIG) if os.path.exists(path)]
        try:
            text = "\nHost *\n".join(_with_includes(path, _home_of(path)) for path in files)
            self._config = paramiko.SSHConfig.from_text(text)
        except OSError as error:
            raise ConfigError(f"cannot read {error.filename}: {error.strerror}") from None
        except (paramiko.SSHException, ValueError) as error:
            raise ConfigError(f"{files[0]}: {error}") from None
        self._user = user
        self._proxy_turns = threading.Semaphore(LOGINS_THROUGH_PROXY)

    def on_each(
        self, hosts: Iterable[str], work: Callable[[str, Shell], T]
    ) -> dict[str, T | SshError]:
        def visit(host: str) -> T | SshError:
            try:
                with contextlib.ExitStack() as stack:
                    with self._turn(host):
                        client = self._connect(stack, host, self._user)
                    return work(host, Shell(client))
            except SshError as error:
                return error

        distinct = list(dict.fromkeys(hosts))
        with ThreadPoolExecutor(HOSTS_AT_ONCE) as pool:
            return dict(zip(distinct, pool.map(visit, distinct), strict=True))

    def _turn(self, host: str) -> contextlib.AbstractContextManager[object]:
        with contextlib.suppress(*_FAILURES):
            if self._config.lookup(host).keys() & {"proxyjump", "proxycommand"}:
                return self._proxy_turns
        return contextlib.nullcontext()

    def _connect(
        self,
        stack: contextlib.ExitStack,
        host: str,
        user: str | None,
        port: int | None = None,
        jumps: list[str] | None = None,
        depth: int = 0,
    ) -> paramiko.SSHClient:
        if depth > MAX_NESTING:
            raise SshError(f"ProxyJump for {host} leads in a circle")
        client = paramiko.SSHClient()
        try:
            settings = self._config.lookup(host)
            address, port = settings["hostname"], port or int(settings.get("port", 22))
            user = user or settings.get("user") or getpass.getuser()
            alias = settings.get("hostkeyalias")
            _load_known_hosts(client.get_host_keys(), settings)
            client.set_missing_host_key_policy(_Refuse())
            if not jumps and settings.get("proxyjump", "none") != "none":
                jumps = settings["proxyjump"].split(",")
            link: Any
            if jumps:
                hop = urlsplit("//" + jumps[-1].removeprefix("ssh://"))
                via = self._connect(
                    stack, hop.hostname or "", hop.username, hop.port, jumps[:-1], depth + 1
                ).get_transport()
                assert via is not None
                link = via.open_channel(
                    "direct-tcpip", (address, port), ("", 0), timeout=CONNECT_TIMEOUT_S
                )
            elif command := settings.get("proxycommand"):
                link = paramiko.ProxyCommand(shlex.join(["sh", "-c", f"exec {command}"]))
            else:
                link = socket.create_connection((address, port), CONNECT_TIMEOUT_S)
            stack.callback(_close, client, link)
            keys = [os.path.expanduser(path) for path in settings.get("identityfile", ())]
            present: Any = [path for path in keys if os.path.exists(path)]
            client.connect(
                alias or address,
                22 if alias else port,
                user,
                key_filename=present,
                look_for_keys=not keys,
                sock=link,
                timeout=CONNECT_TIMEOUT_S,
                banner_timeout=CONNECT_TIMEOUT_S,
                auth_timeout=CONNECT_TIMEOUT_S,
            )
        except paramiko.BadHostKeyException as error:
            raise UntrustedHost(
                f"the key of {host} has changed: it now shows {error.key.fingerprint}"
            ) from None
        except _FAILURES as error:
            transport = client.get_transport()
            if transport and transport.is_active() and transport.initial_kex_done:
                raise SshError(f"{host} accepts none of your keys for user {user}") from None
            cause = getattr(error, "strerror", None) or str(error) or "the connection broke"
            raise SshError(f"cannot log in to {host}: {cause}") from None
        return client


class _Refuse(paramiko.MissingHostKeyPolicy):
    def missing_host_key(self, client: object, hostname: str, key: paramiko.PKey) -> None:
        raise UntrustedHost(f"the key of {hostname}, {key.fingerprint}, is not in known_hosts")


def _close(*closables: Any) -> None:
    for closable in closables:
        with contextlib.suppress(*_FAILURES):
            closable.close()


def _load_known_hosts(known: paramiko.HostKeys, settings: paramiko.SSHConfigDict) -> None:
    """paramiko's own reader fails at a marker, and so knows nothing of revoked keys."""
    lines: list[str] = []
    for option, default in _KNOWN_HOSTS.items():
        for path in shlex.split(settings.get(option, default)):
            with contextlib.suppress(OSError):
                lines += Path(path).expanduser().read_text(errors="replace").splitlines()
    records = [fields for line in lines if len(fields := line.split()) >= 3]
    revoked = {key for fields in records if fields[0] == "@revoked" for key in fields[3:4]}
    for fields in records:
        if not fields[0].startswith(("#", "@")) and fields[2] not in revoked:
            with contextlib.suppress(InvalidHostKey, *_FAILURES):
                if entry := HostKeyEntry.from_line(" ".join(fields[:3])):
                    for name in entry.hostnames:
                        known.add(name, entry.key.get_name(), entry.key)


def _home_of(config: Path) -> Path:
    """What a relative Include starts from."""
    return config.parent if config == _SYSTEM_CONFIG else Path(os.path.expanduser("~/.ssh"))


def _with_includes(path: Path, home: Path, block: str = "Host *", depth: int = 0) -> str:
    """The file with its Include lines, which paramiko passes over, replaced by what they name."""
    if depth > MAX_NESTING:
        raise ConfigError(f"{path} includes itself")
    lines = []
    for line in path.read_text(errors="replace").splitlines():
        if re.match(r"\s*(host|match)[\s=]", line, re.IGNORECASE):
            block = line
        if include := re.match(r"\s*include[\s=]+(.*)", line, re.IGNORECASE):
            for pattern in shlex.split(include[1], comments=True):
                for found in sorted(glob.glob(str(home / os.path.expanduser(pattern)))):
                    lines += [_with_includes(Path(found), home, block, depth + 1), block]
        else:
            lines.append(line)
    return "\n".join(lines)

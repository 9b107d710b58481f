"""An operator with a checkout of their own, on the hosts' management network."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from deploy import hosts, image
from distcache_core.fabric import Controller
from distcache_core.fabric_file import dump_fabric
from distcache_lab.network.topology import lab_fabric

CHECKOUT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
PLAYBOOK_S = 1800
UNITS = "'switch-*' 'distcache-*'"


def fabric_of(spines, servers, controllers):
    """One rack and one client host. The controllers share the servers' hosts, then the client's."""
    fabric = lab_fabric(spines, racks=1, servers=servers, engine="xdp")
    del fabric.clients["client1"], fabric.switches["edge0"].ports["client1"]
    homes = [*fabric.servers.values(), *fabric.clients.values()][:controllers]
    replicas = {f"controller{n}": Controller(home.host) for n, home in enumerate(homes)}
    # Ansible keeps two cores busy enough to silence a switch for longer than the default.
    return replace(fabric, controllers=replicas, tuning=replace(fabric.tuning, dead_after_s=5.0))


@dataclass
class Run:
    status: int
    output: str

    @property
    def changed(self):
        recap = re.findall(r"^(\S+) +: ok=\d+ +changed=(\d+)", self.output, re.MULTILINE)
        assert recap, self.output
        return {node for node, changes in recap if changes != "0"}


class Operator:
    def __init__(self, machines, root, directory):
        self.hosts, self.directory = machines, directory
        self.checkout = directory / "checkout"
        self._platform = image.platform_of(root)
        ignored = shutil.ignore_patterns(".*_cache", ".git", ".venv", "build", "tests", "pki")
        shutil.copytree(CHECKOUT, self.checkout, ignore=ignored)
        (bundles := self.checkout / "build/bundle").mkdir(parents=True)
        (image.CACHE / "wheels").mkdir(exist_ok=True)
        (bundles / "wheels").symlink_to(image.CACHE / "wheels")
        self.describe(machines.fabric)
        packages = {str(path.parent) for path in self.checkout.glob("*/distcache*/")}
        inherited = ("DISTCACHE_", "ANSIBLE_", "PYTHONDONTWRITEBYTECODE")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)} | {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "PYTHONPATH": ":".join(packages),
            "LC_ALL": "C.UTF-8",
            "ANSIBLE_HOME": str(directory / "ansible"),
            "ANSIBLE_REMOTE_USER": "root",
            "ANSIBLE_SSH_CONTROL_PATH_DIR": str(directory / "ansible/cp"),
            "ANSIBLE_SSH_COMMON_ARGS": f"-F {machines.ssh_config}",
        }

    def describe(self, fabric):
        (self.checkout / "ansible/fabric.yml").write_text(dump_fabric(fabric))

    def edit(self, path, old, new):
        text = (self.checkout / path).read_text()
        assert old in text
        (self.checkout / path).write_text(text.replace(old, new))

    def bundle(self):
        """The management network leads nowhere, so this is done from outside it."""
        done = self._run("distcache", "bundle", "--json", "--platform", self._platform)
        assert done.status == 0, done.output
        return json.loads(done.output)["releases"][self._platform]["name"]

    def playbook(self, name, *arguments, succeeds=True, **variables):
        variables = json.dumps({"distcache_warning_s": 1} | variables)
        with self.hosts.inside(hosts.OPERATOR):
            done = self._run("ansible-playbook", name, *arguments, "-e", variables)
        assert (done.status == 0) == succeeds, done.output[-12000:]
        return done

    def distcache(self, *arguments):
        with self.hosts.inside(hosts.OPERATOR):
            done = self._run("distcache", *arguments, "--json", "--pki", "pki")
        assert done.status == 0, done.output
        return json.loads(done.output)

    def processes(self):
        """By host and unit: the id of its present run, and its process's command line."""
        script = (
            f"for unit in $(systemctl list-units --plain --no-legend --type=service {UNITS} | "
            "cut -d' ' -f1); do echo $unit $(systemctl show --value -p InvocationID $unit) "
            "$(tr '\\0' ' ' 2>/dev/null </proc/$(systemctl show --value -p MainPID $unit)/cmdline)"
            "; done"
        )
        return {
            (host, line.split()[0].removesuffix(".service")): line.partition(" ")[2]
            for host in self.hosts.addresses
            for line in self.hosts.run(host, script).splitlines()
        }

    def start_load(self, prefix):
        script = (Path(__file__).parent / "load.py").read_text()
        self.hosts.run("client0", f"cat >/tmp/load.py <<'END'\n{script}END")
        command = f"/opt/distcache/bin/python /tmp/load.py {prefix}"
        return self.hosts.ssh("client0", command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    @contextmanager
    def load(self, prefix):
        """Traffic from the client host, with hits from the start. Yields what it will have seen."""
        seen = {}
        with self.start_load(prefix) as process:
            try:
                assert process.stdout.readline() == "hits\n"
                yield seen
                seen |= json.loads(process.communicate(timeout=PLAYBOOK_S)[0])
            finally:
                process.kill()

    def _run(self, program, *arguments):
        # A file, as ssh's masters would hold a pipe open.
        with tempfile.TemporaryFile("w+") as output:
            status = subprocess.call(
                [BIN / program, *arguments],
                cwd=self.checkout / "ansible",
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=PLAYBOOK_S,
            )
            output.seek(0)
            return Run(status, output.read())

    def hang_up(self):
        for master in (self.directory / "ansible/cp").glob("*"):
            subprocess.run(["ssh", "-O", "exit", "-S", master, "-"], capture_output=True)


@contextmanager
def site(fabric):
    if reason := hosts.obstacle():
        pytest.skip(reason)
    root = image.root()
    # The hosts' disks are too large for a /tmp that is in memory.
    with (
        tempfile.TemporaryDirectory(prefix="site-", dir="/var/tmp") as directory,
        hosts.Hosts(fabric, root, Path(directory)) as machines,
    ):
        operator = Operator(machines, root, Path(directory))
        machines.callback(operator.hang_up)
        machines.start()
        yield operator
    assert not machines.cgroup.exists()

"""Hosts that boot systemd and sshd, cabled as a fabric says, in namespaces that have no names.

Only their management network is set up. Everything else is the rollout's job.
"""

import os
import shlex
import shutil
import subprocess
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from distcache_core.fabric import Attachment
from distcache_lab.network import linux
from distcache_lab.network.topology import MANAGEMENT_NETWORK

OPERATOR = "operator"
OPERATOR_ADDRESS = "172.30.255.1"
BOOT_S = 180
# The mounts are private to the host's own processes, and so go with them.
BOOT = """
echo $$ > "$1/cgroup.procs"
exec unshare --mount sh -ec '
    mount -t tmpfs none /run
    umount --recursive --lazy /sys/fs/cgroup
    mount -t cgroup2 none /sys/fs/cgroup
    mount -t overlay none -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" "$2/root"
    exec systemd-nspawn --quiet --boot --directory="$2/root" --machine="$3" --register=no \
        --keep-unit --console=pipe --link-journal=no --resolv-conf=off --timezone=off \
        --capability=CAP_NET_ADMIN,CAP_BPF,CAP_PERFMON --system-call-filter=bpf
' - "$2" "$3" "$4"
"""


def obstacle():
    if not linux.is_privileged():
        return "booting hosts needs root"
    for tool in ("systemd-nspawn", "debootstrap", "ssh", "clang"):
        if not shutil.which(tool):
            return f"{tool} is not installed"
    if not own_cgroup():
        return "there is no cgroup2 hierarchy to boot systemd in"
    try:
        linux.try_loading_xdp()
    except OSError as error:
        return f"the kernel refuses XDP programs ({error.strerror})"
    return None


def own_cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    return next((Path(mount[1], own) for mount in mounts if mount[2] == "cgroup2"), None)


def wait_for(condition, what, timeout_s=BOOT_S):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.3)
    return result


class Hosts(ExitStack):
    """A host for each switch, server and client. Controllers live on some of those."""

    def __init__(self, fabric, root, directory):
        super().__init__()
        self.fabric, self._root, self._directory = fabric, root, directory
        machines = fabric.switches | fabric.servers | fabric.clients
        self.addresses = {name: machine.host for name, machine in machines.items()}
        self.ssh_config = directory / "ssh_config"
        self.cgroup = own_cgroup() / f"distcache-test-{os.getpid()}"
        self._namespaces, self._running, self._ends = {}, {}, []
        self._indexes = count(100)

    def start(self):
        self._make_keys()
        self._cable()
        self.callback(self._remove_cgroup, self.cgroup)
        for name in self.addresses:
            self._make_disk(name)
            self.callback(self.cut_power, name)
        self.boot(*self.addresses)

    def inside(self, name):
        return linux.in_network(self._namespaces[name])

    def ssh(self, name, command, **options):
        with self.inside(OPERATOR):
            line = ["ssh", "-F", self.ssh_config, self.addresses[name], command]
            return subprocess.Popen(line, text=True, **options)

    def attempt(self, name, command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with self.ssh(name, command, stdin=subprocess.DEVNULL, **pipes) as process:
            try:
                output = process.communicate(timeout=BOOT_S)[0]
            finally:
                process.kill()
        return process.returncode, output.strip()

    def run(self, name, command):
        status, output = self.attempt(name, command)
        assert status == 0, f"{name}: {command}: {output}"
        return output

    def boot(self, *names):
        for name in names:
            (self.cgroup / name).mkdir(parents=True)
            disk = self._directory / name
            command = ["setpriv", "--pdeathsig=TERM", "sh", "-ec", BOOT, "-"]
            with self.inside(name), open(disk / "console", "w") as console:
                self._running[name] = subprocess.Popen(
                    [*command, self.cgroup / name, self._root, disk, name],
                    stdin=subprocess.DEVNULL,
                    stdout=console,
                    stderr=console,
                )
        for name in names:
            wait_for(lambda name=name: self._has_booted(name), f"{name} to boot")

    def cut_power(self, name):
        if process := self._running.pop(name, None):
            (self.cgroup / name / "cgroup.kill").write_text("1")
            process.wait(BOOT_S)
            self._remove_cgroup(self.cgroup / name)

    def reboot(self, *names):
        """A namespace outlives its host, so its interfaces are reset by hand in between."""
        for name in names:
            self.attempt(name, "systemctl poweroff")
        for name in names:
            self._running[name].wait(BOOT_S)
            self.cut_power(name)
            self._ip(name, "rule flush", "rule add priority 32766 lookup main")
            for interface in (interface for host, interface in self._ends if host == name):
                with self.inside(name):
                    linux.set_offload(interface, linux.ETHTOOL_SGRO, False)
                    linux.set_offload(interface, linux.ETHTOOL_STXCSUM, True)
                self._ip(name, f"link set {interface} down", f"address flush dev {interface}")
        self.boot(*names)

    def _has_booted(self, name):
        assert self._running[name].poll() is None, (self._directory / name / "console").read_text()
        state = self.attempt(name, "systemctl is-system-running --wait")[1]
        return state.endswith(("running", "degraded"))

    def _make_keys(self):
        for key in ("user", "host"):
            command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self._directory / key]
            subprocess.run(command, check=True)
        known = self._directory / "known_hosts"
        known.write_text(f"* {(self._directory / 'host.pub').read_text()}")
        self.ssh_config.write_text(
            f"User root\nIdentityFile {self._directory / 'user'}\nIdentitiesOnly yes\n"
            f"UserKnownHostsFile {known}\nStrictHostKeyChecking yes\nBatchMode yes\n"
            "ConnectTimeout 30\nKexAlgorithms curve25519-sha256\n"
        )

    def _make_disk(self, name):
        disk = self._directory / name
        files = {
            "root/.ssh/authorized_keys": (self._directory / "user.pub").read_text(),
            "etc/ssh/ssh_host_ed25519_key": (self._directory / "host").read_text(),
            "etc/ssh/sshd_config.d/test.conf": "HostKey /etc/ssh/ssh_host_ed25519_key\n",
            "etc/hostname": name,
            "etc/resolv.conf": "",
        }
        mask = os.umask(0o022)
        for path, content in files.items():
            (file := disk / "upper" / path).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(content)
        (disk / "upper/etc/ssh/ssh_host_ed25519_key").chmod(0o600)
        (units := disk / "upper/etc/systemd/system").mkdir(parents=True)
        os.umask(mask)
        masked = ["apt-daily.timer", "apt-daily-upgrade.timer", "console-getty.service"]
        for unit in masked + ([] if name in self.fabric.servers else ["redis-server.service"]):
            (units / unit).symlink_to("/dev/null")
        (disk / "work").mkdir()
        (disk / "root").mkdir()

    def _cable(self):
        fabric = self.fabric
        for name in (OPERATOR, *self.addresses):
            self._add_namespace(name)
        prefix = MANAGEMENT_NETWORK.prefixlen
        bridge = f"address add {OPERATOR_ADDRESS}/{prefix} dev bridge0"
        self._ip(OPERATOR, "link add bridge0 up type bridge", bridge)
        for name, address in self.addresses.items():
            self._veth((OPERATOR, name), (name, "mgmt0"))
            self._ip(OPERATOR, f"link set {name} master bridge0 up")
            self._ip(name, f"address add {address}/{prefix} dev mgmt0", "link set mgmt0 up")

        def port(at):
            return at.switch, fabric.switches[at.switch].ports[at.port].interface

        cables = [(port(link.a), port(link.b)) for link in fabric.links]
        machines = fabric.servers | fabric.clients
        for name, machine in machines.items():
            leaf = fabric.leaf_of(name) if name in fabric.servers else machine.leaf
            cables.append((port(Attachment(leaf, machine.port)), (name, machine.interface)))
        for ends in cables:
            self._veth(*ends)
            self._ends += ends
        for name, machine in machines.items():
            self._ip(name, f"link set {machine.interface} address {machine.mac}")

    def _add_namespace(self, name):
        home = linux.current_network()
        try:
            linux.unshare(linux.CLONE_NEWNET)
            self._namespaces[name] = linux.current_network()
            self.callback(os.close, self._namespaces[name])
            linux.set_link("lo", True)
        finally:
            linux.setns(home, linux.CLONE_NEWNET)
            os.close(home)

    def _veth(self, *ends):
        one, other = (
            f"name {shlex.quote(interface)} index {next(self._indexes)} "
            f"netns /proc/self/fd/{self._namespaces[host]}"
            for host, interface in ends
        )
        self._ip(OPERATOR, f"link add {one} type veth peer {other}")

    def _ip(self, name, *commands):
        with self.inside(name):
            subprocess.run(
                ["ip", "-batch", "-"],
                input="\n".join(commands).encode() + b"\n",
                pass_fds=list(self._namespaces.values()),
                check=True,
            )

    @staticmethod
    def _remove_cgroup(path):
        def removed():
            for directory, _, _ in os.walk(path, topdown=False):
                with suppress(OSError):
                    os.rmdir(directory)
            return not path.exists()

        wait_for(removed, f"{path} to empty")

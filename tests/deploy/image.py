"""The Debian root that test hosts boot: made once by debootstrap, and kept in the user's cache."""

import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
from pathlib import Path

from distcache_softswitch.builder import cache_dir

CACHE = cache_dir() / "deploy-tests"
# No compiler, no pip and no sudo: the rollout must do without.
PACKAGES = "systemd,systemd-sysv,dbus,openssh-server,python3,iproute2,ethtool,libbpf1,redis-server"
PLATFORM = (
    "import platform as p;"
    "print(f'python{p.python_version()}-{p.machine()}-{str().join(p.libc_ver())}')"
)


def suite():
    own = platform.freedesktop_os_release().get("VERSION_CODENAME")
    return os.environ.get("DISTCACHE_TEST_SUITE", own)


def mirror():
    """The one that this machine's apt uses for Debian itself."""
    command = ["apt-get", "indextargets", "--format", "$(REPO_URI) $(LABEL)"]
    for line in subprocess.check_output(command, text=True).splitlines():
        uri, _, label = line.partition(" ")
        if label == "Debian":
            return uri
    raise AssertionError("apt knows no Debian mirror. Run `apt-get update`.")


def root():
    path = CACHE / f"root-{suite()}-{hashlib.sha256(PACKAGES.encode()).hexdigest()[:8]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            draft = path.with_name("draft")
            shutil.rmtree(draft, ignore_errors=True)
            # In a mount namespace, what debootstrap mounts cannot outlive it.
            command = ["unshare", "--mount", "debootstrap", "--variant=minbase"]
            command += [f"--include={PACKAGES}", suite(), draft, mirror()]
            made = subprocess.run(command, capture_output=True, text=True, timeout=1200)
            assert made.returncode == 0, made.stdout[-2000:] + made.stderr[-2000:]
            shutil.rmtree(draft / "var/cache/apt/archives")
            (draft / "etc/machine-id").write_text("")
            draft.rename(path)
    return path


def platform_of(path: Path):
    return subprocess.check_output(["chroot", path, "python3", "-c", PLATFORM], text=True).strip()

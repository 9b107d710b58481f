"""A release: the checkout's wheel and those that it needs, for one kind of host."""

from __future__ import annotations

import os
import re
import runpy
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from dataclasses import dataclass
from email import message_from_bytes
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

from distcache_cli.rollout import archives
from distcache_core.errors import ConfigError, Error
from distcache_core.programs import source_dir

PIP_TIMEOUT_S = 900
# A host need not have pip. This library installs the other wheels, and runs from its own.
_INSTALLER = "installer"
_OLDEST_GLIBC_MINOR = 17
_RELR_GLIBC_MINOR = 36
# What decides the C modules, beside their sources.
_RECIPE = ("ci/build_hook.py", "ci/native.py", "ci/include")
_PLATFORM = re.compile(r"python3\.(\d+)\.(\d+)-(x86_64|aarch64)-glibc2\.(\d{1,2})")


@dataclass(frozen=True)
class Platform:
    minor: int
    micro: int
    machine: str
    glibc_minor: int

    @classmethod
    def parse(cls, text: str) -> Platform:
        if not (match := _PLATFORM.fullmatch(text)) or int(match[1]) < 11:
            raise ConfigError(
                f'"{text}" is not a platform such as python3.11.2-x86_64-glibc2.36. '
                "A host needs Python 3.11 or later, and x86_64 or aarch64."
            )
        return cls(int(match[1]), int(match[2]), match[3], int(match[4]))

    def __str__(self) -> str:
        return f"python3.{self.minor}.{self.micro}-{self.machine}-glibc2.{self.glibc_minor}"

    def pip_options(self) -> list[str]:
        minors = range(self.glibc_minor, _OLDEST_GLIBC_MINOR - 1, -1)
        tags = [*(f"manylinux_2_{minor}" for minor in minors), "manylinux2014"]
        return [
            *("--only-binary=:all:", "--implementation=cp"),
            f"--python-version=3.{self.minor}.{self.micro}",
            *(f"--platform={tag}_{self.machine}" for tag in tags),
        ]

    def needs(self, requirement: Requirement, extras: set[str]) -> bool:
        host = {
            "python_version": f"3.{self.minor}",
            "python_full_version": f"3.{self.minor}.{self.micro}",
            "platform_machine": self.machine,
            "platform_system": "Linux",
            "sys_platform": "linux",
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
        }
        marker = requirement.marker
        return not marker or any(marker.evaluate(host | {"extra": e}) for e in ("", *extras))


class Release:
    """The checkout that this code runs from, as it is now."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.checkout = source_dir().parent
        project, lock = self.checkout / "pyproject.toml", self.checkout / "requirements.lock"
        if not (project.exists() and lock.exists()):
            raise ConfigError(
                "a bundle is made from a checkout of DistCache, and this command was installed "
                "without one. Run `make setup` in a checkout, and use its .venv/bin/distcache."
            )
        settings = tomllib.loads(project.read_text())
        wheel = settings["tool"]["hatch"]["build"]["targets"]["wheel"]
        parts = (*wheel["packages"], *wheel["force-include"], *_RECIPE)
        trees = [self.checkout / part for part in parts]
        digest = archives.digest_of_trees(self.checkout, [project, lock, *trees])
        self.name = f"{settings['project']['version']}-{digest}"
        self._pins = dict(re.findall(r"^([\w.-]+)==(\S+)", lock.read_text(), re.MULTILINE))

    def archive(self, platform: Platform) -> archives.Archive:
        """With the C modules, if they are packed already or can be built here.

        Otherwise it warns, and the archive has another name, so that neither this machine nor a
        host keeps it once they can.
        """
        path = self._directory / "releases" / f"{self.name}-{platform}.tar"
        if packed := archives.find(path):
            return packed
        target = platform.machine
        if reason := runpy.run_path(str(self.checkout / "ci/native.py"))["obstacle"](target):
            print(
                f"distcache: warning: hosts of {platform} will run more slowly, without the C "
                f"modules. On this machine, {reason}",
                file=sys.stderr,
            )
            path, target = path.with_stem(f"{path.stem}-pure"), "pure"

        def members(scratch: Path) -> dict[str, Path]:
            arguments = ("wheel", "--no-deps", "-w", scratch, self.checkout)
            _pip("build DistCache's wheel", *arguments, DISTCACHE_BUILD_FOR=target)
            own = next(scratch.glob("distcache-*.whl"))
            check_glibc(own, platform)
            return {wheel.name: wheel for wheel in self._wheels(own, platform)}

        return archives.provide(path, members)

    def _wheels(self, own: Path, platform: Platform) -> list[Path]:
        """Follows the requirements itself: pip would judge their markers by this machine."""
        wheels = {"distcache": own}
        wanted, seen = {Requirement("distcache[server]"), Requirement(_INSTALLER)}, set()
        while wanted:
            seen |= wanted
            names = {canonicalize_name(requirement.name) for requirement in wanted}
            wheels |= self._download(sorted(names - wheels.keys()), platform)
            wanted = {
                further
                for requirement in wanted
                for further in _requirements(wheels[canonicalize_name(requirement.name)])
                if platform.needs(further, requirement.extras)
            } - seen
        return sorted(wheels.values())

    def _download(self, names: list[str], platform: Platform) -> dict[str, Path]:
        if unpinned := [name for name in names if name not in self._pins]:
            raise ConfigError(f"requirements.lock lacks {', '.join(unpinned)}. Run `make lock`.")
        kept = self._directory / "wheels" / str(platform)
        kept.mkdir(parents=True, exist_ok=True)

        def at_hand() -> dict[str, Path]:
            found = {parse_wheel_filename(path.name)[:2]: path for path in kept.glob("*.whl")}
            return {
                name: path
                for (name, version), path in found.items()
                if name in names and str(version) == self._pins[name]
            }

        if missing := [f"{name}=={self._pins[name]}" for name in set(names) - at_hand().keys()]:
            with tempfile.TemporaryDirectory(dir=kept) as scratch:
                options = ["--no-deps", "-d", scratch, *platform.pip_options()]
                _pip(f"fetch the wheels for {platform}", "download", *options, *missing)
                for wheel in Path(scratch).iterdir():
                    wheel.replace(kept / wheel.name)
        return at_hand()


def check_glibc(wheel: Path, platform: Platform) -> None:
    """Raises Error if a module in the wheel names a version of glibc that the hosts lack."""
    with zipfile.ZipFile(wheel) as archive:
        modules = {name: archive.read(name) for name in archive.namelist() if name.endswith(".so")}
    for name, module in modules.items():
        versions = re.findall(rb"\0GLIBC_(?:2\.(\d+)|ABI_DT_RELR)", module)
        needed = max((int(minor or _RELR_GLIBC_MINOR) for minor in versions), default=0)
        if needed > platform.glibc_minor:
            raise Error(
                f"{name}, as built here, needs glibc 2.{needed}, which hosts of {platform} lack. "
                "Deploy from a machine whose glibc is no newer than theirs."
            )


def _requirements(wheel: Path) -> list[Requirement]:
    try:
        with zipfile.ZipFile(wheel) as archive:
            name = next(n for n in archive.namelist() if re.fullmatch(r"[^/]+-info/METADATA", n))
            metadata = message_from_bytes(archive.read(name))
    except (zipfile.BadZipFile, StopIteration):
        raise ConfigError(f"{wheel} is damaged. Remove it, and it is fetched again.") from None
    return [Requirement(line) for line in metadata.get_all("Requires-Dist", [])]


def _pip(purpose: str, *arguments: str | Path, **variables: str) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", "--no-input"]
    try:
        result = subprocess.run(
            [*command, *arguments],
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=PIP_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise Error(f"pip did not {purpose} within {PIP_TIMEOUT_S} s.") from None
    if result.returncode:
        raise Error(f"pip cannot {purpose}:\n{result.stderr.strip()[-4000:]}")

"""Compiles the optional C modules: each `_NAME.c` in a package becomes its `_NAME.abi3.so`.

As a command it builds them in place. The build hook and the rollout use its functions, so it
needs nothing but the standard library.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMPILE_TIMEOUT_S = 300
_INCLUDES = ("ci/include", "core/distcache_core/native")
_STAMP = ROOT / "build/native.stamp"
_FLAGS = (
    *("-O2", "-Wall", "-Wextra", "-fPIC", "-shared", "-fvisibility=hidden"),
    # A function outside the limited API is undeclared, and would link all the same.
    "-Werror=implicit-function-declaration",
    *("-U_FORTIFY_SOURCE", "-D_FORTIFY_SOURCE=2", "-Werror=format-security"),
    *("-fstack-protector-strong", "-fstack-clash-protection", "-Wl,-z,relro,-z,now,-z,noexecstack"),
)
_BRANCH_PROTECTION = {"x86_64": "-fcf-protection", "aarch64": "-mbranch-protection=standard"}
_CROSS_PACKAGES = {
    "x86_64": "gcc-x86-64-linux-gnu and libc6-dev-amd64-cross",
    "aarch64": "gcc-aarch64-linux-gnu and libc6-dev-arm64-cross",
}
_ELF_MACHINES = {"x86_64": 62, "aarch64": 183}


class BuildError(Exception):
    """The modules cannot be built. The project's own errors are not installed yet."""


def own_machine() -> str | None:
    """None where this Python cannot load the modules, as on macOS, musl or PyPy."""
    abi = sysconfig.get_config_var("SOABI") or ""
    match = re.fullmatch(r"cpython-\d+d?-(x86_64|aarch64)-linux-gnu", abi)
    return match[1] if match else None


def sources() -> list[Path]:
    return _in_packages("_*.c")


def obstacle(machine: str | None) -> str | None:
    """Why no module can be built here for this machine, and what to install. None if they can."""
    if machine not in _ELF_MACHINES or own_machine() is None:
        return "they need CPython on Linux with glibc, on x86_64 or aarch64."
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return f"{sysconfig.get_path('include')} has no Python.h. Install python3-dev."
    command = [*_compiler(machine), "-E", "-include", "stdlib.h", "-xc", os.devnull]
    try:
        subprocess.run(command, capture_output=True, check=True, timeout=COMPILE_TIMEOUT_S)
    except (OSError, subprocess.CalledProcessError):
        packages = "gcc and libc6-dev" if machine == own_machine() else _CROSS_PACKAGES[machine]
        return f"{command[0]} or its C library's headers are missing. Install {packages}."
    return None


def build(machine: str | None, directory: Path, *flags: str) -> dict[Path, Path]:
    """Compiles into an empty directory. Returns the module of each source."""
    if (reason := obstacle(machine)) or machine is None:
        raise BuildError(f"the C modules cannot be built: {reason}")
    command = [*_compiler(machine), *_FLAGS, _BRANCH_PROTECTION[machine], *flags]
    command += [f"-I{include}" for include in _INCLUDES]
    command += ["-isystem", sysconfig.get_path("include")]
    if machine != own_machine():
        # Debian has a pyconfig.h for each machine. Ours will do: both are little-endian LP64.
        (directory / f"{machine}-linux-gnu").symlink_to(f"/usr/include/{own_machine()}-linux-gnu")
        command += ["-idirafter", str(directory)]
    modules = {}
    for source in sources():
        name = source.relative_to(ROOT)
        module = directory / f"{source.parent.name}.{source.stem}.so"
        compiled = subprocess.run(
            [*command, name, "-o", module], cwd=ROOT, timeout=COMPILE_TIMEOUT_S
        )
        if compiled.returncode:
            raise BuildError(f"{name} does not compile. The compiler's messages are above.")
        if int.from_bytes(module.read_bytes()[18:20], "little") != _ELF_MACHINES[machine]:
            raise BuildError(f"{command[0]} does not compile for {machine}. Is CC set to it?")
        modules[source] = module
    return modules


def build_in_place(*flags: str) -> None:
    _STAMP.parent.mkdir(exist_ok=True)
    _STAMP.unlink(missing_ok=True)
    inputs = _digest(_inputs())
    # Each is put in place by a rename, because a running daemon may have the old one mapped.
    with tempfile.TemporaryDirectory(dir=ROOT, prefix=".native-") as scratch:
        modules = build(own_machine(), Path(scratch), *flags)
        built = {module.replace(module_of(source)) for source, module in modules.items()}
    for orphan in set(_products()) - built:
        orphan.unlink()
    _STAMP.write_text(inputs + _digest(_products()))


def is_current() -> bool:
    """Whether the modules in place are those of the present sources."""
    return _STAMP.exists() and _STAMP.read_text() == _digest(_inputs()) + _digest(_products())


def remove_stale() -> None:
    if not is_current():
        for module in _products():
            module.unlink()


def module_of(source: Path) -> Path:
    return source.with_suffix(".abi3.so")


def _compiler(machine: str) -> list[str]:
    if machine == own_machine():
        return shlex.split(os.environ.get("CC", "")) or ["cc"]
    return [f"{machine}-linux-gnu-gcc"]


def _in_packages(pattern: str) -> list[Path]:
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    return sorted(path for package in packages for path in (ROOT / package).glob(pattern))


def _products() -> list[Path]:
    return _in_packages("_*.abi3.so")


def _inputs() -> list[Path]:
    shared = (header for include in _INCLUDES for header in (ROOT / include).glob("*.h"))
    return [ROOT / "ci/native.py", *sources(), *_in_packages("*.h"), *sorted(shared)]


def _digest(files: list[Path]) -> str:
    parts = [(str(file.relative_to(ROOT)), file.read_bytes()) for file in files]
    return hashlib.sha256(repr((own_machine(), parts)).encode()).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the C modules in place.")
    parser.add_argument("--if-changed", action="store_true", help="not if they are up to date")
    parser.add_argument("--strict", action="store_true", help="treat warnings as errors")
    args = parser.parse_args()
    try:
        if not (args.if_changed and is_current()):
            build_in_place(*["-Werror"] * args.strict)
    except (BuildError, OSError, subprocess.TimeoutExpired) as error:
        sys.exit(f"native: {error}")


if __name__ == "__main__":
    main()

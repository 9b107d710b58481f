"""Finds and runs the C compilers."""

import os
import shutil
import subprocess

from distcache_softswitch.device import Engine
from distcache_softswitch.errors import EngineError

TIMEOUT_S = 300


def _find(purpose: str, package: str, *names: str) -> str:
    for name in names:
        if path := shutil.which(name):
            return path
    raise EngineError(f"{purpose} needs {names[0]}, which is not on PATH. Install {package}.")


def preprocessor() -> str:
    return _find("translating P4", "gcc", "cc", "gcc", "clang")


def compiler(engine: Engine) -> list[str]:
    """The command, less its files, that builds a program for an engine."""
    common = ["-O2", "-std=gnu11", "-fno-strict-aliasing"]
    if engine == "user":
        cc = _find("the user engine", "gcc and libc6-dev", "cc", "gcc", "clang")
        return [cc, *common, "-shared", "-fPIC", "-pthread"]
    clang = _find("the xdp engine", "clang", "clang")
    # The verifier needs the type information that -g leaves.
    return [clang, *common, "-target", "bpf", "-mcpu=v2", "-g", "-nostdinc", "-c"]


def run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"LC_ALL": "C"},
            timeout=TIMEOUT_S,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise EngineError(f"{command[0]} did not run to its end: {error}") from error

"""Packages for Node.js, installed once under build/."""

import shutil
import subprocess
from pathlib import Path

import pytest


def node_modules(package):
    """`package` is a name, an @ and a version. Skips the test without Node.js."""
    name, _, version = package.partition("@")
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip(f"{name} needs node and npm")
    prefix = Path(__file__).parents[2] / "build" / f"{name}-{version}"
    if not (prefix / "node_modules" / name).exists():
        options = ["--prefix", prefix, "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(["npm", "install", *options, package], check=True, timeout=120)
    return prefix / "node_modules"

"""Each of the shim's folders imports only from those before it, and the logic does no I/O."""

import ast
import re
from pathlib import Path

import pytest

import distcache_shim

ROOT = Path(distcache_shim.__file__).parent
FOLDERS = re.findall(r"^- `(\w+)`", distcache_shim.__doc__, re.MULTILINE)
WORLDLY = {"os", "select", "selectors", "sqlite3", "ssl", "threading", "time", "redis"}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.split(".")


def test_the_package_lists_its_folders():
    assert set(FOLDERS) == {path.parent.name for path in ROOT.glob("*/__init__.py")}


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_one_way(folder):
    used = {name[1] for name in imports(folder) if name[0] == "distcache_shim" and name[1:]}
    assert used.isdisjoint(FOLDERS[FOLDERS.index(folder) + 1 :])
    assert folder == "shell" or "shim" not in used


@pytest.mark.parametrize("folder", sorted(set(FOLDERS) - {"stores", "shell"}))
def test_logic_has_no_clock_thread_or_connection(folder):
    assert WORLDLY.isdisjoint(name[0] for name in imports(folder))

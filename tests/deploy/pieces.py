"""The playbooks' Python files, which are in no package, and Ansible with no hosts."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

ANSIBLE = Path(__file__).parents[2] / "ansible"
BIN = Path(sys.executable).parent


def ansible(program, *arguments, fabric, home):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "LC_ALL": "C.UTF-8"}
    environment |= {"DISTCACHE_FABRIC": str(fabric), "ANSIBLE_HOME": str(home)}
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    return subprocess.run([BIN / program, *arguments], cwd=ANSIBLE, env=environment, **options)


def _load(path):
    spec = importlib.util.spec_from_file_location(Path(path).stem, ANSIBLE / path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


plan = _load("filter_plugins/plan.py")
survey = _load("roles/node/files/survey.py")
ledger = _load("roles/node/files/ledger.py")

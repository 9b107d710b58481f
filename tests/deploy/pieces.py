"""The playbooks' Python files, which are in no package."""

import importlib.util
from pathlib import Path

ANSIBLE = Path(__file__).parents[2] / "ansible"


def _load(path):
    spec = importlib.util.spec_from_file_location(Path(path).stem, ANSIBLE / path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


plan = _load("filter_plugins/plan.py")
survey = _load("roles/node/files/survey.py")
ledger = _load("roles/node/files/ledger.py")

"""Hatch's hook for the C modules: into a platform wheel, or in place for an editable install.

The rollout sets DISTCACHE_BUILD_FOR to its hosts' machine, whose modules must then build, or to
"pure". Without it they are built for this machine, if it has the tools.
"""

from __future__ import annotations

import os
import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


# Hatchling is installed only while pip builds, so mypy may or may not know the base class.
class NativeHook(BuildHookInterface):  # type: ignore[misc, type-arg, unused-ignore]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        native = runpy.run_path(str(Path(self.root, "ci/native.py")))
        editable = version == "editable"
        asked = None if editable else os.environ.get("DISTCACHE_BUILD_FOR")
        machine = asked or native["own_machine"]()
        if editable:
            native["remove_stale"]()
        if asked == "pure" or not native["sources"]():
            return
        if not asked and (reason := native["obstacle"](machine)):
            self.app.display_warning(
                f"DistCache will work, but more slowly, without its C modules: {reason}"
            )
        elif editable:
            native["build_in_place"]()
        else:
            for source, module in native["build"](machine, Path(self._scratch.name)).items():
                name = f"{source.parent.name}/{native['module_of'](source).name}"
                build_data["force_include"][str(module)] = name
            build_data.update(pure_python=False, tag=f"cp311-abi3-linux_{machine}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

"""The compiled program of each switch, named so that an unchanged one is never loaded anew."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distcache_core.bfrt
import distcache_softswitch
from distcache_cli.rollout import archives, driver
from distcache_core import sde
from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric, Switch
from distcache_core.programs import source_files, source_of
from distcache_softswitch.device import MAX_PIPES, build
from distcache_softswitch.translator.preprocessor import LINE_MARKER, preprocess

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_TARGETS = {"tofino1": "tofino", "tofino2": "tofino2"}
# These differ between two compilations of one program.
_INCIDENTAL = ("build_date", "run_id", "compile_command")


@dataclass(frozen=True)
class Program:
    archive: archives.Archive
    compiler: str | None = None
    """The version of the Tofino compiler that made it."""


def programs_of(fabric: Fabric, artefacts: Path, directory: Path) -> dict[str, Program]:
    """By switch. Raises ConfigError when a Tofino's artefacts are missing or do not fit it."""
    made: dict[object, Program] = {}
    programs = {}
    for name, switch in fabric.switches.items():
        kind = switch.engine, switch.role, switch.chip, switch.pipes
        if kind not in made:
            if switch.engine == "tofino":
                made[kind] = _tofino(name, switch, artefacts, directory / "programs")
            else:
                made[kind] = _xdp(source_of(switch.role), directory / "programs")
        programs[name] = made[kind]
    return programs


def _xdp(source: Path, directory: Path) -> Program:
    """One object serves x86-64 and arm64. Its name also covers the engine that will load it."""
    engine = [
        Path(distcache_softswitch.__file__).parent,
        Path(distcache_core.bfrt.__file__).parent,
        Path(driver.__file__),
    ]
    digest = archives.digest_of(
        " ".join(LINE_MARKER.sub("", preprocess(source, {})).split()).encode(),
        *(archives.digest_of_trees(tree.parent, [tree]).encode() for tree in engine),
    )

    def members(scratch: Path) -> dict[str, Path]:
        return driver.export(build(source, "xdp"), scratch)

    return Program(archives.provide(directory / f"{source.stem}-xdp-{digest}.tar", members))


def _tofino(name: str, switch: Switch, artefacts: Path, directory: Path) -> Program:
    built = sde.program_dir(artefacts, switch)
    files = schema, context_file, _ = sde.program_files(switch, built)
    sources = source_files(switch.role)
    newest_source = max(source.stat().st_mtime for source in sources)
    for file in files:
        if not file.exists() or file.stat().st_mtime < newest_source:
            raise ConfigError(
                f'switch "{name}" needs {file}, which is missing or older than the P4. '
                "Run `make tofino`."
            )
    context = _json(context_file)
    if str(context.get("target")).lower() != _TARGETS[switch.chip]:
        raise ConfigError(
            f'switch "{name}" is a {switch.chip}, but {context_file} was compiled for '
            f"{context.get('target')}. Run `make tofino`."
        )
    if lacking := set(range(switch.pipes)) - _pipe_scope(built):
        raise ConfigError(
            f'switch "{name}" has {switch.pipes} pipes, but {built} was not compiled for pipe '
            f"{min(lacking)}. Correct its pipes in the fabric file, or run `make tofino`."
        )
    essence = {key: value for key, value in context.items() if key not in _INCIDENTAL}
    digest = archives.digest_of(
        json.dumps([essence, _json(schema)], sort_keys=True).encode(),
        *(" ".join(_COMMENT.sub("", source.read_text()).split()).encode() for source in sources),
    )
    archive = archives.provide(
        directory / f"{built.name}-{switch.chip}-{digest}.tar",
        lambda _: {str(file.relative_to(built)): file for file in files},
    )
    return Program(archive, str(context.get("compiler_version", "")))


def _pipe_scope(built: Path) -> set[int]:
    """The pipes that the program can run on: all, unless it has a pipeline for each of some."""
    manifest = built / "manifest.json"
    try:
        pipes = {pipe["pipe_id"] for pipe in _json(manifest)["programs"][0]["pipes"]}
    except (LookupError, TypeError):
        raise ConfigError(f"{manifest} names no pipes. Run `make tofino`.") from None
    return set(range(MAX_PIPES)) if len(pipes) == 1 else pipes


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        content = None
    if not isinstance(content, dict):
        raise ConfigError(f"{path} is missing or damaged. Run `make tofino`.")
    return content

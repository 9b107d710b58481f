"""Runs the C preprocessor over a program, as the real compiler does."""

import re
from collections.abc import Mapping
from pathlib import Path

from distcache_softswitch import toolchain
from distcache_softswitch.errors import InvalidArgumentError, P4Error

INCLUDE_DIR = Path(__file__).parent / "include"
LINE_MARKER = re.compile(r'^# (\d{1,9}) "(.*)".*$', re.MULTILINE)
_COMPLAINT = re.compile(r"^(.+?):(\d+):(?:\d+:)? (?:fatal )?error: (.*)$", re.MULTILINE)


def preprocess(path: Path, defines: Mapping[str, int | str]) -> str:
    """The program as one text, with line markers."""
    if not path.is_file():
        raise P4Error(str(path), 1, "there is no such file")
    command = [toolchain.preprocessor(), "-E", "-x", "c", "-undef", "-nostdinc", "-w"]
    command += [f"-I{INCLUDE_DIR}", "-D__TARGET_TOFINO__=1"]
    for name, value in sorted(defines.items()):
        if not (name.isascii() and name.isidentifier() and str(value).isprintable()):
            raise InvalidArgumentError(f"{name!r} cannot be defined as {value!r}")
        command.append(f"-D{name}={value}")
    result = toolchain.run([*command, str(path.absolute())])
    if result.returncode == 0:
        return result.stdout
    if complaint := _COMPLAINT.search(result.stderr):
        raise P4Error(complaint[1], int(complaint[2]), complaint[3])
    raise P4Error(str(path), 1, f"the preprocessor failed: {result.stderr.strip()}")

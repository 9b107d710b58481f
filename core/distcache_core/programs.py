"""Where the P4 programs are, in a checkout and in an installed distribution."""

import re
from hashlib import sha256
from pathlib import Path

from distcache_core.fabric import Role


def source_dir() -> Path:
    package = Path(__file__).resolve().parent
    checkout = package.parent.parent / "p4_tofino"
    return checkout if checkout.is_dir() else package.parent / "distcache_p4_tofino"


def source_of(role: Role) -> Path:
    """The main file of a role's program. Its stem is the program's name in BF Runtime."""
    return source_dir() / f"{role}.p4"


def source_files(role: Role) -> list[Path]:
    """A program's main file, and all of ours that it includes."""
    files = [source_of(role)]
    for file in files:
        names = re.findall(r'^#include "(.+)"', file.read_text(), re.MULTILINE)
        files += [source_dir() / name for name in names if source_dir() / name not in files]
    return files


def source_digest(role: Role) -> str:
    digests = (sha256(file.read_bytes()).digest() for file in source_files(role))
    return sha256(b"".join(digests)).hexdigest()

"""Where the P4 programs are, in a checkout and in an installed distribution."""

from pathlib import Path

from distcache_core.fabric import Role


def source_dir() -> Path:
    package = Path(__file__).resolve().parent
    checkout = package.parent.parent / "p4_tofino"
    return checkout if checkout.is_dir() else package.parent / "distcache_p4_tofino"


def source_of(role: Role) -> Path:
    """The main file of a role's program. Its stem is the program's name in BF Runtime."""
    return source_dir() / f"{role}.p4"

"""What is simulated. This module needs no NumPy, so that a command can describe its options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from distcache_controller.spreading import COPY_COST
from distcache_core.errors import Error
from distcache_core.fabric import (
    MAX_SWITCHES_PER_LAYER,
    Fabric,
    Rack,
    Role,
    Server,
    Switch,
    Tuning,
)
from distcache_core.keys import TOKENS

Mechanism = Literal["nocache", "partition", "replication", "distcache", "adaptive"]

MAX_ENTRIES = 1 << 18
"""In all switches together. Each is an object of the agent's, so more would take minutes."""
SERVER_RATE = 100_000.0
# The paper's.
OBJECTS = 100_000_000
ENTRIES_PER_SWITCH = 100
VALUE_BYTES = 128


class SimulationError(Error):
    """A fabric or workload that cannot be simulated."""


@dataclass(frozen=True)
class Settings:
    mechanism: Mechanism = "adaptive"
    cache_size: int = 6400
    """Entries in all switches together."""
    server_rate: float = SERVER_RATE
    """The requests a second that a server can take."""
    switch_rate: float | None = None
    """Those of a spine or storage leaf. By default, those of the largest rack's servers."""
    copy_cost: float = COPY_COST
    """What a write costs its server for each copy, in requests."""

    def __post_init__(self) -> None:
        if self.cache_size > MAX_ENTRIES:
            raise SimulationError(f"the cache size can be at most {MAX_ENTRIES}.")

    @property
    def is_product(self) -> bool:
        """Whether it is routed by two choices. The others are the paper's baselines."""
        return self.mechanism in ("distcache", "adaptive")


def even_fabric(spines: int, racks: int, servers: int, seed: int = 0) -> Fabric:
    """A fabric with no cables or addresses. Seed 0 places keys as a lab of its size does."""
    if not (0 <= spines <= MAX_SWITCHES_PER_LAYER and 1 <= racks <= MAX_SWITCHES_PER_LAYER):
        raise SimulationError(f"a fabric has at most {MAX_SWITCHES_PER_LAYER} spines, and racks.")
    if not 1 <= racks * servers <= TOKENS:
        raise SimulationError(f"a fabric has 1 to {TOKENS} servers, not {racks * servers}.")
    if not spines and racks > 1:
        raise SimulationError(f"{racks} racks need a spine between them.")
    roles: dict[str, Role] = {f"spine{number}": "spine" for number in range(spines)}
    roles |= {f"leaf{number}": "storage_leaf" for number in range(racks)}
    return Fabric(
        name="simulated",
        service_address="",
        key_seed=f"{int.from_bytes(b'distcache-in-lab') ^ seed:032x}",
        switches={name: Switch(role, "", "", {}) for name, role in roles.items()},
        links=(),
        racks={f"rack{number}": Rack(f"leaf{number}") for number in range(racks)},
        servers={
            f"server{number}": Server("", f"rack{number // servers}", "", "", "")
            for number in range(racks * servers)
        },
        clients={},
        controllers={},
        tuning=Tuning(),
    )

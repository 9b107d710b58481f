from collections.abc import Callable
from typing import NewType

from distcache._first_tries import BundlingRule
from distcache_proxy.express import Gathering, Leaver
from distcache_proxy.lane import Back

State = NewType("State", object)

def create(
    epoll: int,
    datagrams: int,
    seed: bytes,
    find_owner: Callable[[bytes], bytes | None],
    scripts: dict[bytes, bool],
    counts: memoryview,
    leavers: list[Leaver],
    first_id: int,
    late_s: float,
    rule: BundlingRule,
    gathering: Gathering,
    /,
) -> State:
    """`find_owner` gives a key id's owner block. `turn` appends to `leavers`."""

def set_commands(state: State, commands: list[tuple[bytes, int, int, bool, int, int]], /) -> None:
    """Each is a name, its op, its `Form`, whether its reply may be a view, and the least and the
    most arguments that it may have."""

def set_layout(state: State, numbers: bytes, /) -> None:
    """Each token's shard, as an unsigned short. All that was known of the shards is forgotten."""

def set_down(state: State, shard: int, is_down: bool, /) -> None: ...
def run(state: State, data: bytes, protocol: int, database: int, back: Back, /) -> bool: ...
def lend(state: State, descriptor: int, protocol: int, database: int, back: Back, /) -> bool: ...
def recall(state: State, descriptor: int, /) -> None: ...
def held_bytes(state: State, descriptor: int, /) -> int: ...
def turn(state: State, /) -> int:
    """Returns 0 if it is idle, 1 if it awaits replies, 2 if it gathers, 3 if it has more to do."""

def tick(state: State, /) -> list[tuple[int, int, bytes]]:
    """Gives up on late tries, and tells what has happened since the last tick.

    For each shard that was heard from: its number, whether it gave a plain answer, and its owner
    block if one came.
    """

from collections.abc import Callable, Sequence

from distcache._first_tries import Plain, Tried
from distcache_core.wire import Owner

WORKSPACE_BYTES: int

def try_each(
    workspace: bytearray,
    descriptor: int,
    keyed: object,
    find_owner: Callable[[bytes], Owner | None],
    tally: list[int],
    wait_s: float,
    requests: Sequence[Plain],
    first_id: int,
    /,
) -> Tried: ...

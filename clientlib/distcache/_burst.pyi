from collections.abc import Callable, Sequence

from distcache._first_tries import BundlingRule, Plain, Tried
from distcache_core.wire import Owner

WORKSPACE_BYTES: int

def prepare(workspace: bytearray, seed: bytes, rule: BundlingRule, /) -> None: ...
def try_each(
    workspace: bytearray,
    descriptor: int,
    find_owner: Callable[[bytes], Owner | None],
    learn: Callable[[bytes], None],
    tally: list[int],
    wait_s: float,
    requests: Sequence[Plain],
    first_id: int,
    /,
) -> Tried: ...

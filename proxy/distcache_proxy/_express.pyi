from distcache_proxy.express import Leaver

WORKSPACE_BYTES: int

def turn(
    workspace: bytearray,
    epoll: int,
    datagrams: int,
    keyed: object,
    first_id: int,
    tally: list[int],
    leavers: list[Leaver],
    /,
) -> int:
    """Returns how many GETs it has answered."""

def take_seat(workspace: bytearray, descriptor: int, speaks_resp3: bool, /) -> bool: ...
def clear_seats(
    workspace: bytearray, descriptor: int, answer_s: float, idle_s: float, leavers: list[Leaver], /
) -> None:
    """That of the descriptor, and those that have waited or been idle for so long."""

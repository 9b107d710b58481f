from distcache_shim.effects import Datagram

WORKSPACE_BYTES: int

def run(
    tables: tuple[object, ...], terms: tuple[object, ...], until: float, /
) -> tuple[list[Datagram], list[Datagram], bytes, int]: ...
def use_seed(workspace: bytearray, seed: bytes, /) -> None: ...

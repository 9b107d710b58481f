"""Key ids: the 16 bytes by which switches know a key, and the parts of them that place it."""

from collections.abc import Iterable
from hashlib import blake2b

ID_BYTES = 16
MAX_KEY_BYTES = 65536
TOKENS = 1 << 16
PARTITIONS = 1 << 12
_OPENING_BRACE = ord("{")


class KeyHasher:
    """Turns keys into ids under one fabric's seed.

    An id is the key's keyed BLAKE2b hash. When the key has a `{hash tag}`, as Redis Cluster
    defines one, the two bytes that choose the server are those of the tag's hash instead.
    """

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self._keyed = blake2b(key=seed, digest_size=ID_BYTES)

    def id_of(self, key: bytes) -> bytes:
        state = self._keyed.copy()
        state.update(key)
        if _OPENING_BRACE in key and (tag := tag_of(key)):
            tagged = self._keyed.copy()
            tagged.update(tag)
            return tagged.digest()[:2] + state.digest()[2:]
        return state.digest()

    def tokens_of(self, keys: Iterable[bytes]) -> list[int]:
        """For going over a store: it needs no whole ids."""
        found, copy = [], self._keyed.copy
        for key in keys:
            state = copy()
            state.update((_OPENING_BRACE in key and tag_of(key)) or key)
            digest = state.digest()
            found.append(digest[0] << 8 | digest[1])
        return found


def tag_of(key: bytes) -> bytes | None:
    start = key.find(b"{") + 1
    return key[start:end] if start and (end := key.find(b"}", start)) > start else None


def token_of(key_id: bytes) -> int:
    """The key's place in the space that the servers divide: the id's first 16 bits."""
    return key_id[0] << 8 | key_id[1]


def partition_of(key_id: bytes) -> int:
    """The key's place in the space that the spines divide: the low 12 of the next 16 bits."""
    return (key_id[2] << 8 | key_id[3]) % PARTITIONS

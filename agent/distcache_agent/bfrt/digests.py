"""The records that a program reports, from the lists in which the driver sends them."""

from itertools import repeat
from typing import NamedTuple

from distcache_agent.bfrt.codec import short_names
from distcache_core.bfrt.messages import Message, Messages
from distcache_core.bfrt.schema import DigestInfo
from distcache_core.bfrt.stencil import record_stencil


class Digest(NamedTuple):
    pipe: int
    fields: dict[str, int]


class DigestDecoder:
    """For one of the program's kinds of digest."""

    def __init__(self, info: DigestInfo, pb: Messages) -> None:
        self._names = short_names(info.fields.values())
        self._stencil = record_stencil(info, pb)

    def decode(self, batch: Message) -> list[Digest]:
        """Takes a DigestList, of which it leaves only the records."""
        pipe, names, stencil = batch.target.pipe_id, self._names, self._stencil
        batch.ClearField("digest_id")
        batch.ClearField("target")
        wire = batch.SerializeToString()
        if stencil and 0 < len(wire) == stencil.count(wire) * stencil.size:
            rows = zip(*stencil.read(wire), strict=True)
            records = map(dict, map(zip, repeat(tuple(names.values())), rows))
            return list(map(tuple.__new__, repeat(Digest), zip(repeat(pipe), records)))
        return [
            Digest(pipe, {names[f.field_id]: int.from_bytes(f.stream) for f in record.fields})
            for record in batch.data
        ]

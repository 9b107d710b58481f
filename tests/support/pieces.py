"""Puts pieces together again, as the protocol's text says."""

from collections import defaultdict

from distcache_core.pieces import PIECE
from distcache_core.wire import Op


def joined(datagrams):
    """The messages that they hold whole."""
    messages, slices = [], defaultdict(dict)
    for datagram in datagrams:
        if datagram[1] not in (Op.PIECE, Op.ANSWER_PIECE):
            messages.append(datagram)
            continue
        op, position, count, mark = PIECE.unpack_from(datagram, 40)
        (found := slices[datagram[4:28], mark])[position] = datagram[40 + PIECE.size :]
        if len(found) == count:
            body = b"".join(found[at] for at in range(count))
            messages.append(bytes([datagram[0], op]) + datagram[2:40] + body)
    return messages

import socket

import pytest

from distcache_core.bursts import BurstSender

SO_NO_CHECK = 11


@pytest.mark.parametrize("kernel_refuses", [False, True])
def test_each_message_arrives_as_its_own_datagram(kernel_refuses):
    messages = [bytes([n]) * size for n, size in enumerate([40] * 70 + [1400] * 45 + [41, 40, 1])]
    with (
        socket.socket(type=socket.SOCK_DGRAM) as near,
        socket.socket(type=socket.SOCK_DGRAM) as far,
    ):
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        far.bind(("127.0.0.1", 0))
        far.settimeout(30)
        # Linux does not segment for a socket that sends no checksums.
        near.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, kernel_refuses)
        BurstSender(near).send(messages, far.getsockname())
        assert sorted(far.recv(2000) for _ in messages) == messages

"""Carries messages between replicas, over control calls."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from distcache_controller.messages import Message
from distcache_core.fabric import Endpoint
from distcache_core.identity import Credentials, Identity
from distcache_core.repeats import Permit, Repeater
from distcache_core.rpc import Channel, Method, RpcError

log = logging.getLogger(__name__)

_MAX_WAITING_MESSAGES = 16
_DELIVER_TIMEOUT_S = 1.5
_REPEAT_TIMEOUT_S = 0.1


@dataclass(frozen=True)
class Batch:
    fabric: str
    """The fingerprint of the sender's fabric."""
    messages: list[Message]
    permit: Permit | None = None
    """In an answer: lets the caller repeat its batch by datagram."""


DELIVER = Method("Controller/Deliver", Batch, Batch, ("controller",))
"""The answer carries whatever the messages made the receiver say to their sender."""

Receiver = Callable[[str, list[Message]], object]


class Peer:
    """Sends to one replica from a thread of its own. What cannot be sent is dropped."""

    def __init__(self, channel: Channel, fabric: str, receive: Receiver) -> None:
        self.channel = channel
        self.problem: str | None = None
        self._fabric = fabric
        self._receive = receive
        self._waiting: deque[Message] = deque(maxlen=_MAX_WAITING_MESSAGES)
        self._wake = threading.Event()
        self._closed = False
        self._repeater = Repeater()
        self._repeated_answer: list[Message] = []
        threading.Thread(target=self._run, name=f"to-{channel.peer.name}", daemon=True).start()

    def send(self, message: Message) -> None:
        self._waiting.append(message)
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._repeater.close()
        self.channel.close()

    def _run(self) -> None:
        while self._wake.wait() and not self._closed:
            self._wake.clear()
            messages: list[Message] = []
            for _ in range(len(self._waiting)):
                # A slow peer is sent each repeated request, which may hold a map, only once.
                if (message := self._waiting.popleft()) not in messages:
                    messages.append(message)
            if not messages:
                continue
            if self._repeater.repeat(messages, _REPEAT_TIMEOUT_S):
                self.problem = None
                self._receive(self.channel.peer.name, self._repeated_answer)
                continue
            try:
                answer = self.channel.call(
                    DELIVER, Batch(self._fabric, messages), _DELIVER_TIMEOUT_S
                )
            except RpcError as error:
                if self.problem is None and not self._closed:
                    log.warning("%s", error)
                self.problem = str(error)
                continue
            if self.problem is not None:
                log.info("%s answers.", self.channel.peer.name)
            self.problem = None
            if answer.permit:
                self._repeater.hold(messages, answer.permit, self.channel.endpoint.port)
                self._repeated_answer = answer.messages
            self._receive(self.channel.peer.name, answer.messages)


class Peers:
    """The other replicas, as the newest map has them."""

    def __init__(self, credentials: Credentials, fabric: str, receive: Receiver) -> None:
        self._credentials = credentials
        self._fabric = fabric
        self._receive = receive
        self._peers: dict[str, Peer] = {}

    def use(self, endpoints: Mapping[str, Endpoint]) -> None:
        for name, peer in list(self._peers.items()):
            if endpoints.get(name) != peer.channel.endpoint:
                self._peers.pop(name).close()
        for name in endpoints.keys() - self._peers.keys() - {self._credentials.identity.name}:
            channel = Channel(endpoints[name], Identity("controller", name), self._credentials)
            self._peers[name] = Peer(channel, self._fabric, self._receive)

    def send(self, name: str, message: Message) -> None:
        if peer := self._peers.get(name):
            peer.send(message)

    def problems(self) -> list[str]:
        return [peer.problem for _, peer in sorted(self._peers.items()) if peer.problem]

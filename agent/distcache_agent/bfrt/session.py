"""One binding of the agent to a switch's program."""

import secrets
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from distcache_agent.bfrt.arrays import Counter, Register
from distcache_agent.bfrt.chip import Chip
from distcache_agent.bfrt.digests import Digest, DigestDecoder
from distcache_agent.bfrt.grpc_channel import GrpcChannel
from distcache_agent.bfrt.link import Link, SessionLostError
from distcache_agent.bfrt.resource import Resource
from distcache_agent.bfrt.table import Table
from distcache_core.bfrt import messages
from distcache_core.bfrt.channel import Channel, Code, RpcError
from distcache_core.bfrt.schema import Schema, SchemaError, resolve

_R = TypeVar("_R", bound=Resource)

_RETRY_S = 0.05
# The driver keeps only this many bits of an id in the cookie of its callbacks.
_CLIENT_ID_BITS = 24


class LocalDriver(Protocol):
    """A driver in this process, such as the software switch's `Driver`."""

    def connect(self) -> Channel: ...


@dataclass(frozen=True)
class SessionOptions:
    deadline_s: float = 10.0
    """The bound on each call. The driver itself may wait five seconds for a counter sync."""
    patience_s: float = 5.0
    """How long opening retries, while the driver starts or a predecessor is still bound."""
    digest_limit: int = 65536
    """Records kept between two calls of `digests`. Beyond it the oldest are dropped."""
    device_id: int = 0
    on_news: Callable[[], object] = lambda: None
    """Called on another thread at digests, at word of a port, and at the stream's end."""


class Session:
    """Subscribes, binds to `program` and reads its schema, or raises `SessionLostError`.

        with Session("spine", "127.0.0.1:50052") as switch:
            switch.table("routes").clear()

    `driver` is `host:port`, or a driver in this process. With the latter there is no socket,
    thread, retry or wait. The binding makes this the only session on the program until it is
    closed; entries outlive it. One thread may wait in `digests` while another does the rest.
    """

    def __init__(
        self,
        program: str,
        driver: str | LocalDriver,
        options: SessionOptions | None = None,
        pb: messages.Messages | None = None,
    ) -> None:
        self.program = program
        self._driver = driver
        self._options = options or SessionOptions()
        self._pb = pb or messages.load()
        self._name = f"the driver at {driver}" if isinstance(driver, str) else "the local driver"
        self.digests_taken = 0
        """How many records `digests` has returned."""
        self._resources: dict[tuple[type, str], Any] = {}
        self._link, self._schema = self._open()
        self._decoders = {
            number: DigestDecoder(info, self._pb) for number, info in self._schema.digests.items()
        }
        try:
            self.chip = Chip(self._link, self._schema)
            """Ports, mirror sessions and the device's configuration."""
        except SchemaError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Frees the binding. May be repeated."""
        self._link.close()

    def table(self, name: str) -> Table:
        return self._resource(Table, "MatchAction", "table", name)

    def register(self, name: str) -> Register:
        return self._resource(Register, "Register", "register", name)

    def counter(self, name: str) -> Counter:
        return self._resource(Counter, "Counter", "counter", name)

    def together(self) -> AbstractContextManager[None]:
        """Holds back the writes of a `with` block, and sends them at its end, in their order.

        They share calls, and a call costs as much as a hundred updates. A refusal stops none of
        the later ones. It is raised at the end, as the `BatchError` of the first batch that had
        one. A read sends what is held first; an exception in the block discards it.
        """
        return self._link.together()

    def digests(self, wait_s: float = 0.0) -> list[Digest]:
        """Takes the digests that have arrived, oldest first, waiting up to `wait_s` for one.

        Expect repeats and losses. With no wait this costs no call, and still tells of a dead
        stream.
        """
        found = []
        for batch in self._link.digests(wait_s):
            found += self._decoders[batch.digest_id].decode(batch)
        self.digests_taken += len(found)
        return found

    @property
    def dropped_digests(self) -> int:
        """Records lost to `SessionOptions.digest_limit`."""
        return self._link.channel.dropped_digests

    def _resource(self, kind: type[_R], table_type: str, what: str, name: str) -> _R:
        if (kind, name) not in self._resources:
            among = {n: t for n, t in self._schema.tables.items() if t.type.startswith(table_type)}
            info = resolve(name, among, f"{what} in {self.program} named")
            self._resources[kind, name] = kind(self._link, info)
        resource: _R = self._resources[kind, name]
        return resource

    def _open(self) -> tuple[Link, Schema]:
        give_up = time.monotonic() + self._options.patience_s
        while True:
            try:
                return self._attempt()
            except RpcError as error:
                if not isinstance(self._driver, str) or time.monotonic() >= give_up:
                    raise SessionLostError(f"{self._name}: {self._explain(error)}") from None
            time.sleep(_RETRY_S)

    def _attempt(self) -> tuple[Link, Schema]:
        pb, options = self._pb, self._options
        channel = (
            GrpcChannel(self._driver, pb, options.deadline_s, options.digest_limit, options.on_news)
            if isinstance(self._driver, str)
            else self._driver.connect()
        )
        # A fresh id cannot be held by a predecessor, nor lend this binding to its late requests.
        client_id = 1 + secrets.randbelow(2**_CLIENT_ID_BITS - 1)
        who = {"client_id": client_id, "device_id": options.device_id}
        try:
            hello = pb.StreamMessageRequest(client_id=client_id)
            hello.subscribe.device_id = options.device_id
            hello.subscribe.notifications.enable_learn_notifications = True
            hello.subscribe.notifications.enable_port_status_change_notifications = True
            channel.subscribe(hello)
            bind = pb.SetForwardingPipelineConfigRequest(action="BIND", **who)
            bind.config.add(p4_name=self.program)
            channel.bind(bind)
            reply = channel.get_config(pb.GetForwardingPipelineConfigRequest(**who))
            documents = [c.bfruntime_info for c in reply.config if c.p4_name == self.program]
            schema = Schema(*documents, reply.non_p4_config.bfruntime_info)
        except BaseException:
            channel.close()
            raise
        return Link(channel, pb, self._name, options.device_id, client_id), schema

    def _explain(self, error: RpcError) -> str:
        if error.code == Code.ALREADY_EXISTS:
            return f'another client is bound to "{self.program}". Is a second agent running?'
        if error.code == Code.NOT_FOUND:
            return f'it does not run a program named "{self.program}": {error}'
        return f"cannot open a session: {error.code.name}: {error}"

"""A bound client's reads and writes: addressing, splitting of batches, and what errors mean."""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from typing import TypeVar

from distcache_core.bfrt.channel import (
    ALL_DIRECTIONS,
    ALL_PARSERS,
    ALL_PIPES,
    Channel,
    Code,
    Failure,
    RpcError,
)
from distcache_core.bfrt.messages import Message, Messages
from distcache_core.errors import Error

_T = TypeVar("_T")

# Keeps a request far below the driver's 4 MB limit, and each call far below its deadline.
ITEMS_PER_CALL = 2048


class SessionLostError(Error):
    """The driver cannot be reached, or no longer knows this session. Open a new one."""


class BatchError(Error):
    """The driver refused some items of a batch, and carried out the others."""

    def __init__(self, table: str, failures: dict[int, Failure]) -> None:
        position, first = next(iter(failures.items()))
        more = f" (and {len(failures) - 1} more)" if len(failures) > 1 else ""
        super().__init__(f"{table}: item {position}: {first.code.name}: {first.message}{more}")
        self.failures = failures
        """By position in the batch, ascending."""


class Link:
    """Requests never name the program, so the driver refuses them once the binding is gone."""

    def __init__(
        self, channel: Channel, pb: Messages, name: str, device_id: int, client_id: int
    ) -> None:
        self.channel = channel
        self.pb = pb
        self._name = name
        self._device_id = device_id
        self._client_id = client_id
        self._lost = ""

    def write(
        self,
        table: str,
        items: Iterable[_T],
        fill: Callable[[Message, _T], None],
        kind: int,
        pipe: int = ALL_PIPES,
        tolerate: Collection[Code] = (),
    ) -> None:
        """Sends one update of type `kind` for each item; `fill` writes its Entity."""
        requests = []
        remaining = iter(items)
        while chunk := list(islice(remaining, ITEMS_PER_CALL)):
            requests.append(self._request(self.pb.WriteRequest, pipe))
            add = requests[-1].updates.add
            for item in chunk:
                fill(add(type=kind).entity, item)
        self._send(table, requests, self.channel.write, tolerate)

    def read(
        self,
        table: str,
        items: Iterable[_T],
        fill: Callable[[Message, _T], None],
        pipe: int = ALL_PIPES,
        tolerate: Collection[Code] = (),
    ) -> list[Message]:
        """Asks for one Entity for each item, and returns the TableEntries that come back."""
        requests = []
        remaining = iter(items)
        while chunk := list(islice(remaining, ITEMS_PER_CALL)):
            requests.append(self._request(self.pb.ReadRequest, pipe))
            add = requests[-1].entities.add
            for item in chunk:
                fill(add(), item)
        entities = self._send(table, requests, self.channel.read, tolerate)
        return [entity.table_entry for entity in entities]

    def digests(self, wait_s: float) -> list[Message]:
        self._check()
        try:
            return self.channel.digests(wait_s)
        except RpcError as error:
            raise self._lose(error) from None

    def close(self) -> None:
        self._lost = self._lost or f"{self._name}: the session is closed"
        self.channel.close()

    def _request(self, kind: Callable[..., Message], pipe: int) -> Message:
        request = kind(client_id=self._client_id)
        target = request.target
        target.device_id = self._device_id
        target.pipe_id = pipe
        target.direction = ALL_DIRECTIONS
        target.prsr_id = ALL_PARSERS
        return request

    def _send(
        self,
        table: str,
        requests: list[Message],
        call: Callable[[Message], Sequence[Message] | None],
        tolerate: Collection[Code],
    ) -> list[Message]:
        entities: list[Message] = []
        failures = {}
        for number, request in enumerate(requests):
            self._check()
            try:
                entities += call(request) or ()
            except RpcError as error:
                if not error.failures:
                    raise self._lose(error) from None
                entities += error.entities
                for position, failure in error.failures.items():
                    if failure.code not in tolerate:
                        failures[number * ITEMS_PER_CALL + position] = failure
        if failures:
            raise BatchError(table, failures)
        return entities

    def _check(self) -> None:
        if self._lost:
            raise SessionLostError(self._lost)

    def _lose(self, error: RpcError) -> SessionLostError:
        self._lost = self._lost or f"{self._name}: session lost: {error.code.name}: {error}"
        self.close()
        return SessionLostError(self._lost)

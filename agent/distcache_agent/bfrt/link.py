"""A bound client's reads and writes: addressing, batches, and what errors mean."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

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
        self.table = table
        self.failures = failures
        """By position in the batch, ascending."""


class Batch(NamedTuple):
    table: str
    items: Sequence[bytes]
    """Each is the encoding of a request that has one update, or one entity, and nothing else."""
    tolerate: Collection[Code] = ()


class Link:
    """Requests never name the program, so the driver refuses them once the binding is gone."""

    def __init__(
        self, channel: Channel, pb: Messages, name: str, device_id: int, client_id: int
    ) -> None:
        self.channel = channel
        self.pb = pb
        self._name = name
        self._device_id = device_id
        self._lost = ""
        self._held: list[Batch] | None = None
        # Encodings that are joined make one message. Both kinds of request begin alike.
        head = pb.WriteRequest(client_id=client_id)
        self.aim(head.target, ALL_PIPES)
        self._head: bytes = head.SerializeToString()

    def aim(self, target: Message, pipe: int) -> None:
        """Fills in a TargetDevice."""
        target.device_id = self._device_id
        target.pipe_id = pipe
        target.direction = ALL_DIRECTIONS
        target.prsr_id = ALL_PARSERS

    def write(
        self,
        table: str,
        items: Iterable[_T],
        fill: Callable[[Message, _T], None],
        kind: int,
        tolerate: Collection[Code] = (),
    ) -> None:
        """Sends one update of type `kind` for each item; `fill` writes its Entity."""
        updates = []
        for item in items:
            request = self.pb.WriteRequest()
            fill(request.updates.add(type=kind).entity, item)
            updates.append(request.SerializeToString())
        self.write_batch(Batch(table, updates, tolerate))

    def write_batch(self, batch: Batch) -> None:
        if self._held is None:
            self._send([batch], self.channel.write)
        else:
            self._held.append(batch)

    def read(self, table: str, fill: Callable[[Message], None]) -> list[Message]:
        """Asks for the one Entity that `fill` writes, and returns the TableEntries that come."""
        request = self.pb.ReadRequest()
        fill(request.entities.add())
        return self.entries_in(self.read_batch(Batch(table, [request.SerializeToString()])))

    def read_batch(self, batch: Batch) -> bytes:
        """Returns the encoding of a ReadResponse."""
        self._release()
        return self._send([batch], self.channel.read)

    def entries_in(self, response: bytes) -> list[Message]:
        return [entity.table_entry for entity in self.pb.ReadResponse.FromString(response).entities]

    @contextmanager
    def together(self) -> Iterator[None]:
        """See `Session.together`."""
        if self._held is not None:
            yield
            return
        self._held = []
        try:
            yield
            self._release()
        finally:
            self._held = None

    def digests(self, wait_s: float) -> list[Message]:
        self._check()
        try:
            return self.channel.digests(wait_s)
        except RpcError as error:
            raise self._lose(error) from None

    def port_notices(self) -> int:
        self._check()
        try:
            return self.channel.port_notices()
        except RpcError as error:
            raise self._lose(error) from None

    def close(self) -> None:
        self._lost = self._lost or f"{self._name}: the session is closed"
        self.channel.close()

    def _release(self) -> None:
        if held := self._held:
            self._held = []
            self._send(held, self.channel.write)

    def _send(self, batches: Sequence[Batch], call: Callable[[bytes], bytes | None]) -> bytes:
        items: list[bytes] = []
        for batch in batches:
            items += batch.items
        responses = []
        failures: dict[int, Failure] = {}
        for first in range(0, len(items), ITEMS_PER_CALL):
            self._check()
            try:
                request = b"".join([self._head, *items[first : first + ITEMS_PER_CALL]])
                responses.append(call(request) or b"")
            except RpcError as error:
                if not error.failures:
                    raise self._lose(error) from None
                responses.append(error.response)
                failures |= {first + at: failure for at, failure in error.failures.items()}
        if failures:
            _raise_first(batches, failures)
        return b"".join(responses)

    def _check(self) -> None:
        if self._lost:
            raise SessionLostError(self._lost)

    def _lose(self, error: RpcError) -> SessionLostError:
        self._lost = self._lost or f"{self._name}: session lost: {error.code.name}: {error}"
        self.close()
        return SessionLostError(self._lost)


def _raise_first(batches: Sequence[Batch], failures: dict[int, Failure]) -> None:
    """`failures` count their positions through all of the batches."""
    first = 0
    for table, items, tolerate in batches:
        if refused := {
            position - first: failure
            for position, failure in failures.items()
            if first <= position < first + len(items) and failure.code not in tolerate
        }:
            raise BatchError(table, refused)
        first += len(items)

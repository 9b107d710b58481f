"""What passes between a BF Runtime client and a server, whatever carries it."""

from enum import IntEnum
from typing import NamedTuple, Protocol

from distcache_core.bfrt.messages import Message
from distcache_core.errors import Error

SERVICE = "bfrt_proto.BfRuntime"
DETAILS_TRAILER = "grpc-status-details-bin"

LOOPBACK_OPTIONS = (("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 4 << 20))
"""For gRPC at both ends: a fixed window, in place of pings and timers that size it to the path."""

ALL_PIPES = 0xFFFF
ALL_DIRECTIONS = 0xFF
ALL_PARSERS = 0xFF


class Code(IntEnum):
    """gRPC's status codes, which BF Runtime also gives to each update."""

    OK = 0
    CANCELLED = 1
    UNKNOWN = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16


class Failure(NamedTuple):
    """Why one update or read of a batch failed."""

    code: Code
    message: str


class RpcError(Error):
    """A call, or one item of it, ended with a status other than OK."""

    def __init__(
        self,
        code: Code,
        message: str,
        failures: dict[int, Failure] | None = None,
        response: bytes = b"",
    ) -> None:
        super().__init__(message)
        self.code = code
        self.failures = failures or {}
        """By position in the request. Empty when the call failed as a whole."""
        self.response = response
        """The encoded ReadResponse that a Read returned beside its failures."""


class Channel(Protocol):
    """One client's connection to a driver. Every method but `close` may raise RpcError."""

    dropped_digests: int
    """Records lost because the client did not collect them in time."""

    def subscribe(self, request: Message) -> None:
        """Opens the stream and waits for the server to accept it."""

    def bind(self, request: Message) -> None: ...

    def get_config(self, request: Message) -> Message: ...

    def write(self, request: bytes) -> None:
        """Takes an encoded WriteRequest."""

    def read(self, request: bytes) -> bytes:
        """Takes an encoded ReadRequest, and returns an encoded ReadResponse."""

    def digests(self, wait_s: float) -> list[Message]:
        """Returns the DigestLists that have arrived. Raises once the stream has ended."""

    def port_notices(self) -> int:
        """How many notifications of a port's status have arrived so far."""

    def close(self) -> None: ...

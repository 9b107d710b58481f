"""A channel to a driver over gRPC."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import status_pb2  # type: ignore[import-untyped]

from distcache_core.bfrt.channel import (
    DETAILS_TRAILER,
    LOOPBACK_OPTIONS,
    SERVICE,
    Code,
    Failure,
    RpcError,
)
from distcache_core.bfrt.messages import Message, Messages

# The configuration holds the whole binary, and the trailer holds a status for every update.
_MAX_MESSAGE_BYTES = 512 << 20
_MAX_METADATA_BYTES = 16 << 20

# There is no keepalive: the driver keeps gRPC's default of hanging up on frequent pings.
_OPTIONS = (
    *LOOPBACK_OPTIONS,
    ("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES),
    ("grpc.max_metadata_size", _MAX_METADATA_BYTES),
    ("grpc.absolute_max_metadata_size", _MAX_METADATA_BYTES),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # A new session inherits neither the connection nor the back-off of the last.
    ("grpc.use_local_subchannel_pool", 1),
    # The caller's own thread waits for a Read, with no hand-over from another.
    ("SingleThreadedUnaryStream", 1),
)

# gRPC wakes each thread that waits on a stream ten times a second, so that a main thread can handle
# signals. Ours is no main thread. A release without this name only costs those wake-ups again.
vars(sys.modules.get("grpc._common", grpc))["MAXIMUM_WAIT_TIMEOUT"] = 2.0


def _serialize(message: Message) -> bytes:
    wire: bytes = message.SerializeToString()
    return wire


class GrpcChannel:
    """Implements `Channel`. A thread drains the stream, so that the driver never waits for us."""

    def __init__(
        self,
        address: str,
        pb: Messages,
        deadline_s: float,
        digest_limit: int,
        on_news: Callable[[], object],
    ) -> None:
        self.dropped_digests = 0
        self._pb = pb
        self._on_news = on_news
        self._port_notices = 0
        self._deadline_s = deadline_s
        self._digest_limit = digest_limit
        self._channel = grpc.insecure_channel(address, _OPTIONS)
        self._write: Any = self._channel.unary_unary(f"/{SERVICE}/Write")
        self._read: Any = self._channel.unary_stream(f"/{SERVICE}/Read")
        self._closing = threading.Event()
        self._reader: threading.Thread | None = None
        self._changed = threading.Condition()
        self._subscribed = False
        self._ended: RpcError | None = None
        self._lists: deque[Message] = deque()
        self._records = 0

    def subscribe(self, request: Message) -> None:
        def requests() -> Iterator[Message]:
            yield request
            self._closing.wait()

        stream: Any = self._channel.stream_stream(
            f"/{SERVICE}/StreamChannel", _serialize, self._pb.StreamMessageResponse.FromString
        )
        self._reader = threading.Thread(
            target=self._drain, args=(stream(requests()),), name="bfrt-stream", daemon=True
        )
        self._reader.start()
        with self._changed:
            if not self._changed.wait_for(
                lambda: self._subscribed or self._ended, self._deadline_s
            ):
                raise RpcError(Code.DEADLINE_EXCEEDED, "the subscription was not answered")
        self._check_stream()

    def bind(self, request: Message) -> None:
        reply = self._pb.SetForwardingPipelineConfigResponse
        self._call(self._unary("SetForwardingPipelineConfig", reply), request)

    def get_config(self, request: Message) -> Message:
        reply = self._pb.GetForwardingPipelineConfigResponse
        return self._call(self._unary("GetForwardingPipelineConfig", reply), request)

    def write(self, request: bytes) -> None:
        self._call(self._write, request)

    def read(self, request: bytes) -> bytes:
        self._check_stream()
        joined = b""
        try:
            for response in self._read(request, timeout=self._deadline_s):
                joined += response
        except grpc.RpcError as error:
            raise self._translate(error, joined) from None
        return joined

    def digests(self, wait_s: float) -> list[Message]:
        with self._changed:
            self._changed.wait_for(lambda: self._lists or self._ended, wait_s)
            self._check_stream()
            lists = list(self._lists)
            self._lists.clear()
            self._records = 0
        return lists

    def port_notices(self) -> int:
        return self._port_notices

    def close(self) -> None:
        self._closing.set()
        self._channel.close()
        if self._reader:
            self._reader.join(self._deadline_s)

    def _unary(self, method: str, reply: Any) -> Any:
        return self._channel.unary_unary(f"/{SERVICE}/{method}", _serialize, reply.FromString)

    def _call(self, method: Any, request: Message) -> Message:
        self._check_stream()
        try:
            return method(request, timeout=self._deadline_s)
        except grpc.RpcError as error:
            raise self._translate(error) from None

    def _check_stream(self) -> None:
        if self._ended:
            raise RpcError(self._ended.code, str(self._ended))

    def _drain(self, responses: Iterator[Message]) -> None:
        ended = RpcError(Code.UNAVAILABLE, "the driver ended the stream")
        try:
            for response in responses:
                if response.HasField("digest"):
                    self._queue(response.digest)
                    self._on_news()
                elif response.HasField("port_status_change_notification"):
                    self._port_notices += 1
                    self._on_news()
                elif response.HasField("subscribe"):
                    if status := response.subscribe.status.code:
                        ended = RpcError(_code(status), response.subscribe.status.message)
                        break
                    with self._changed:
                        self._subscribed = True
                        self._changed.notify_all()
        except grpc.RpcError as error:
            ended = self._translate(error)
        finally:
            with self._changed:
                self._ended = ended
                self._changed.notify_all()
            if self._subscribed and not self._closing.is_set():
                self._on_news()

    def _queue(self, digest: Message) -> None:
        with self._changed:
            self._lists.append(digest)
            self._records += len(digest.data)
            # The oldest go first: a report is worth less the staler it is.
            while (excess := self._records - self._digest_limit) > 0:
                oldest = self._lists[0].data
                dropped = min(excess, len(oldest))
                del oldest[:dropped]
                if not oldest:
                    self._lists.popleft()
                self._records -= dropped
                self.dropped_digests += dropped
            self._changed.notify_all()

    def _translate(self, error: Any, response: bytes = b"") -> RpcError:
        code, message = Code[error.code().name], error.details() or ""
        failures = {}
        try:
            for name, value in error.trailing_metadata() or ():
                if name == DETAILS_TRAILER:
                    for position, detail in enumerate(status_pb2.Status.FromString(value).details):
                        item = self._pb.Error.FromString(detail.value)
                        if item.canonical_code:
                            failures[position] = Failure(_code(item.canonical_code), item.message)
        except DecodeError:
            return RpcError(code, f"{message} (its details are malformed)")
        return RpcError(code, message, failures, response)


def _code(number: int) -> Code:
    return Code(number) if 0 <= number <= max(Code) else Code.UNKNOWN

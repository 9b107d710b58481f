"""Serves a driver over gRPC."""

import queue
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Self

import grpc
from google.rpc import status_pb2  # type: ignore[import-untyped]

from distcache_core.bfrt.channel import DETAILS_TRAILER, LOOPBACK_OPTIONS, SERVICE, Code, RpcError
from distcache_core.bfrt.messages import Message
from distcache_softswitch.bfrt.driver import MAX_CLIENTS, Driver
from distcache_softswitch.bfrt.links import LinkWatch
from distcache_softswitch.errors import EngineError, SwitchError

# The protocol has no authentication, so it never leaves the machine.
HOST = "127.0.0.1"

# Each stream occupies a worker for as long as it lasts.
_WORKERS = 2 * MAX_CLIENTS + 8
_QUEUED_DIGEST_LISTS = 256
_DIGEST_WAIT_S = 0.5
# A digest that follows a lull leaves at once. The next gather for this long, since a message costs
# both ends as much as a hundred records. The device's queue then holds 20,000 a second.
_DIGEST_FLUSH_S = 0.2


def _serialize(message: Message | bytes) -> bytes:
    wire: bytes = message if isinstance(message, bytes) else message.SerializeToString()
    return wire


def _flag(context: grpc.ServicerContext, name: str) -> bool:
    return any(key == name and value == "1" for key, value in context.invocation_metadata())


class Server:
    """Listens on localhost from construction until `close`. Port 0 picks a free one."""

    def __init__(self, driver: Driver, port: int) -> None:
        self._driver = driver
        self._workers = ThreadPoolExecutor(_WORKERS, "bfrt")
        self._server = grpc.server(
            self._workers,
            [self._handlers()],
            options=[*LOOPBACK_OPTIONS, ("grpc.so_reuseport", 0)],
            maximum_concurrent_rpcs=_WORKERS,
        )
        try:
            # gRPC would log a failure at length, and raise without its cause.
            socket.create_server((HOST, port)).close()
            self.port = self._server.add_insecure_port(f"{HOST}:{port}")
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise EngineError(
                f"cannot serve BF Runtime on {HOST}:{port}: {cause.partition(' (while')[0]}"
            ) from None
        self.address = f"{HOST}:{self.port}"
        self._stopping = threading.Event()
        self._pump_failure = "its thread has ended"
        self._pump = threading.Thread(target=self._pump_digests, name="digests", daemon=True)
        self._links: LinkWatch | None = None
        try:
            self._links = LinkWatch(self._announce_ports)
        except OSError:
            driver.sees_links = False
        self._server.start()
        self._pump.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends every stream, and returns when nothing here uses the device any more."""
        self._stopping.set()
        self._server.stop(grace=None).wait()
        self._workers.shutdown()
        if self._links:
            self._links.close()
        self._pump.join()

    def is_healthy(self, timeout_s: float) -> bool:
        """Whether calls are being served. Raises once the device has failed for good."""
        if not self._pump.is_alive():
            raise EngineError(f"the switch no longer delivers digests: {self._pump_failure}")
        return self._driver.is_responsive(timeout_s)

    def _handlers(self) -> grpc.GenericRpcHandler:
        pb = self._driver.pb
        unary = grpc.unary_unary_rpc_method_handler
        methods: dict[str, tuple[Any, Any, Any]] = {
            "Write": (unary, self._write, pb.WriteRequest),
            # A stream of one response is the same on the wire, and leaves with its status.
            "Read": (unary, self._read, pb.ReadRequest),
            "SetForwardingPipelineConfig": (
                unary,
                self._set_config,
                pb.SetForwardingPipelineConfigRequest,
            ),
            "GetForwardingPipelineConfig": (
                unary,
                self._get_config,
                pb.GetForwardingPipelineConfigRequest,
            ),
            "StreamChannel": (
                grpc.stream_stream_rpc_method_handler,
                self._stream,
                pb.StreamMessageRequest,
            ),
        }
        return grpc.method_handlers_generic_handler(
            SERVICE,
            {
                name: wrap(method, request.FromString, _serialize)
                for name, (wrap, method, request) in methods.items()
            },
        )

    @contextmanager
    def _as_status(self, context: grpc.ServicerContext) -> Iterator[None]:
        try:
            yield
        except SwitchError as error:
            context.abort(grpc.StatusCode.INTERNAL, str(error))
        except RpcError as error:
            self._set_status(context, error)
            context.abort(grpc.StatusCode[error.code.name], str(error))

    def _set_status(self, context: grpc.ServicerContext, error: RpcError) -> None:
        context.set_code(grpc.StatusCode[error.code.name])
        context.set_details(str(error))
        if error.failures:
            status = status_pb2.Status(code=error.code, message=str(error))
            for item in self._driver.statuses(error.failures, max(error.failures) + 1):
                status.details.add().Pack(item)
            context.set_trailing_metadata(((DETAILS_TRAILER, status.SerializeToString()),))

    def _set_config(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._as_status(context):
            return self._driver.set_config(request)

    def _get_config(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._as_status(context):
            return self._driver.get_config(request)

    def _write(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._as_status(context):
            flags = _flag(context, "error_in_resp"), _flag(context, "ignore_not_found")
            return self._driver.write(request, *flags)

    def _read(self, request: Message, context: grpc.ServicerContext) -> bytes:
        with self._as_status(context):
            response, error = self._driver.read(request, _flag(context, "error_in_resp"))
            if error:
                self._set_status(context, error)
            return response

    def _stream(
        self, requests: Iterator[Message], context: grpc.ServicerContext
    ) -> Iterator[Message]:
        outbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(requests, outbox), daemon=True).start()
        with self._as_status(context):
            while (item := outbox.get()) is not None:
                if isinstance(item, RpcError):
                    raise item
                yield item

    def _listen(self, requests: Iterator[Message], outbox: queue.SimpleQueue[Message]) -> None:
        """Reads one client's stream, and ends its outbox with an RpcError or None."""

        def send(message: Message) -> None:
            # A client that does not read loses digests first, and holds up nobody.
            if outbox.qsize() < _QUEUED_DIGEST_LISTS * (1 if message.HasField("digest") else 2):
                outbox.put(message)

        subscriber = None
        try:
            with suppress(grpc.RpcError):
                for request in requests:
                    if request.HasField("digest_ack"):
                        # The chip's driver skips its clean-up here, stranding id and binding.
                        subscriber = None
                        raise RpcError(Code.UNIMPLEMENTED, "digest_ack is not supported")
                    if request.HasField("subscribe") and subscriber is None:
                        subscriber = self._driver.subscribe(request, send)
        except RpcError as error:
            outbox.put(error)
        finally:
            if subscriber:
                self._driver.unsubscribe(subscriber)
            outbox.put(None)

    def _announce_ports(self) -> None:
        with suppress(SwitchError):
            self._driver.announce_ports()

    def _pump_digests(self) -> None:
        try:
            while not self._stopping.is_set():
                if digests := self._driver.device.poll_digests(_DIGEST_WAIT_S):
                    self._driver.deliver(digests)
                    self._stopping.wait(_DIGEST_FLUSH_S)
        except SwitchError as error:
            self._pump_failure = str(error)

"""Typed control calls: frozen dataclasses as MessagePack, over gRPC with mutual TLS.

    EVICT = Method("Agent/Evict", Evict, Empty, roles=("operator",))

    server = Server(switch.agent, credentials)
    server.handle(EVICT, lambda request, caller: Empty())
    server.start()

    with Channel(switch.agent, Identity("agent", "spine0"), credentials) as channel:
        channel.call(EVICT, Evict(key), timeout_s=1.0)

Unknown fields are ignored, so a message may gain fields that have defaults.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, Self, TypeVar

import msgspec

from distcache_core.errors import ConfigError, Error, WireError
from distcache_core.fabric import Endpoint
from distcache_core.identity import Credentials, Identity, PeerRole, Pem
from distcache_core.listening import listen_endpoint

# gRPC reads this as it loads. Its own lines repeat what our errors say, many times a second.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import grpc

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 32 << 20
_CALLER_HEADER = "distcache-caller"

_MAX_RECEIVED = "grpc.max_receive_message_length"
_CHANNEL_OPTIONS: list[tuple[str, int]] = [
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.http2.bdp_probe", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 300),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 2000),
    # A connection across a cut is given up, rather than left to TCP's growing retransmit timer.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.http2.max_pings_without_data", 0),
]
_SERVER_OPTIONS: list[tuple[str, int]] = [
    (_MAX_RECEIVED, MAX_MESSAGE_BYTES),
    ("grpc.http2.bdp_probe", 0),
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.server_handshake_timeout_ms", 10_000),
    # Certificates are checked when a connection opens, so this bounds the use of an expired one.
    ("grpc.max_connection_age_ms", 3_600_000),
]

T = TypeVar("T")
Request = TypeVar("Request")
Response = TypeVar("Response")


class RpcError(Error):
    """A control call failed."""


class Unavailable(RpcError):
    """The peer was not reached, or cannot serve now. The call may or may not have taken effect."""


class UnknownCall(RpcError):
    """The peer has no such method, as when it runs an older release."""


class Denied(RpcError):
    """The caller may not make this call."""


class Refused(RpcError):
    """The peer's handler turned the request down; the message is its own."""


@dataclass(frozen=True)
class Empty:
    """The body of a call or answer that has nothing to say."""


@dataclass(frozen=True)
class Method(Generic[Request, Response]):
    name: str
    """`Service/Call`."""
    request: type[Request]
    response: type[Response]
    roles: tuple[PeerRole, ...]
    """Who may call it."""

    @property
    def path(self) -> str:
        return f"/distcache.{self.name}"


def encode(message: object) -> bytes:
    return msgspec.msgpack.encode(message)


def decode(data: bytes, kind: type[T]) -> T:
    """Raises WireError, and nothing else, on bytes that are not a `kind`."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise WireError(f"malformed {kind.__name__}: {error}") from None


class Server:
    """Answers calls on one endpoint, at most `workers` at a time.

    A handler gets the request and the caller. An `Unavailable` or `Denied` that it raises reaches
    the caller as such, and any other `Error` as `Refused`.
    """

    def __init__(self, endpoint: Endpoint, credentials: Credentials, workers: int = 8) -> None:
        self.endpoint = endpoint
        """Where it listens; once started, with the real port in place of 0."""
        self._credentials = credentials
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="rpc")
        self._server = grpc.server(
            self._pool, options=_SERVER_OPTIONS, maximum_concurrent_rpcs=workers * 16
        )

    def handle(
        self, method: Method[Request, Response], handler: Callable[[Request, Identity], Response]
    ) -> None:
        """Call before `start`."""

        def serve(body: bytes, context: grpc.ServicerContext) -> bytes:
            try:
                caller = self._caller(context)
                if caller.role not in method.roles:
                    allowed = " or ".join(method.roles)
                    raise Denied(f"{caller} may not call {method.name}: it needs role {allowed}")
                return encode(handler(decode(body, method.request), caller))
            except Denied as error:
                _abort(context, grpc.StatusCode.PERMISSION_DENIED, error)
            except Unavailable as error:
                _abort(context, grpc.StatusCode.ABORTED, error)
            except Error as error:
                _abort(context, grpc.StatusCode.FAILED_PRECONDITION, error)
            except Exception:
                log.exception("%s failed", method.name)
                _abort(context, grpc.StatusCode.INTERNAL, "an internal error; see its log")

        service, _, call = method.path[1:].partition("/")
        handlers: dict[str, Any] = {call: grpc.unary_unary_rpc_method_handler(serve)}
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service, handlers)]
        )

    def start(self) -> None:
        address = str(listen_endpoint(self.endpoint))
        try:
            if (pem := self._credentials.pem()) is None:
                port = self._server.add_insecure_port(address)
            else:
                port = self._server.add_secure_port(address, self._server_credentials(pem))
        except RuntimeError:
            raise ConfigError(
                f"cannot listen on {self.endpoint}: the port is in use, or the address is not "
                "one of this machine's"
            ) from None
        self.endpoint = Endpoint(self.endpoint.host, port)
        self._server.start()

    def stop(self, grace_s: float = 0.2) -> None:
        self._server.stop(grace_s).wait(grace_s + 5)
        self._pool.shutdown(wait=False, cancel_futures=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _server_credentials(self, served: Pem) -> grpc.ServerCredentials:
        def configuration() -> grpc.ServerCertificateConfiguration:
            return grpc.ssl_server_certificate_configuration(
                [(served.key, served.certificate)], served.authority
            )

        def renewed() -> Any:
            nonlocal served
            if (pem := self._credentials.pem()) is None or pem is served:
                return None
            served = pem
            return configuration()

        return grpc.dynamic_ssl_server_credentials(
            configuration(), renewed, require_client_authentication=True
        )

    def _caller(self, context: grpc.ServicerContext) -> Identity:
        if self._credentials.directory is None:
            names = [str(v) for k, v in context.invocation_metadata() if k == _CALLER_HEADER]
        else:
            certified: Any = context.auth_context().get("x509_subject_alternative_name", ())
            names = [name.decode(errors="replace") for name in certified]
        for name in names:
            if identity := Identity.from_uri(name):
                return identity
        raise Denied("the caller shows no DistCache role")


def _abort(context: grpc.ServicerContext, code: grpc.StatusCode, why: object) -> NoReturn:
    # The text travels percent-encoded in a header, and headers are limited to 8 KiB.
    context.abort(code, str(why).encode()[:2000].decode(errors="ignore"))


class Channel:
    """Calls to one peer, from any thread. It connects on first use and reconnects by itself."""

    def __init__(
        self,
        endpoint: Endpoint,
        peer: Identity,
        credentials: Credentials,
        max_answer_bytes: int = MAX_MESSAGE_BYTES,
    ) -> None:
        self.endpoint = endpoint
        self.peer = peer
        self._options = [*_CHANNEL_OPTIONS, (_MAX_RECEIVED, max_answer_bytes)]
        self._credentials = credentials
        self._metadata = (
            None if credentials.directory else ((_CALLER_HEADER, credentials.identity.uri),)
        )
        self._lock = threading.Lock()
        self._channel: grpc.Channel | None = None
        self._pem: Pem | None = None
        self._calls: dict[str, grpc.UnaryUnaryMultiCallable[bytes, bytes]] = {}
        self._closed = False

    def call(
        self,
        method: Method[Request, Response],
        request: Request,
        timeout_s: float,
        wait_for_ready: bool = False,
    ) -> Response:
        """Makes the call at most once. Raises an RpcError.

        A peer that is known to be down fails it at once, unless `wait_for_ready` is set.
        """
        body = encode(request)
        try:
            answer = self._callable(method.path)(
                body, timeout=timeout_s, metadata=self._metadata, wait_for_ready=wait_for_ready
            )
            return decode(answer, method.response)
        except grpc.RpcError as error:
            raise self._explain(method.name, error, timeout_s) from None
        except WireError as error:
            raise RpcError(f"{self.peer} at {self.endpoint} sent a {error}") from None
        except ValueError:
            raise Unavailable(f"the channel to {self.peer} is closed") from None

    def close(self) -> None:
        """Calls in progress end with Unavailable."""
        with self._lock:
            self._closed = True
            if self._channel is not None:
                self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _callable(self, path: str) -> grpc.UnaryUnaryMultiCallable[bytes, bytes]:
        with self._lock:
            if self._closed:
                raise Unavailable(f"the channel to {self.peer} is closed")
            pem = self._credentials.pem()
            if self._channel is None or pem is not self._pem:
                # The old channel is not closed: it goes when the last call on it has ended.
                self._channel, self._pem, self._calls = self._open(pem), pem, {}
            if path not in self._calls:
                self._calls[path] = self._channel.unary_unary(path)
            return self._calls[path]

    def _open(self, pem: Pem | None) -> grpc.Channel:
        target = f"dns:///{self.endpoint}"
        if pem is None:
            return grpc.insecure_channel(target, self._options)
        return grpc.secure_channel(
            target,
            grpc.ssl_channel_credentials(pem.authority, pem.key, pem.certificate),
            [*self._options, ("grpc.ssl_target_name_override", self.peer.tls_name)],
        )

    def _explain(self, method: str, error: grpc.RpcError, timeout_s: float) -> RpcError:
        where, details = f"{self.peer} at {self.endpoint}", error.details() or ""
        match error.code():
            case grpc.StatusCode.FAILED_PRECONDITION:
                return Refused(details)
            case grpc.StatusCode.PERMISSION_DENIED:
                return Denied(details)
            case grpc.StatusCode.ABORTED:
                return Unavailable(details)
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return Unavailable(f"{where} did not answer within {timeout_s:.3g} s")
            case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
                return Unavailable(f"{where} cannot be reached: {self._cause(details)}")
            case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" not in details:
                return Unavailable(f"{where} is too busy: {details}")
            case grpc.StatusCode.UNIMPLEMENTED:
                return UnknownCall(f"{where} does not know {method}; it may run an older release")
        return RpcError(f"{where} failed {method}: {details}")

    def _cause(self, details: str) -> str:
        text = details.lower()
        if "connection refused" in text:
            return "connection refused"
        if "hostname verification" in text or "peer name" in text:
            return "what listens there has the certificate of another node"
        if "certificate_verify_failed" in text:
            return "its certificate has expired or is from another authority"
        cause = details.rpartition("last error: ")[2]
        if self._pem and any(word in text for word in ("closed", "reset", "alert", "broken pipe")):
            return f"it stopped, or refuses the certificate in {self._credentials.directory}"
        return cause

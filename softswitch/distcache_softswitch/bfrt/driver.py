"""The driver's logic, apart from any transport: who is connected and bound, and their calls."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from distcache_core.bfrt import messages
from distcache_core.bfrt.channel import Channel, Code, Failure, RpcError
from distcache_core.bfrt.messages import Message, Messages
from distcache_core.bfrt.stencil import record_stencil
from distcache_softswitch.bfrt.local import LocalChannel
from distcache_softswitch.bfrt.resource import invalid
from distcache_softswitch.bfrt.tables import Tables
from distcache_softswitch.device import Device, Digest

MAX_CLIENTS = 20
RECORDS_PER_DIGEST_LIST = 2048
_DEVICE_ID = 0


@dataclass(frozen=True, eq=False)
class Subscriber:
    client_id: int
    wants_digests: bool
    wants_ports: bool
    send: Callable[[Message], None]
    """Puts a StreamMessageResponse on the client's stream, and never blocks."""


class Driver:
    """Takes sole charge of a newly opened device. Any thread may call it; calls take turns.

    A call that fails as a whole raises `RpcError` with no `failures`.
    """

    def __init__(self, device: Device, pb: Messages | None = None) -> None:
        self.device = device
        self.pb = pb or messages.load()
        self.sees_links = True
        """Whether somebody calls `announce_ports` as links change."""
        self._tables = Tables(device, self.pb)
        self._digests = {
            info.name: (info.id, record_stencil(info, self.pb))
            for info in self._tables.schema.digests.values()
        }
        self._lock = threading.Lock()
        self._subscribers: dict[int, Subscriber] = {}
        self._binder: Subscriber | None = None

    def connect(self) -> Channel:
        """A channel within this process. Do not mix these with a `Server`, which takes digests."""
        return LocalChannel(self)

    def is_responsive(self, timeout_s: float) -> bool:
        """Whether the call in progress, if there is one, ends in time."""
        if acquired := self._lock.acquire(timeout=timeout_s):
            self._lock.release()
        return acquired

    def subscribe(self, request: Message, send: Callable[[Message], None]) -> Subscriber:
        wanted = request.subscribe.notifications
        wants_ports = wanted.enable_port_status_change_notifications and self.sees_links
        subscriber = Subscriber(
            request.client_id, wanted.enable_learn_notifications, wants_ports, send
        )
        with self._lock:
            if request.client_id in self._subscribers:
                raise invalid(f"client id {request.client_id} is in use")
            if len(self._subscribers) >= MAX_CLIENTS:
                raise RpcError(Code.RESOURCE_EXHAUSTED, f"{MAX_CLIENTS} clients are connected")
            self._subscribers[request.client_id] = subscriber
            reply = self.pb.StreamMessageResponse()
            reply.subscribe.status.SetInParent()
            send(reply)
        return subscriber

    def unsubscribe(self, subscriber: Subscriber) -> None:
        """Frees the id and the binding. Entries stay."""
        with self._lock:
            if self._subscribers.get(subscriber.client_id) is subscriber:
                del self._subscribers[subscriber.client_id]
            if self._binder is subscriber:
                self._binder = None

    def set_config(self, request: Message) -> Message:
        if request.action != self.pb.SetForwardingPipelineConfigRequest.BIND:
            raise RpcError(Code.UNIMPLEMENTED, "to change the program, restart the switch")
        with self._lock:
            if (subscriber := self._subscribers.get(request.client_id)) is None:
                raise RpcError(Code.UNAVAILABLE, f"client {request.client_id} has not subscribed")
            if len(request.config) != 1:
                raise invalid("BIND takes exactly one config")
            self._check_program(request.device_id, request.config[0].p4_name)
            if self._binder:
                owner = self._binder.client_id
                raise RpcError(Code.ALREADY_EXISTS, f"client {owner} is bound to the program")
            # What was learnt with nobody listening is lost.
            self.device.poll_digests()
            self._binder = subscriber
        return self.pb.SetForwardingPipelineConfigResponse()

    def get_config(self, request: Message) -> Message:
        self._check_program(request.device_id, self.device.program.name)
        response = self.pb.GetForwardingPipelineConfigResponse()
        config = response.config.add(
            p4_name=self.device.program.name, bfruntime_info=self._tables.program_json
        )
        config.profiles.add(profile_name="pipe", pipe_scope=range(self.device.pipes))
        response.non_p4_config.bfruntime_info = self._tables.fixed_json
        return response

    def write(
        self, request: Message, error_in_resp: bool = False, ignore_not_found: bool = False
    ) -> Message:
        modes = self.pb.WriteRequest
        with self._lock:
            self._admit(request)
            if request.atomicity == modes.DATAPLANE_ATOMIC:
                raise RpcError(Code.UNIMPLEMENTED, "DATAPLANE_ATOMIC is not supported")
            atomic = request.atomicity == modes.ROLLBACK_ON_ERROR
            client = self._subscribers.get(request.client_id)
            listener = partial(self._tell_port, client) if client and client.wants_ports else None
            failures = self._tables.write(request, atomic, ignore_not_found, listener)
        if failures:
            raise RpcError(Code.UNKNOWN, "some updates failed", failures)
        response = self.pb.WriteResponse()
        if error_in_resp:
            response.status.extend(self.statuses({}, len(request.updates)))
        return response

    def read(self, request: Message, error_in_resp: bool = False) -> tuple[bytes, RpcError | None]:
        """The one response, encoded, and the status that follows it if that is not OK."""
        with self._lock:
            self._admit(request)
            response, failures = self._tables.read(request)
        if error_in_resp:
            statuses = self.statuses(failures, len(request.entities))
            response += self.pb.ReadResponse(status=statuses).SerializeToString()
        elif failures:
            return response, RpcError(Code.UNKNOWN, "some reads failed", failures, response)
        return response, None

    def statuses(self, failures: dict[int, Failure], count: int) -> list[Message]:
        """One Error message for each of the first `count` positions."""
        found = (failures.get(position, Failure(Code.OK, "")) for position in range(count))
        return [self.pb.Error(canonical_code=code, message=message) for code, message in found]

    def deliver(self, digests: Iterable[Digest]) -> None:
        """Sends digests to the binder if it asked for them, and otherwise discards them."""
        binder = self._binder
        if binder is None or not binder.wants_digests:
            return
        groups: dict[tuple[str, int], list[dict[str, int]]] = {}
        for digest in digests:
            groups.setdefault((digest.name, digest.pipe), []).append(digest.fields)
        for (name, pipe), records in groups.items():
            digest_id, stencil = self._digests[name]
            if stencil:
                encoded = stencil.fill([[each[f.name] for each in records] for f in stencil.data])
            else:
                encoded = [self.pb.DigestList(data=[{}]).SerializeToString()] * len(records)
            for start in range(0, len(records), RECORDS_PER_DIGEST_LIST):
                response = self.pb.StreamMessageResponse()
                response.digest.digest_id = digest_id
                response.digest.target.pipe_id = pipe
                some = encoded[start : start + RECORDS_PER_DIGEST_LIST]
                response.digest.MergeFromString(b"".join(some))
                binder.send(response)

    def announce_ports(self) -> None:
        """Tells the client that has asked for it of the links that have come or gone."""
        with self._lock:
            self._tables.ports.announce()

    def _tell_port(self, subscriber: Subscriber, port: int, is_up: bool) -> None:
        if self._subscribers.get(subscriber.client_id) is subscriber:
            response, ports = self.pb.StreamMessageResponse(), self._tables.ports
            notice = response.port_status_change_notification
            notice.port_up, notice.table_entry.table_id = is_up, ports.info.id
            ports.put_key(notice.table_entry, (port,))
            subscriber.send(response)

    def _admit(self, request: Message) -> None:
        """A request that names the program is served whoever is bound."""
        subscriber = self._subscribers.get(request.client_id)
        if request.p4_name or subscriber is None:
            self._check_program(request.target.device_id, request.p4_name)
        elif subscriber is not self._binder:
            raise RpcError(Code.UNKNOWN, f"client {request.client_id} is not bound to a program")
        elif request.target.device_id != _DEVICE_ID:
            raise invalid(f"the client is bound to device {_DEVICE_ID}")

    def _check_program(self, device_id: int, name: str) -> None:
        running = self.device.program.name
        if (device_id, name) != (_DEVICE_ID, running):
            raise RpcError(
                Code.NOT_FOUND,
                f'device {device_id} has no program "{name}"; device {_DEVICE_ID} runs "{running}"',
            )

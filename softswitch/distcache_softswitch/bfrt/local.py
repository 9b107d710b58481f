"""A channel straight to a driver in the same process, for simulations and tests."""

from typing import TYPE_CHECKING

from distcache_core.bfrt.channel import Code, RpcError
from distcache_core.bfrt.messages import Message

if TYPE_CHECKING:
    from distcache_softswitch.bfrt.driver import Driver, Subscriber


class LocalChannel:
    """Implements `Channel` with no socket, thread or clock.

    Digests stay in the device's bounded queue until they are asked for. Closing the channel
    under a session looks to it like the death of the driver.
    """

    dropped_digests = 0

    def __init__(self, driver: "Driver") -> None:
        self._open_driver: Driver | None = driver
        self._subscriber: Subscriber | None = None
        self._lists: list[Message] = []
        self._port_notices = 0

    @property
    def _driver(self) -> "Driver":
        if self._open_driver is None:
            raise RpcError(Code.UNAVAILABLE, "the channel is closed")
        return self._open_driver

    def subscribe(self, request: Message) -> None:
        self._subscriber = self._driver.subscribe(request, self._receive)

    def bind(self, request: Message) -> None:
        self._driver.set_config(request)

    def get_config(self, request: Message) -> Message:
        return self._driver.get_config(request)

    def write(self, request: bytes) -> None:
        self._driver.write(self._driver.pb.WriteRequest.FromString(request))

    def read(self, request: bytes) -> bytes:
        response, error = self._driver.read(self._driver.pb.ReadRequest.FromString(request))
        if error:
            raise error
        return response

    def digests(self, wait_s: float) -> list[Message]:
        self._driver.deliver(self._driver.device.poll_digests())
        lists, self._lists = self._lists, []
        return lists

    def port_notices(self) -> int:
        self._driver.announce_ports()
        return self._port_notices

    def _receive(self, message: Message) -> None:
        if message.HasField("digest"):
            self._lists.append(message.digest)
        self._port_notices += message.HasField("port_status_change_notification")

    def close(self) -> None:
        if self._open_driver and self._subscriber:
            self._open_driver.unsubscribe(self._subscriber)
        self._open_driver = None

"""A connection to memcached that reads and writes items by the meta protocol of version 1.6."""

from __future__ import annotations

import logging
import math
import re
import socket
import ssl
import time
from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import BinaryIO, NamedTuple

from distcache_core import fabric
from distcache_core.commands import Rejected
from distcache_core.errors import ConfigError, Error
from distcache_core.secret_file import read_secret

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 0.5
REPLY_TIMEOUT_S = 2.0
MAX_FENCE_S = 30.0
MAX_LINE_BYTES = 4096
READS_IN_FLIGHT = 64
"""Few enough to fit a socket's buffer: memcached stops reading while its replies are unread."""
ITEM_OVERHEAD_BYTES = 128
CLOCK_SLACK_S = 2
"""memcached's clock counts whole seconds, and can be this far off."""
MAX_RELATIVE_EXPIRY_S = 30 * 86400
MAX_EXPIRY_S = (1 << 31) - 1

HASHED = b"distcache-sha256:"
COMPANION = b":key1"
"""Under a hashed name and this lies the key itself, which a move needs to find the token."""
_PLAIN_NAME = re.compile(rb"[\x21-\x7e\x80-\xff]{1,250}")
_FLAG_VALUES = 1 << 32
_SET = b"ms %b %d%b\r\n%b\r\n"


class LinkError(Error):
    """memcached's answer is not one that the shim can go on from."""


class Overtaken(Error):
    """An item changed between being read and being written, so the write did not happen."""


class Item(NamedTuple):
    value: bytes | None
    expires_ms: int | None = None
    """By the wall clock. memcached has only seconds, so the item's flags hold the low 32 bits."""
    exact: bool = True
    """False for an item that another client stored, whose expiry is known only roughly."""
    cas: int = 0
    """0 when memcached has no such item, not even one that is past its time."""
    flags: int = 0
    """Those that another client gave it."""


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def name_of(key: bytes) -> bytes:
    """The key itself where memcached allows that, and else its hash."""
    if _PLAIN_NAME.fullmatch(key) and not key.startswith(HASHED):
        return key
    return HASHED + sha256(key).hexdigest().encode()


def expiry_options(expires_ms: int) -> bytes:
    expiry_s = max(math.ceil((expires_ms - now_ms()) / 1000), 0) + CLOCK_SLACK_S
    if expiry_s > MAX_RELATIVE_EXPIRY_S:
        expiry_s = expires_ms // 1000 + 1 + CLOCK_SLACK_S
    if expiry_s > MAX_EXPIRY_S:
        raise Rejected("memcached cannot hold an expiry time beyond January 2038")
    return b" T%d F%d" % (expiry_s, expires_ms % _FLAG_VALUES)


class Link:
    def __init__(self, options: fabric.Store) -> None:
        self.version = b""
        self.settings: dict[bytes, bytes] = {}
        self.process = ""
        """Changes when memcached restarts. Those of two machines may be equal."""
        self.changes = 0
        """Counts the requests sent that may have changed something."""
        self._options = options
        self._password = options.password_file and read_secret(
            options.password_file, "the store's password"
        )
        self._tls = _tls_context(options) if options.tls else None
        self._open: tuple[socket.socket, BinaryIO] | None = None
        self._fenced: tuple[socket.socket, float] | None = None
        self._max_item_bytes = 0

    def connect(self) -> None:
        """Does nothing if the connection is sound."""
        if self._open and not _has_ended(self._open[0]):
            return
        self.abandon()
        self._await_fence()
        sock = self._dial()
        self._open = sock, sock.makefile("rb")
        if self._password is not None:
            secret = f"{self._options.username or 'default'} {self._password}".encode()
            self._send(b"set auth 0 0 %d\r\n%b\r\n" % (len(secret), secret))
            self._expect(b"STORED")
        self.ping()
        self._send(b"version\r\nstats settings\r\n")
        self.version = self._expect(b"VERSION")[1]
        settings = self.settings = self._table()
        if settings.get(b"cas_enabled") != b"yes":
            raise LinkError("it runs with CAS disabled. Start it without -C")
        self._max_item_bytes = int(settings[b"item_size_max"])
        stats = self.stats()
        self.process = f"{int(stats[b'pid'])}.{int(stats[b'time']) - int(stats[b'uptime'])}"
        log.info("connected to memcached %s", self.version.decode(errors="replace"))

    def is_process(self, identity: str) -> bool:
        """Whether it has reached the memcached of an identity. Any will do for an empty one."""
        return not identity or identity.partition("/")[0] == self.process

    def abandon(self) -> None:
        """Ends the connection. There is no new one until memcached has finished with this."""
        if self._open:
            (sock, reader), self._open = self._open, None
            reader.close()
            try:
                sock.shutdown(socket.SHUT_WR)
            except OSError:
                sock.close()
            else:
                self._fenced = sock, time.monotonic() + MAX_FENCE_S

    def close(self) -> None:
        self.abandon()
        if self._fenced:
            self._fenced[0].close()
            self._fenced = None

    def ping(self) -> None:
        self._send(b"mn\r\n")
        self._expect(b"MN")

    def read_each(self, keys: Sequence[bytes]) -> Iterator[Item]:
        for start in range(0, len(keys), READS_IN_FLIGHT):
            names = [name_of(key) for key in keys[start : start + READS_IN_FLIGHT]]
            self._send(b"".join([b"mg %b v f t c\r\n" % name for name in names]))
            for _ in names:
                yield self._item()

    def read(self, key: bytes) -> Item:
        (item,) = self.read_each([key])
        return item

    def check_size(self, key: bytes, value: bytes) -> None:
        """memcached would refuse the value too, but would also drop the key's present one."""
        if len(name_of(key)) + len(value) + ITEM_OVERHEAD_BYTES > self._max_item_bytes:
            raise Rejected(
                f"memcached cannot hold a value of {len(value)} bytes: its items have at most "
                f"{self._max_item_bytes}, key and header included. Raise its -I option"
            )

    def write(
        self, key: bytes, value: bytes, expires_ms: int | None, over: Item | None = None
    ) -> None:
        """With `over`, raises `Overtaken` unless that is still the key's item."""
        self.check_size(key, value)
        name = name_of(key)
        condition = b"" if over is None else b" C%d" % over.cas if over.cas else b" ME"
        expiry = b"" if expires_ms is None else expiry_options(expires_ms)
        request = _SET % (name, len(value), condition + expiry, value)
        if name is not key:
            request += _companion(name, key, expiry)
        self.changes += 1
        self._send(request)
        code = self._expect(b"HD", b"NS", b"EX", b"NF")[0]
        if name is not key:
            # The write stands even if memcached has no room for the companion.
            self._line()
        if code != b"HD":
            self.changes -= 1
            raise Overtaken("another client of memcached changed the key meanwhile")

    def delete(self, key: bytes) -> None:
        name = name_of(key)
        if name is not key:
            return self.remove([name])
        self.changes += 1
        self._send(b"md %b\r\n" % name)
        self._expect(b"HD", b"NF")

    def add(self, name: bytes, value: bytes, ttl_s: int) -> bytes | None:
        """Stores an item unless there is one. Returns the value, whose time to live starts anew."""
        self._send(_SET % (name, len(value), b" ME T%d" % ttl_s, value))
        self._line()
        self._send(b"mg %b v t c f T%d\r\n" % (name, ttl_s))
        return self._item(timeless=True).value

    # Each of the next four is one pipeline, for about READS_IN_FLIGHT items at most.

    def write_each(self, writes: Sequence[tuple[bytes, bytes, bytes]]) -> list[tuple[bytes, str]]:
        """Takes keys, values and options of `ms`. Returns the keys that it refused, and why."""
        requests = []
        for key, value, options in writes:
            name = name_of(key)
            requests.append((key, _SET % (name, len(value), options, value)))
            if name is not key:
                requests.append((key, _companion(name, key, options)))
        self.changes += 1
        self._send(b"".join([request for _, request in requests]))
        answers = [(key, self._expect(b"HD", b"NS", b"SERVER_ERROR")) for key, _ in requests]
        return [(key, _text(words)) for key, words in answers if words[0] != b"HD"]

    def remove(self, names: Sequence[bytes]) -> None:
        """Deletes items, and their companions."""
        if names:
            names = [*names, *(name + COMPANION for name in names if name.startswith(HASHED))]
            self.changes += 1
            self._send(b"".join([b"md %b\r\n" % name for name in names]))
            for _ in names:
                self._expect(b"HD", b"NF")

    def sizes(self, names: Sequence[bytes]) -> list[int | None]:
        self._send(b"".join([b"mg %b s u\r\n" % name for name in names]))
        answers = [self._expect(b"HD", b"EN") for _ in names]
        return [int(words[1][1:]) if words[0] == b"HD" else None for words in answers]

    def values(self, names: Sequence[bytes]) -> list[bytes | None]:
        """As memcached has them, even if the flags say that their time has passed."""
        self._send(b"".join([b"mg %b v t c f\r\n" % name for name in names]))
        return [self._item(timeless=True).value for _ in names]

    def stats(self) -> dict[bytes, bytes]:
        self._send(b"stats\r\n")
        return self._table()

    def reclaim(self) -> None:
        """Has memcached drop its expired items soon, unless it is busy or does not allow it."""
        self._send(b"lru_crawler crawl all\r\n")
        self._line()

    def stream(self, request: bytes, timeout_s: float) -> Iterator[bytes]:
        """Whatever comes after the request, as it comes. The connection keeps the timeout."""
        assert self._open
        sock = self._open[0]
        sock.settimeout(timeout_s)
        sock.sendall(request)
        return iter(lambda: sock.recv(1 << 20), b"")

    def flush(self) -> None:
        self.changes += 1
        self._send(b"flush_all\r\n")
        if (words := self._line()) != [b"OK"]:
            raise Rejected(b"memcached refuses to be flushed: " + b" ".join(words[1:]))

    def _table(self) -> dict[bytes, bytes]:
        return {words[1]: words[-1] for words in iter(self._line, [b"END"])}

    def _item(self, timeless: bool = False) -> Item:
        words = self._expect(b"VA", b"EN")
        if words[0] == b"EN":
            return Item(None)
        assert self._open
        size = int(words[1])
        value = self._open[1].read(size + 2)[:-2]
        if len(value) != size:
            raise ConnectionError("it closed the connection")
        fields = {word[:1]: int(word[1:]) for word in words[2:] if word[:1] in b"ftc"}
        cas, now = fields[b"c"], now_ms()
        if fields[b"t"] < 0 or timeless:
            return Item(value, None, True, cas, fields[b"f"])
        rough_ms = now + (fields[b"t"] - CLOCK_SLACK_S) * 1000
        off_ms = (fields[b"f"] - rough_ms + _FLAG_VALUES // 2) % _FLAG_VALUES - _FLAG_VALUES // 2
        if abs(off_ms) > 2 * CLOCK_SLACK_S * 1000:
            return Item(value, now + fields[b"t"] * 1000, False, cas, fields[b"f"])
        expires_ms = rough_ms + off_ms
        return Item(value, expires_ms, cas=cas) if now <= expires_ms else Item(None, cas=cas)

    def _send(self, request: bytes) -> None:
        assert self._open
        self._open[0].sendall(request)

    def _line(self) -> list[bytes]:
        assert self._open
        line = self._open[1].readline(MAX_LINE_BYTES)
        if not line.endswith(b"\n"):
            raise ConnectionError("it closed the connection")
        return line.split() or [b""]

    def _expect(self, *codes: bytes) -> list[bytes]:
        words = self._line()
        if words[0] not in codes:
            hint = ". Version 1.6.10 or later is needed" if words == [b"ERROR"] else ""
            raise LinkError(f"it answered {_text(words)!r}{hint}")
        return words

    def _await_fence(self) -> None:
        """memcached closes its end once it has run all that was sent, so nothing comes late."""
        if not self._fenced:
            return
        sock, give_up_at = self._fenced
        sock.settimeout(CONNECT_TIMEOUT_S)
        try:
            while sock.recv(1 << 16):
                pass
        except TimeoutError:
            if time.monotonic() < give_up_at:
                raise LinkError("it has yet to finish with the last connection") from None
            log.warning("memcached never closed the last connection; a write may be applied late")
        except OSError:
            pass
        sock.close()
        self._fenced = None

    def _dial(self) -> socket.socket:
        options = self._options
        if options.socket:
            sock = socket.socket(socket.AF_UNIX)
        else:
            sock = socket.create_connection((options.host, options.port), CONNECT_TIMEOUT_S)
        try:
            sock.settimeout(REPLY_TIMEOUT_S)
            if options.socket:
                sock.connect(options.socket)
            else:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return self._tls.wrap_socket(sock, server_hostname=options.host) if self._tls else sock
        except OSError:
            sock.close()
            raise


def _companion(name: bytes, key: bytes, options: bytes) -> bytes:
    """It is sent after its item, so that it expires no sooner."""
    return _SET % (name + COMPANION, len(key), options, key)


def _text(words: Sequence[bytes]) -> str:
    return b" ".join(words).decode(errors="replace")


def _has_ended(sock: socket.socket) -> bool:
    """Between batches, the only thing that there can be to read is the end."""
    sock.setblocking(False)
    try:
        sock.recv(1)
    except (BlockingIOError, ssl.SSLWantReadError):
        return False
    except OSError:
        pass
    finally:
        sock.settimeout(REPLY_TIMEOUT_S)
    return True


def _tls_context(options: fabric.Store) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=options.ca_file)
        if options.cert_file:
            context.load_cert_chain(options.cert_file, options.key_file)
    except OSError as error:
        raise ConfigError(
            f"cannot use the store's ca_file, cert_file or key_file: {error}"
        ) from None
    return context

"""A connection to somebody's Redis, which waits out passing trouble and keeps within its limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from time import monotonic, sleep
from typing import Any

import redis
from redis import exceptions

from distcache_cli.migration.address import Address
from distcache_core.errors import Error

PATIENCE_S = 30.0
MAX_PIPELINE = 2048
MAX_PAUSE_S = 1.0
DROPS_TO_BELIEVE = 2
MAX_REBUFFS = 5
"""Connections closed in a row, with no reason given, by a server that has never answered."""
_PASSING = (exceptions.TryAgainError, exceptions.ClusterDownError)

Command = tuple[Any, ...]


class SourceError(Error):
    """A server cannot be read."""


class Refusal(Error):
    """A server's error reply to one command. It is returned, not raised."""


class Elsewhere(Refusal):
    """The key is no longer on this node, whose slot is being moved."""


class TooLarge(Refusal):
    """The server closes the connection rather than send the reply."""


class Link:
    def __init__(self, address: Address, patience_s: float = PATIENCE_S) -> None:
        self.address = address
        self.connection = address.connection()
        self.asking = False
        """Whether each command follows ASKING, without which a node hides a slot that it takes."""
        self.has_whole_cluster = False
        """Whether a key that moves to another node will be read there."""
        self.outages = 0
        """How many times the server was found down or loading, as it is when it restarts."""
        self._patience_s = patience_s
        self._width = MAX_PIPELINE
        self._has_answered = False

    def close(self) -> None:
        self.connection.disconnect()

    def call(self, *command: Any) -> Any:
        return self.ask([command])[0]

    def info(self, section: str) -> dict[str, str] | None:
        """None if INFO is refused."""
        if not isinstance(reply := self.call("INFO", section), bytes):
            return None
        lines = reply.decode(errors="replace").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def ask(self, commands: Sequence[Command]) -> list[Any]:
        """A reply or a Refusal for each. They must be reads, since any may be sent again.

        A server enforces its output limit by closing the connection. So fewer commands are then
        sent at once, down to the one whose reply is too large.
        """
        replies: list[Any] = []
        deadline, pause_s, drops, rebuffs = None, 0.02, 0, 0
        while len(replies) < len(commands):
            batch = commands[len(replies) : len(replies) + self._width]
            is_connected = False
            try:
                self.connection.connect()
                if deadline is not None or drops:
                    # A server that is full takes the connection, and closes it at the first word.
                    self._exchange([("PING",)])
                is_connected = True
                replies += self._exchange(batch)
                self._has_answered, deadline, drops = True, None, 0
                self._width = min(self._width + 1 + self._width // 16, MAX_PIPELINE)
                continue
            except (redis.RedisError, OSError, ValueError) as error:
                self.close()
                trouble = error
            self.outages += _is_outage(trouble)
            if self._needs_no_password(trouble):
                continue
            if is_connected and _is_drop(trouble):
                drops += 1
                if len(batch) > 1:
                    self._width, drops = len(batch) // 2, 1
                    continue
                if drops <= DROPS_TO_BELIEVE:
                    continue
                if self._has_answered:
                    replies.append(TooLarge("the reply is over the source's output-buffer limit"))
                    drops = 0
                    continue
            deadline = deadline or monotonic() + self._patience_s
            rebuffs = rebuffs + 1 if _is_drop(trouble) and not self._has_answered else 0
            if rebuffs > MAX_REBUFFS or not self._may_pass(trouble):
                raise SourceError(self._explained(trouble))
            if monotonic() >= deadline:
                raise SourceError(f"{self._explained(trouble)}, still after {self._patience_s:g} s")
            sleep(pause_s)
            pause_s = min(2 * pause_s, MAX_PAUSE_S)
        return replies

    def _exchange(self, commands: Sequence[Command]) -> list[Any]:
        sent = [c for each in commands for c in (("ASKING",), each)] if self.asking else commands
        self.connection.send_packed_command(self.connection.pack_commands(sent))
        replies = []
        for _ in sent:
            try:
                replies.append(self.connection.read_response())
            except redis.ResponseError as error:
                if _is_busy(error):
                    raise
                replies.append(self._refusal(error))
        return replies[1::2] if self.asking else replies

    def _refusal(self, error: redis.ResponseError) -> Refusal:
        if isinstance(error, exceptions.MovedError):
            return Refusal(
                f"it lies on a node that does not own its slot; {error.host}:{error.port} does"
            )
        if isinstance(error, exceptions.AskError):
            kind = Elsewhere if self.has_whole_cluster else Refusal
            return kind(f"it has just moved to {error.host}:{error.port}")
        return Refusal(self._scrubbed(error))

    def _needs_no_password(self, error: Exception) -> bool:
        """One password is given for all, and a Sentinel often has none."""
        options = self.address.options
        if not options["password"] or "without any password configured" not in str(error):
            return False
        self.connection = replace(self.address, options={**options, "password": None}).connection()
        return True

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, exceptions.AuthenticationError):
            return False
        is_full = "max number of clients" in str(error)
        if is_full or _is_busy(error) or isinstance(error, exceptions.BusyLoadingError):
            return True
        # A full server may also reset the connection before its reason is read.
        was_reached = self._has_answered or (_is_drop(error) and self.address.scheme != "rediss")
        return was_reached and isinstance(error, redis.ConnectionError | redis.TimeoutError)

    def _explained(self, error: Exception) -> str:
        text = self._scrubbed(error)
        if isinstance(error, exceptions.AuthenticationError):
            if not self.address.options["password"]:
                return "it needs a password. Give --password-file"
            return f"it refuses the user or the password ({text})"
        if isinstance(error, exceptions.InvalidResponse):
            return "what it answers is not Redis's protocol"
        if isinstance(error, exceptions.MasterDownError):
            return "it is a replica that has lost its primary"
        if "CERTIFICATE_VERIFY_FAILED" in text:
            return f"{text}. Name its authority with ?ssl_ca_certs=FILE"
        if not self._has_answered and (_is_drop(error) or isinstance(error, redis.TimeoutError)):
            if self.address.scheme == "redis":
                return f"{text} (for TLS, use rediss://; for a proxy, name the servers behind it)"
            if self.address.scheme == "rediss":
                return f"{text} (it may have no TLS, or want ?ssl_certfile= and ssl_keyfile=)"
        return text

    def _scrubbed(self, error: Exception) -> str:
        """Redis repeats the arguments of a command that it does not know, even of AUTH."""
        text = str(error).partition(", with args beginning")[0].rstrip(". ")
        password = self.address.options["password"]
        return (text.replace(f"'{password}'", "...") if password else text)[:300]


def _is_busy(error: Exception) -> bool:
    return isinstance(error, _PASSING) or str(error).startswith("BUSY ")


def _is_outage(error: Exception) -> bool:
    return isinstance(error, exceptions.BusyLoadingError) or " connecting to " in str(error)


def _is_drop(error: Exception) -> bool:
    signs = ("closed by server", "reset by peer", "Broken pipe", "EOF occurred")
    return isinstance(error, redis.ConnectionError) and any(sign in str(error) for sign in signs)

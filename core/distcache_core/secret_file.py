"""Passwords, which are kept in files of their own."""

import codecs
import os
import select
from time import monotonic

from distcache_core.errors import ConfigError

MAX_SECRET_BYTES = 1 << 16
PATIENCE_S = 30.0
"""For a pipe, such as the shell's <(...)."""


def read_secret(path: str, what: str) -> str:
    """The file's text without its line ending. `what` names the secret in errors."""
    try:
        content = _content(path)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read {what}: {error.strerror}") from None
    if len(content) > MAX_SECRET_BYTES:
        raise ConfigError(f"{path} has over {MAX_SECRET_BYTES} bytes, so it is not {what}")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise ConfigError(f"{path}: {what} file is not UTF-8") from None
    if "\0" in text:
        raise ConfigError(
            f"{path}: {what} file has zero bytes, as UTF-16 with no byte-order mark does. "
            "Save it as UTF-8."
        )
    return text.replace("\r\n", "\n").rstrip("\r\n")


def _content(path: str) -> bytes:
    deadline, content = monotonic() + PATIENCE_S, b""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        poll = select.poll()
        poll.register(descriptor, select.POLLIN)
        while len(content) <= MAX_SECRET_BYTES:
            if not poll.poll(max(deadline - monotonic(), 0) * 1000):
                raise TimeoutError(0, f"it has not ended after {PATIENCE_S:g} s")
            if not (chunk := os.read(descriptor, MAX_SECRET_BYTES)):
                break
            content += chunk
        return content
    finally:
        os.close(descriptor)

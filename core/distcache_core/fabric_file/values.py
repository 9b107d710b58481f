"""From the text of one scalar to the value of one field."""

from __future__ import annotations

import re
from collections.abc import Callable
from ipaddress import IPv4Address, IPv4Network, ip_address
from urllib.parse import urlsplit

from distcache_core.errors import ConfigError
from distcache_core.fabric import Attachment
from distcache_core.fabric_file.mistakes import suggest

_LEADING_ZERO = re.compile(r"[+-]?0[0-9_]+")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class BadValue(ConfigError):
    """`reason` completes the sentence 'X is "text", which ...'."""

    def __init__(self, reason: str, suggestion: str) -> None:
        super().__init__(reason, suggestion)
        self.reason = reason
        self.suggestion = suggestion


def _refuse_octal(text: str) -> None:
    if _LEADING_ZERO.fullmatch(text):
        raise BadValue("some YAML readers take for octal", "Write it without the leading zero.")


def integer(least: int, most: int, why: str = "") -> Callable[[str], int]:
    def convert(text: str) -> int:
        _refuse_octal(text)
        if not re.fullmatch(r"[+-]?[0-9]{1,20}(_[0-9]{3}){0,6}|0x[0-9a-fA-F]{1,16}", text):
            raise BadValue("is not a whole number", f"Write digits alone, from {least} to {most}.")
        value = int(text, 16 if "x" in text else 10)
        if not least <= value <= most:
            raise BadValue("is out of range", f"Use {least} to {most}{why}.")
        return value

    return convert


def number(least: float, most: float, why: str = "") -> Callable[[str], float]:
    def convert(text: str) -> float:
        _refuse_octal(text)
        if not re.fullmatch(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?", text):
            raise BadValue("is not a number", "Write one like 1.5, with a point and no unit.")
        if not least <= float(text) <= most:
            raise BadValue("is out of range", f"Use {least:g} to {most:g}{why}.")
        return float(text)

    return convert


def boolean(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise BadValue("is neither true nor false", "Write true or false.")
    return _TRUTHS[text.lower()]


def choice(*choices: str) -> Callable[[str], str]:
    def convert(text: str) -> str:
        for known in choices:
            if text.lower() == known.lower():
                return known
        raise BadValue("is not known", suggest(text, choices))

    return convert


def _matching(pattern: str, reason: str, suggestion: str) -> Callable[[str], str]:
    compiled = re.compile(pattern, re.ASCII)

    def convert(text: str) -> str:
        if not compiled.fullmatch(text) or not text.isprintable():
            raise BadValue(reason, suggestion)
        return text

    return convert


name = _matching(
    r"[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?",
    "cannot name a file or a certificate",
    'Use up to 63 ASCII letters and digits, with "-", "_" or "." between them.',
)
port_name = _matching(
    r"\w[\w./:-]{0,62}", "is not a port's name", 'Use letters, digits and "/._:-", like 1/0.'
)
interface = _matching(
    r"\w[\w.-]{0,14}",
    "is not the name of a Linux interface",
    'Use up to 15 letters, digits, "-", "_" or ".".',
)
word = _matching(r"\S{1,255}", "is not one word", "Remove the spaces and special characters.")
path = _matching(r"/.*", "is not an absolute path", 'Begin it with "/".')
_host_name = _matching(
    r"\w[\w-]{0,62}(\.\w[\w-]{0,62}){0,15}\.?",
    "is not a host name or an IP address",
    "Give the host alone, with no port, user or prefix length.",
)


def socket_path(text: str) -> str:
    if len(path(text).encode()) > 107:
        raise BadValue("is too long for a Unix socket", "Use a path of up to 107 bytes.")
    return text


def key_seed(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{32}", text):
        raise BadValue("is not 32 hex digits", "For a new fabric: openssl rand -hex 16")
    return text.lower()


def _ipv4(text: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError:
        if "/" in text:
            raise BadValue("has a prefix length", "Give the address alone.") from None
        if re.fullmatch(r"[0-9.]+", text) and re.search(r"(^|\.)0[0-9]", text):
            raise BadValue(
                "some tools read as octal", "Write it without the leading zeros."
            ) from None
        raise BadValue("is not an IPv4 address", "Write one like 10.1.0.10.") from None


def address(text: str) -> str:
    parsed = _ipv4(text)
    if parsed.is_multicast or parsed.is_unspecified or parsed.is_reserved:
        raise BadValue("cannot be the address of a host", "Use a unicast address.")
    return text


def bind_address(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        raise BadValue("is not an IP address", "Write one like 127.0.0.1, or 0.0.0.0.") from None


def host(text: str) -> str:
    if re.fullmatch(r"[0-9.]+", text):
        return str(_ipv4(text))
    if "%" not in text:
        try:
            return str(ip_address(text))
        except ValueError:
            pass
    return _host_name(text)


def prefix(text: str) -> str:
    try:
        network = IPv4Network(text, strict=False)
    except ValueError:
        raise BadValue("is not an IPv4 prefix", "Write one like 10.8.0.0/16.") from None
    if str(network.network_address) != text.partition("/")[0]:
        raise BadValue("has bits set behind its length", f'Did you mean "{network}"?')
    return str(network)


def mac(text: str) -> str:
    pair, quad = "[0-9a-f]{2}", "[0-9a-f]{4}"
    if not re.fullmatch(rf"{pair}([:-]{pair}){{5}}|{quad}(\.?{quad}){{2}}", text.lower()):
        raise BadValue("is not a MAC address", "Write six pairs of hex digits: 02:00:0a:01:00:0a.")
    raw = bytes.fromhex(re.sub("[:.-]", "", text))
    if raw[0] & 1 or not any(raw):
        raise BadValue(
            "is a multicast or empty address", "Copy the interface's own from `ip link`."
        )
    return raw.hex(":")


def url(text: str) -> str:
    try:
        parts = urlsplit(word(text))
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or "@" in text:
        raise BadValue("is not a client URL", "Write one like https://etcd1:2379, with no user.")
    return text


def attachment(text: str) -> Attachment:
    switch, _, port = text.partition(":")
    if not switch or not port:
        raise BadValue("is not SWITCH:PORT", "Write a link like [leaf0:1/0, spine0:2/0].")
    return Attachment(switch, port)

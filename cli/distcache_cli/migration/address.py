"""Where a Redis is, and how to log in. No error here repeats what was typed: it may be secret."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn
from urllib.parse import urlsplit

import redis
from redis.connection import parse_url

from distcache_core.errors import ConfigError
from distcache_core.secret_file import read_secret

CONNECT_TIMEOUT_S = 10.0
REPLY_TIMEOUT_S = 30.0
MAX_TIMEOUT_S = 3600.0
_SCHEMES = ("redis", "rediss", "unix")
_OPTIONS = frozenset(
    [
        "connection_class",
        "host",
        "port",
        "path",
        "username",
        "password",
        "client_name",
        "socket_timeout",
        "socket_connect_timeout",
    ]
)
# An application's URL may have these. They shape its own replies, pool and retries, not ours.
_IGNORED = frozenset(
    [
        "decode_responses",
        "encoding",
        "encoding_errors",
        "charset",
        "errors",
        "protocol",
        "legacy_responses",
        "timeout",
        "max_connections",
        "health_check_interval",
        "retry_on_timeout",
        "retry_on_error",
        "socket_keepalive",
        "socket_read_size",
        "lib_name",
        "lib_version",
    ]
)
_ESCAPE = "Write # / ? & [ ] in a password as %23 %2F %3F %26 %5B %5D, or use --password-file"


@dataclass(frozen=True)
class Address:
    name: str
    """Without the password."""
    scheme: str
    options: dict[str, Any] = field(repr=False)
    """For redis-py's connection."""
    database: int | None = None
    """None if the user has not said which."""
    primary: str | None = None
    """Which of a Sentinel's primaries is meant."""

    @property
    def former_name(self) -> str:
        """What a journal of the first release calls it."""
        return self.name if self.scheme == "unix" else self.name.partition("?")[0]

    def connection(self) -> Any:
        options = dict(self.options)
        kind = options.pop("connection_class", redis.Connection)
        return kind(**options, db=self.database or 0, protocol=2)

    def of_database(self, number: int) -> Address:
        """For one that names none."""
        name = f"{self.name}{'&' if '?' in self.name else '?'}db={number}"
        return replace(self, name=name, database=number)

    def at(self, host: str, port: int) -> Address:
        """Another server of the same deployment, with the same login and TLS."""
        options, scheme = {**self.options, "host": host, "port": port}, self.scheme
        if scheme == "unix":
            del options["path"], options["connection_class"]
            scheme = "redis"
        name = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        name += f"/{self.database}" if self.database else ""
        return replace(self, name=name, scheme=scheme, options=options, primary=None)


def hide_stray_arguments(parser: argparse.ArgumentParser) -> None:
    """argparse repeats what it cannot place, which may be a URL with its password."""
    report = parser.error

    def error(message: str) -> NoReturn:
        cause, _, stray = message.partition(": ")
        if cause == "unrecognized arguments":
            options = (re.match(r"--[a-z-]+|-[a-z]$", word) for word in stray.split())
            shown = " ".join(option[0] if option else "..." for option in options)
            message = f"{cause}: {shown} (values are not shown, as one may be a password)"
        report(message)

    parser.error = error  # type: ignore[method-assign]


def parse_addresses(
    texts: Sequence[str], password_file: str | None, database: int | None
) -> list[Address]:
    """A URL's own password and database come before those given here."""
    password = read_secret(password_file, "the password") if password_file else None
    addresses = []
    for number, text in enumerate(texts, start=1):
        try:
            addresses.append(_parse(text.strip(), password, database))
        except ConfigError as error:
            raise ConfigError(
                f"source {number} is not HOST:PORT or a redis://, rediss:// or unix:// URL: {error}"
            ) from None
    return list({address.name: address for address in addresses}.values())


def _parse(text: str, password: str | None, database: int | None) -> Address:
    scheme, rest = text.split("://", 1) if "://" in text else ("redis", text)
    scheme = scheme.lower()
    if scheme not in _SCHEMES:
        raise ConfigError("it begins otherwise. A Sentinel or a cluster's node is redis:// too")
    login = re.split(r"[?&](?:ssl_)?(?:password|username)=", rest)[0].rpartition("@")[0]
    is_path = scheme == "unix" and login.startswith("/")
    if "#" in rest or (re.search(r"[/?\[\]]", login) and not is_path):
        raise ConfigError(f"it has a character that divides a URL. {_ESCAPE}")
    try:
        parts = urlsplit(url := f"{scheme}://{rest}")
        options = parse_url(url)  # type: ignore[no-untyped-call]
        options.get("host", "").encode("idna")
    except ValueError:
        raise ConfigError("its host, its port or the value of an option is malformed") from None
    if scheme == "unix" and "path" not in options:
        raise ConfigError("it needs a path, as in unix:///run/redis.sock")
    if scheme != "unix" and not (parts.hostname and re.fullmatch(r"/?[0-9]{0,9}/?", parts.path)):
        raise ConfigError("it needs a host, and a number for the database. A socket is unix://PATH")
    database, primary = options.pop("db", database), options.pop("primary", None)
    if database is not None and database < 0:
        raise ConfigError("its database is negative")
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    for option in options:
        if option not in _OPTIONS and not (scheme == "rediss" and option.startswith("ssl_")):
            if "password=" in parts.query or "@" in parts.query:
                raise ConfigError(f"it has an unknown option. {_ESCAPE}")
            hint = " with no TLS; use rediss://" if option.startswith("ssl") else ""
            raise ConfigError(f"there is no option {option[:40]!r}{hint}")
    options.setdefault("password", password)
    for option, default in (
        ("socket_timeout", REPLY_TIMEOUT_S),
        ("socket_connect_timeout", CONNECT_TIMEOUT_S),
    ):
        if not 0 < options.setdefault(option, default) <= MAX_TIMEOUT_S:
            raise ConfigError(f"its {option} must be over 0 and at most {MAX_TIMEOUT_S:g}")
    name = f"{scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    query = [f"primary={primary}"] if primary else []
    if database and (scheme == "unix" or parts.path.strip("/") != str(database)):
        query.append(f"db={database}")
    address = Address(
        name + "?" * bool(query) + "&".join(query), scheme, options, database, primary
    )
    try:
        address.connection()
    except (TypeError, ValueError, AttributeError, redis.RedisError):
        raise ConfigError("one of its options is unknown or has a wrong value") from None
    return address

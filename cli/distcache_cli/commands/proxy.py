"""`distcache proxy`"""

from __future__ import annotations

import argparse
import re

from distcache_cli.arguments import at_least
from distcache_core.errors import ConfigError
from distcache_core.fabric import MAX_PROXY_WORKERS, Endpoint, FrontCacheSettings
from distcache_core.secret_file import read_secret
from distcache_proxy.settings import Settings

DEFAULT_LISTEN = Endpoint("127.0.0.1", 6379)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for option, meaning in (
        ("--listen", f"accept plain TCP here; may be repeated (default: {DEFAULT_LISTEN})"),
        ("--tls-listen", "accept TLS here; may be repeated"),
    ):
        add(option, type=_endpoint, action="append", default=[], metavar="HOST:PORT", help=meaning)
    add("--socket", metavar="PATH", help="accept on this Unix socket")
    add(
        "--socket-mode",
        type=_mode,
        default=Settings.socket_mode,
        metavar="OCTAL",
        help="its permissions (default: 660)",
    )
    add("--cert-file", metavar="FILE", help="the certificate for TLS; SIGHUP reads it again")
    add("--key-file", metavar="FILE", help="its key, unless that is in the same file")
    add("--ca-file", metavar="FILE", help="demand a client certificate signed by this authority")
    add("--password-file", metavar="FILE", help="demand AUTH with the password in this file")
    add("--metrics", type=_endpoint, metavar="HOST:PORT", help="serve /metrics and /healthz here")
    add("--config", metavar="FILE", help="the client file (default: $DISTCACHE_CONFIG)")
    for option, least, default, unit, meaning in (
        ("--timeout", 0.01, Settings.timeout_s, "SECONDS", "how long a command waits for a shard"),
        ("--workers", 1, Settings.workers, "N", "how many processes serve, each on a core"),
        ("--max-connections", 1, Settings.max_connections, "N", "the most clients at once"),
        ("--max-buffer-mib", 1, Settings.max_buffer_bytes >> 20, "N", "what they may all buffer"),
    ):
        meaning += f" (default: {default:g})"
        add(option, type=at_least(least), default=default, metavar=unit, help=meaning)
    for option, least, unit, meaning in (
        ("--front-max-staleness", 0.001, "SECONDS", "keep a front cache of values up to this old"),
        ("--front-size", 1, "N", "the most keys in it"),
        ("--front-target-imbalance", 1.01, "RATIO", "or size it toward this busiest/idlest server"),
        ("--front-max-mib", 1, "N", f"what it may take (default: {FrontCacheSettings.max_mib})"),
    ):
        add(option, type=at_least(least), metavar=unit, help=meaning)
    add(
        "--split-transactions",
        action="store_true",
        help="run a MULTI that spans shards as one transaction on each, which is not atomic",
    )
    add("--log-level", default="info", choices=["debug", "info", "warning", "error"])


def run(args: argparse.Namespace) -> None:
    from distcache_core.daemon import configure_logging
    from distcache_proxy.server import serve

    if not args.tls_listen and (args.cert_file or args.key_file or args.ca_file):
        raise ConfigError("certificates are given, but nothing uses TLS. Add --tls-listen.")
    if args.workers > MAX_PROXY_WORKERS:
        raise ConfigError(f"--workers may be at most {MAX_PROXY_WORKERS}.")
    password = None
    if args.password_file is not None:
        password = read_secret(args.password_file, "the password").encode()
        if not password:
            raise ConfigError(f"{args.password_file}: the password is empty")
    default = [] if args.tls_listen or args.socket else [DEFAULT_LISTEN]
    configure_logging(args.log_level)
    serve(
        Settings(
            listen=tuple(args.listen or default),
            tls_listen=tuple(args.tls_listen),
            socket=args.socket,
            socket_mode=args.socket_mode,
            cert_file=args.cert_file,
            key_file=args.key_file,
            ca_file=args.ca_file,
            password=password,
            metrics=args.metrics,
            config=args.config,
            timeout_s=args.timeout,
            workers=args.workers,
            max_connections=args.max_connections,
            max_buffer_bytes=args.max_buffer_mib << 20,
            front_cache=_front_cache(args),
            split_transactions=args.split_transactions,
        )
    )


def _front_cache(args: argparse.Namespace) -> FrontCacheSettings | None:
    age_s, size, target = args.front_max_staleness, args.front_size, args.front_target_imbalance
    if not (age_s or size or target or args.front_max_mib):
        return None
    if not age_s or bool(size) == bool(target):
        raise ConfigError(
            "a front cache needs --front-max-staleness, and either --front-size or "
            "--front-target-imbalance."
        )
    return FrontCacheSettings(age_s, size, target, args.front_max_mib or FrontCacheSettings.max_mib)


def _endpoint(text: str) -> Endpoint:
    found = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", text)
    if not found or int(found[3]) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, such as {DEFAULT_LISTEN}")
    return Endpoint(found[1] or found[2], int(found[3]))


def _mode(text: str) -> int:
    if not re.fullmatch("0?[0-7]{3}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not three octal digits")
    return int(text, 8)

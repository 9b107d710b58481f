"""`distcache get`, `set` and `del`"""

from __future__ import annotations

import argparse
import os
import sys

import distcache
from distcache_cli.arguments import add_database_option
from distcache_cli.output import add_json_option, key_text, print_json
from distcache_core.client_config import ClientConfig


def configure(parser: argparse.ArgumentParser) -> None:
    command = parser.get_default("command")
    parser.add_argument(
        "keys", metavar="KEY", nargs="+" if command == "del" else 1, type=os.fsencode
    )
    if command == "set":
        parser.add_argument("value", metavar="VALUE", help="the value, or - for standard input")
        expiry = parser.add_mutually_exclusive_group()
        expiry.add_argument("--ex", type=int, metavar="SECONDS", help="expire after this long")
        expiry.add_argument("--px", type=int, metavar="MILLISECONDS", help="expire after this long")
    if command == "get":
        parser.add_argument("--raw", action="store_true", help="write only the value's exact bytes")
        parser.epilog = "Exits with status 1 if the key does not exist."
    parser.add_argument(
        "--config", metavar="FILE", help="the client file (default: $DISTCACHE_CONFIG)"
    )
    parser.add_argument("--timeout", type=float, default=5.0, metavar="SECONDS", help="default: 5")
    add_database_option(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    with distcache.Client(args.config, timeout=args.timeout, db=args.db) as client:
        if args.command == "get":
            return _get(client, args)
        if args.command == "set":
            client.set(args.keys[0], _value(args), ex=args.ex, px=args.px)
            result, text = {"key": args.keys[0], "stored": True}, "OK"
        else:
            deleted = client.delete(*args.keys)
            result, text = {"deleted": deleted}, str(deleted)
    if args.json:
        print_json(result)
    else:
        print(text)
    return 0


def _value(args: argparse.Namespace) -> bytes:
    if args.value != "-":
        return os.fsencode(args.value)
    limit = ClientConfig.load(args.config).max_value_bytes
    value = sys.stdin.buffer.read(limit + 1)
    if len(value) > limit:
        raise distcache.DataError(f"standard input is over this fabric's max_value_bytes, {limit}")
    return value


def _get(client: distcache.Client, args: argparse.Namespace) -> int:
    key = args.keys[0]
    value = client.get(key)
    if args.json:
        stats = client.stats()
        source = "spine" if stats["spine_hits"] else "leaf" if stats["leaf_hits"] else "server"
        print_json({"key": key, "value": value, "source": source})
    elif value is None:
        raise distcache.Error(f"the key {key_text(key)} does not exist")
    elif args.raw:
        sys.stdout.buffer.write(value)
    elif sys.stdout.isatty():
        print(key_text(value))
    else:
        sys.stdout.buffer.write(value + b"\n")
    return int(value is None)

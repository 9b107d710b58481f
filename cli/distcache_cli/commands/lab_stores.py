"""The verbs of `distcache lab` that make a store misbehave, and mend it."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from distcache_cli.arguments import at_least
from distcache_lab.network.lab import Lab
from distcache_lab.network.stores import REFUSALS

AddVerb = Callable[[str, Callable[[argparse.Namespace], None], str], argparse.ArgumentParser]


def add_verbs(add_verb: AddVerb) -> None:
    def verb(
        name: str, act: Callable[[Lab, argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        sub = add_verb(name, lambda args: act(Lab.find(args.name), args), summary)
        sub.add_argument("store", metavar="STORE", help="store0, store1, ...")
        return sub

    verb(
        "snapshot", lambda lab, args: lab.snapshot(args.store, args.label), "have a Redis save"
    ).add_argument("label", nargs="?", metavar="SNAPSHOT", help="keep a copy under this name")
    verb(
        "rollback",
        lambda lab, args: lab.roll_back(args.store, args.label),
        "kill a Redis, and start it from a snapshot",
    ).add_argument("label", nargs="?", metavar="SNAPSHOT", help="(default: the last it wrote)")
    verb(
        "fill",
        lambda lab, args: lab.fill(args.store, round(args.room_mib * 2**20)),
        "put a Redis at its maxmemory, with no eviction",
    ).add_argument(
        "--room-mib", type=at_least(0.0), default=0, metavar="N", help="room to leave (default: 0)"
    )
    slow = verb(
        "slow",
        lambda lab, args: lab.slow(args.store, args.pause, args.every),
        "stop a Redis for a while, once or again and again",
    )
    slow.add_argument("pause", type=at_least(0.0), metavar="SECONDS", help="how long a pause is")
    slow.add_argument(
        "--every", type=at_least(0.0), default=0, metavar="SECONDS", help="(default: only once)"
    )
    verb(
        "refuse", lambda lab, args: lab.refuse(args.store, args.code), "have a Redis refuse writes"
    ).add_argument("code", choices=REFUSALS, type=str.upper)
    verb(
        "demote",
        lambda lab, args: print(lab.demote(args.store, args.point)),
        "fail a Redis over to a new replica, and print the new primary's socket",
    ).add_argument("--point", action="store_true", help="point the store's name at it too")
    verb(
        "point",
        lambda lab, args: lab.point(args.store, args.target),
        "make a store's socket lead to another Redis",
    ).add_argument("target", metavar="REDIS", help="standby0 after a demotion, or another store")
    verb("mend", lambda lab, args: lab.mend(args.store), "end all of a store's faults")

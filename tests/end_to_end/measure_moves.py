"""Moves at full size, timed: `make move-figures`, or name some of list, tags and pauses.

Exits with 1 if a move fails or loses a key. The times are for the reader to judge.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from random import Random
from statistics import median
from time import monotonic, sleep

import distcache
from distcache_core.errors import Error
from distcache_core.fabric import Tuning
from distcache_lab.network.launch import start_lab
from end_to_end.pair import LAB, MOVING, STAYING, VISIT, Pair
from support.lab import store
from support.proxy import running_proxy

LIST_MIB = 300
MANY_KEYS = 1_000_000
MOVE_TIMEOUT_S = 1800
RATE = Tuning().move_keys_per_s
BASELINE_S = 30
WINDOW_S = 15


class Caller(threading.Thread):
    """Makes a call again and again, and notes when each began, its length and if it worked."""

    def __init__(self, call, pause_s):
        super().__init__()
        self.call, self.pause_s, self.calls, self.done = call, pause_s, [], threading.Event()

    def run(self):
        while not self.done.wait(self.pause_s):
            began = monotonic()
            try:
                worked = bool(self.call())
            except (distcache.Error, OSError):
                worked = False
            self.calls.append((began, monotonic() - began, worked))

    @property
    def failures(self):
        return sum(not worked for *_, worked in self.calls)

    def __str__(self):
        longest_s = max(length for _, length, _ in self.calls)
        usual_ms = 1000 * median(length for _, length, _ in self.calls)
        waits = f"median wait {usual_ms:.1f} ms, longest {longest_s:.2f} s"
        return f"{waits}; {self.failures} of {len(self.calls)} failed"


@contextmanager
def calling(call, pause_s=0.0):
    caller = Caller(call, pause_s)
    caller.start()
    try:
        yield caller
    finally:
        caller.done.set()
        caller.join()


@contextmanager
def stolen_time(when):
    """Rates from two spells are comparable only if a virtual machine's host left both alone."""

    def ticks():
        counts = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
        return counts[7], sum(counts)

    stolen, total = ticks()
    yield
    now_stolen, now_total = ticks()
    print(f"  {when}, the host took {(now_stolen - stolen) / (now_total - total):.0%} of the cores")


def timed_move(pair):
    began = monotonic()
    pair.finish(RATE, timeout=MOVE_TIMEOUT_S)
    return monotonic() - began


def large_list(pair):
    print(f"A list of {LIST_MIB} MiB moves while other keys are read")
    lab, source, target, random = pair.lab, pair.source, pair.target, Random(0)
    groups = {"moving": MOVING, "the source's": STAYING[source], "the target's": STAYING[target]}
    keys = {group: pair.names(b"small:%d", 2000, tokens) for group, tokens in groups.items()}
    (large,) = pair.names(b"large:%d", 1)
    with store(lab, source) as giver, store(lab, target) as taker:
        for group, names in keys.items():
            (taker if group == "the target's" else giver).mset(dict.fromkeys(names, 1))
        for _ in range(LIST_MIB):
            giver.rpush(large, *(random.randbytes(1024) for _ in range(1024)))
        for link in (giver, taker):
            link.slowlog_reset()
        before = giver.info("stats")["total_net_output_bytes"]
        with distcache.Client(timeout=30) as client:

            def reading(group):
                return calling(lambda: client.get(random.choice(keys[group])) == b"1", 0.005)

            with reading("moving") as a, reading("the source's") as b, reading("the target's") as c:
                print(f"  the move: {timed_move(pair):.1f} s")
        sent = giver.info("stats")["total_net_output_bytes"] - before
        print(f"  the source's store sent {sent / (LIST_MIB << 20):.2f} times the list")
        for role, link in (("source", giver), ("target", taker)):
            blocked_us = max((entry["duration"] for entry in link.slowlog_get(128)), default=0)
            print(f"  the {role}'s Redis blocked for at most {blocked_us / 1e6:.2f} s (SLOWLOG)")
        for group, caller in zip(groups, (a, b, c), strict=True):
            print(f"  {group} keys: {caller}")
        assert taker.llen(large) == LIST_MIB * 1024, "the list is not whole"
        assert not any(caller.failures for caller in (a, b, c)), "reads failed"


def hash_tags(pair):
    print(f"FCALL on per-user hash tags while {MANY_KEYS:,} keys move")
    users, random = pair.names(b"{user%d}", MANY_KEYS), Random(0)
    pair.load({user + b":visits": 1 for user in users})
    with running_proxy(pair.file.parent, lab=pair.lab) as proxy, proxy.connect() as wire:
        wire("FUNCTION", "LOAD", "REPLACE", VISIT)

        def visit():
            reply = wire("FCALL", "visit", 1, random.choice(users))
            return reply.startswith(b":") and int(reply[1:]) > 1

        with calling(visit) as before, stolen_time("before"):
            sleep(BASELINE_S)
        with calling(visit) as during, stolen_time("in the move"):
            took_s = timed_move(pair)
    usual, moving = len(before.calls) / BASELINE_S, len(during.calls) / took_s
    windows = Counter((began - during.calls[0][0]) // WINDOW_S for began, *_ in during.calls)
    rates = [f"{windows[window] / WINDOW_S:.0f}" for window in range(int(took_s // WINDOW_S))]
    print(f"  before: {usual:.0f} calls a second; {before}")
    print(f"  in the move of {took_s:.0f} s: {moving:.0f}, or {moving / usual:.0%}; {during}")
    print(f"  in each {WINDOW_S} s of it: {' '.join(rates)}")
    assert not during.failures, "calls failed"


def pauses(pair):
    print(f"The source's store, with {MANY_KEYS:,} keys that stay, pauses for 1.3 s every 10 s")
    pair.load(dict.fromkeys(pair.names(b"stays:%d", MANY_KEYS, STAYING[pair.source]), 1))
    values, paused = pair.load_moving(MANY_KEYS // 10), pair.source_store
    pair.lab.slow(paused, 1.3, 10)
    print(f"  the move of {len(values):,} keys: {timed_move(pair):.0f} s")
    with store(pair.lab, pair.source) as taker:
        assert taker.mget(list(values)) == list(values.values()), "keys are lost"


def measure(case):
    with (
        start_lab(**LAB, persistence="snapshots") as lab,
        tempfile.TemporaryDirectory() as folder,
    ):
        lab.enter("client0")
        pair = Pair(lab, Path(folder))
        pair.finish()
        case(pair)


def main():
    cases = {"list": large_list, "tags": hash_tags, "pauses": pauses}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="(default: all)")
    names = parser.parse_args().cases or list(cases)
    if unknown := set(names) - cases.keys():
        parser.error(f"there is no case {min(unknown)}, only {', '.join(cases)}")
    if len(names) > 1:
        # A process enters a lab for good, so each case has its own.
        command = [sys.executable, "-u", "-m", __spec__.name]
        return max(subprocess.run([*command, name]).returncode for name in names)
    try:
        measure(cases[names[0]])
    except (AssertionError, Error, subprocess.TimeoutExpired) as failure:
        sys.exit(f"  FAILED: {str(failure).strip().splitlines()[-1]}")
    return 0


if __name__ == "__main__":
    sys.exit(main())

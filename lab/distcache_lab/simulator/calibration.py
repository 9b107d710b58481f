"""Compares the simulator with a lab whose servers and switches are rate-limited.

The load stays the same while the limits move, so the machine has the same work at every step.
"""

from __future__ import annotations

import argparse
import select
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count, cycle
from random import Random

from distcache_core import wire
from distcache_core.errors import Error
from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_core.fabric_map import MAP_FORMAT
from distcache_core.keys import KeyHasher
from distcache_core.map_codec import decode_map
from distcache_core.state_file import StateFile
from distcache_lab.network.errors import LabError
from distcache_lab.network.lab import Lab
from distcache_lab.network.launch import start_lab
from distcache_lab.simulator.experiments import saturate
from distcache_lab.simulator.settings import Mechanism, Settings
from distcache_lab.simulator.workload import zipf_workload

TOLERANCE = 0.15
MOST_LOSS = 0.01
OBJECTS = 2000
REQUESTS_PER_S = 1200
WARMING_S = 15.0
PROBE_S = 3.0
HALVINGS = 6
_DRAIN_S = 0.3
_CATCH_UP_S = 0.03


@dataclass(frozen=True)
class Case:
    mechanism: Mechanism
    zipf: float
    switch_capacity: float
    """In servers."""


SPINES, RACKS, SERVERS, ENTRIES = 6, 4, 2, 10
CASES = (
    Case("nocache", 0.99, 2),
    Case("distcache", 0.99, 8),
    Case("distcache", 2.0, 2),
    Case("adaptive", 2.0, 2),
)


class Reader:
    """Sends reads at a steady rate from client0, each once. No key needs to exist."""

    def __init__(self, lab: Lab) -> None:
        self._socket = lab.open_socket("client0", "udp")
        self._socket.connect((lab.fabric.service_address, wire.UDP_PORT))
        self._id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of
        self._ids = count()

    def close(self) -> None:
        self._socket.close()

    def offer(self, keys: Iterator[bytes], per_s: float, seconds: float) -> tuple[float, float]:
        """The shares that were lost, and that a switch answered."""
        waiting: set[int] = set()
        total, sent, hits, due = int(per_s * seconds), 0, 0, time.monotonic()
        while sent < total or (waiting and time.monotonic() < due + _DRAIN_S):
            now = time.monotonic()
            # After a stall, a burst would be dropped for a fault of this machine's.
            due = max(due, now - _CATCH_UP_S) if sent < total else due
            while sent < total and due <= now:
                key, number = next(keys), next(self._ids)
                self._socket.send(wire.pack_request(wire.Op.GET, number, self._id_of(key), 0) + key)
                waiting.add(number)
                sent, due = sent + 1, due + 1 / per_s
            while select.select([self._socket], [], [], 0)[0]:
                reply = wire.unpack_query(self._socket.recv(2048))
                waiting.discard(reply.request_id)
                hits += reply.op == wire.Op.HIT
            time.sleep(0.005)
        return len(waiting) / total, hits / total


def extra_copies(lab: Lab) -> dict[str, tuple[str, ...]]:
    """Those in the map that the client leaf's agent has saved."""
    saved = StateFile(lab.directory.state("agent-edge0") / "map", "map", MAP_FORMAT).read()
    return decode_map(saved).extra_copies if saved else {}


def _operate(lab: Lab, *arguments: str) -> None:
    """Runs the operator's command on a node: the lab's addresses mean nothing outside it."""
    command = [sys.executable, "-m", "distcache_cli", *arguments]
    done = lab.run(command, capture_output=True, text=True)
    if done.returncode:
        raise LabError(done.stderr.strip())


def measure(lab: Lab, case: Case) -> tuple[float, float]:
    """The highest throughput, in servers, at which few reads are lost; and the share of hits."""
    tuning = replace(lab.fabric.tuning, adaptive_copies=case.mechanism == "adaptive")
    file = lab.directory.path / "calibration.yml"
    file.write_text(dump_fabric(replace(lab.fabric, tuning=tuning)))
    _operate(lab, "apply", "--yes", str(file))
    _operate(lab, "cache", "off")
    if case.mechanism != "nocache":
        _operate(lab, "cache", "on")
    weights = [rank**-case.zipf for rank in range(1, OBJECTS + 1)]
    keys = cycle(b"object:%d" % r for r in Random(0).choices(range(OBJECTS), weights, k=200_000))
    lab.set_rates()
    with closing(Reader(lab)) as reader:
        reader.offer(keys, REQUESTS_PER_S, WARMING_S)
        _, hit_share = reader.offer(keys, REQUESTS_PER_S, PROBE_S)
        low, high = 1.0, 32.0
        for _ in range(HALVINGS):
            middle = (low * high) ** 0.5
            server_rate = REQUESTS_PER_S / middle
            lab.set_rates(server_rate, server_rate * case.switch_capacity)
            reader.offer(keys, REQUESTS_PER_S, PROBE_S / 2)
            lost, _ = reader.offer(keys, REQUESTS_PER_S, PROBE_S)
            low, high = (middle, high) if lost <= MOST_LOSS else (low, middle)
    return (low * high) ** 0.5, hit_share


def predict(lab: Lab, case: Case, server_rate: float) -> tuple[float, float]:
    size = ENTRIES * (SPINES + RACKS)
    settings = Settings(case.mechanism, size, server_rate, server_rate * case.switch_capacity)
    result = saturate(lab.fabric, zipf_workload(lab.fabric, case.zipf, OBJECTS, OBJECTS), settings)
    return result.throughput, result.hit_share


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    worst = 0.0
    tuning = Tuning(cache_entries=ENTRIES, dead_after_s=10)
    try:
        with start_lab(SPINES, RACKS, SERVERS, tuning=tuning, controllers=1) as lab:
            for case in CASES:
                measured, hits = measure(lab, case)
                predicted, predicted_hits = predict(lab, case, REQUESTS_PER_S / measured)
                worst = max(worst, abs(predicted / measured - 1))
                print(
                    f"{case.mechanism} at Zipf {case.zipf}, a switch as fast as "
                    f"{case.switch_capacity} servers: {measured:.1f} on {lab.engine} "
                    f"and {predicted:.1f} simulated ({predicted / measured - 1:+.0%}); hits "
                    f"{hits:.0%} and {predicted_hits:.0%}; "
                    f"{len(extra_copies(lab))} keys spread.",
                    flush=True,
                )
    except Error as error:
        sys.exit(f"make calibrate: {error}")
    if worst > TOLERANCE:
        sys.exit(f"make calibrate: they differ by {worst:.0%}, which is over {TOLERANCE:.0%}.")


if __name__ == "__main__":
    main()

"""Extra copies on real daemons, with rate-limited switches."""

from contextlib import closing
from itertools import repeat

import pytest

from distcache_core.fabric import Tuning
from distcache_lab.network.errors import LabError
from distcache_lab.network.launch import start_lab
from distcache_lab.simulator.calibration import Reader, extra_copies
from support.lab import eventually, python, running_lab

SPINES, SWITCH_RATE, READS_PER_S = 4, 150, 450


def test_one_key_is_read_faster_than_two_switches_could_answer_and_no_copy_goes_stale():
    tuning = Tuning(lease_s=1.0, dead_after_s=10)
    size = {"spines": SPINES, "racks": 1, "servers": 1, "controllers": 1}
    with (
        running_lab(**size, tuning=tuning, server_rate=20, switch_rate=SWITCH_RATE) as lab,
        closing(Reader(lab)) as reader,
    ):

        def all_spines_answer():
            _, hit_share = reader.offer(repeat(b"hot"), READS_PER_S, 1.0)
            return hit_share > 0.98 and [*map(len, extra_copies(lab).values())] == [SPINES - 1]

        eventually(all_spines_answer)
        lab.set_rates()
        script = """
            import distcache
            with distcache.Client() as client:
                for value in (b"one", b"two"):
                    client.set("hot", value)
                    assert {client.get("hot") for _ in range(256)} == {value}
                while not client.stats()["switch_hits"]:
                    assert client.get("hot") == b"two"
        """
        python(lab, script)


def test_impossible_rate_is_refused_before_anything_starts():
    with pytest.raises(LabError, match="a server's rate is 1 to"):
        start_lab(server_rate=-5)

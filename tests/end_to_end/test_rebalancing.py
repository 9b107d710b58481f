"""Real shims decide on boundaries and spares, and the controller and the stores follow."""

import json

import pytest

import distcache as client_library
from distcache_core.fabric import Tuning
from support.lab import distcache, eventually, on_host, running_lab

VALUES = {b"key %d" % number: b"%d." % number * 100 for number in range(2000)}


@pytest.mark.parametrize("store", ["redis", "memcached"])
def test_spare_is_taken_under_load_and_given_back_with_no_key_lost(store):
    def spares_share():
        status = json.loads(distcache("status", "--json", lab=lab).stdout)
        return None if status["moves"] else status["servers"]["server1"]["token_share"]

    def read_all():
        assert client.mget(list(VALUES)) == list(VALUES.values())

    tuning = Tuning(lease_s=0.3, rebalance=True, rebalance_period_s=1.0, server_capacity=200)
    shape = {"spines": 0, "racks": 1, "servers": 2, "spares": 1, "controllers": 1}
    with (
        running_lab(**shape, store=store, tuning=tuning) as lab,
        on_host(lab),
        client_library.Client(lab.client_file, timeout=30) as client,
    ):
        pipeline = client.pipeline()
        for key, value in VALUES.items():
            pipeline.set(key, value)
        pipeline.execute()
        share = eventually(lambda: [read_all() for _ in range(3)] and spares_share())
        assert 0.3 < share < 0.7
        read_all()
        if store == "redis":
            eventually(lambda: spares_share() == 0)
            read_all()

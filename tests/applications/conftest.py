"""Each application runs twice on a lab's client: against the proxy, and against a plain Redis."""

from contextlib import ExitStack, closing

import pytest
import redis

from distcache_core.fabric import Tuning
from support.lab import eventually, on_host, running_lab
from support.proxy import running_proxy
from support.solo import RedisServer

OURS, PLAIN = "redis://127.0.0.1:6379", "redis://127.0.0.1:6380"


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("a"), ["--listen", "127.0.0.1:6379"]
    with (
        running_lab(spines=1, racks=1, servers=3, controllers=1, tuning=Tuning(lease_s=1)) as lab,
        running_proxy(folder, *options, "--split-transactions", lab=lab),
        ExitStack() as stack,
    ):
        with on_host(lab):
            stack.enter_context(RedisServer(folder, "--port", 6380))
        yield lab


class Both:
    def __init__(self, ours):
        self.ours = ours

    def agree(self, application):
        """Gives the application each URL, and returns what it has made of both."""
        result = application(PLAIN)
        assert application(OURS) == result
        return result

    def hits(self):
        return self.ours.info("all")["switch_hits"]

    def switches_answer(self, read, times=20):
        before = self.hits()
        for _ in range(times):
            read()
        return self.hits() - before >= times

    def heat(self, read):
        eventually(lambda: self.switches_answer(read))


@pytest.fixture
def both(module_lab):
    with (
        on_host(module_lab),
        closing(redis.from_url(OURS)) as ours,
        closing(redis.from_url(PLAIN)) as plain,
    ):
        assert ours.flushall() and plain.flushall()
        yield Both(ours)

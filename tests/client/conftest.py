import asyncio

import pytest

import distcache
from support.solo import running_solo


@pytest.fixture(scope="module")
def solo(tmp_path_factory):
    with running_solo(tmp_path_factory.mktemp("solo")) as running:
        yield running


class Blocking:
    """An AsyncClient that is called like a Client, so that one test serves both."""

    def __init__(self, *arguments, **options):
        self._client = distcache.AsyncClient(*arguments, **options)
        self._loop = asyncio.new_event_loop()
        self.stats = self._client.stats

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *a, **k: self._loop.run_until_complete(method(*a, **k))

    def close(self):
        self.aclose()
        self._loop.close()


@pytest.fixture(params=[distcache.Client, Blocking], ids=["sync", "asyncio"])
def connect(request):
    opened = []

    def make(*arguments, **options):
        opened.append(request.param(*arguments, **{"timeout": 30, **options}))
        return opened[-1]

    yield make
    for client in opened:
        client.close()


@pytest.fixture
def client(connect, solo):
    solo.redis.direct.flushall()
    return connect(solo.config)

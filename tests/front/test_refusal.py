"""A store that cannot give a value with its TTL."""

import pytest

import distcache
from distcache_core.fabric import Store
from stores.test_memcached import memcached
from support import lab, solo
from support.proxy import running_proxy

FRONT = ["--front-size", 8, "--front-max-staleness", 3600]


def test_memcached_is_refused_by_name(tmp_path, monkeypatch):
    with memcached() as (_, address):
        monkeypatch.setattr(solo, "Store", lambda **_: Store("memcached", address, 21211))
        with solo.running_solo(tmp_path) as fabric:
            front = distcache.FrontCache(size=1, max_staleness=3600)
            with distcache.Client(fabric.config, timeout=30, front_cache=front) as client:

                def is_refused(key):
                    try:
                        client.get(key)
                    except distcache.ConfigError as error:
                        return "memcached" in str(error)

                client.set("key", "value")
                lab.eventually(lambda: is_refused("key"))
                lab.eventually(lambda: is_refused("cold"))
                assert client.stats()["front_hits"] == 0
            options = "--config", fabric.config, "--socket", tmp_path / "s", *FRONT
            result = lab.distcache("proxy", *options)
    assert result.returncode and "memcached" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize("denied", ["multi", "pttl"])
def test_proxy_serves_on_when_redis_denies_what_a_fill_needs(tmp_path, denied):
    with solo.running_solo(tmp_path) as fabric:
        fabric.stop()
        fabric.redis.direct.execute_command("ACL", "SETUSER", "default", f"-{denied}")
        fabric.start()
        with (
            running_proxy(tmp_path, "--config", fabric.config, *FRONT) as proxy,
            proxy.connect() as wire,
        ):
            wire("SET", "key", "v")
            assert [wire("GET", "key") for _ in range(20)] == [b"$1\r\nv\r\n"] * 20
            assert wire.figure("front_hits") == 0

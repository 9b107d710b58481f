"""Real libraries, with their defaults, give the same results as on one Redis."""

import json
import os
import re
import shutil
import subprocess
from functools import partial
from urllib.request import ProxyHandler, build_opener

import pytest
import redis

from applications.conftest import OURS, PLAIN
from support.lab import eventually
from support.node import node_modules

BACKENDS = {
    "own": "django.core.cache.backends.redis.RedisCache",
    "django-redis": "django_redis.cache.RedisCache",
}
MANY = {f"item:{number}": {"number": number} for number in range(30)}
NODE_REDIS = "redis@5.8.2"


@pytest.fixture(scope="module")
def django_caches():
    """By the back end's name and the server's URL."""
    import django
    from django.conf import settings
    from django.core.cache import caches

    settings.configure(
        SECRET_KEY="for the tests",
        CACHES={
            name + url: {"BACKEND": backend, "LOCATION": f"{url}/1"}
            for name, backend in BACKENDS.items()
            for url in (OURS, PLAIN)
        },
    )
    django.setup()
    return caches


@pytest.mark.parametrize("backend", BACKENDS)
def test_django_cache(both, django_caches, backend):
    def application(url):
        cache = django_caches[backend + url]
        redis.from_url(url).set("of database 0", 1)
        seen = [cache.set("page", "x" * 300), cache.add("page", 1), cache.add("count", 1)]
        seen += [cache.incr("count", 5), cache.decr("count"), cache.touch("count", 500)]
        seen += [cache.set_many(MANY, 100), cache.get_many([*MANY, "none"]), cache.has_key("page")]
        seen += [cache.delete_many([*MANY][:9]), cache.get_or_set("item:0", "new")]
        seen += [cache.incr_version("page"), cache.get("page", version=2), cache.delete("count")]
        if backend == "django-redis":
            with cache.lock("lock", timeout=100):
                seen += [sorted(cache.keys("*")), cache.ttl("item:20") > 0]
            seen += [cache.delete_pattern("item:*"), cache.get_many(MANY)]
        return [*seen, cache.clear(), cache.get_many(MANY), redis.from_url(url).keys()]

    assert MANY in both.agree(application)
    cache = django_caches[backend + OURS]
    cache.set("page", "x" * 300)
    both.heat(lambda: cache.get("page"))
    cache.set_many({"page": "new", **MANY})
    assert cache.get("page") == "new"
    both.heat(lambda: cache.get("page"))
    cache.clear()
    assert cache.get("page") is None


@pytest.mark.parametrize("backend", BACKENDS)
def test_django_sessions(both, django_caches, backend):
    from django.contrib.sessions.backends.cache import SessionStore
    from django.test import override_settings

    def log_in():
        session = SessionStore()
        session.update({"user": 7, "hash": "f" * 64, "backend": "a.long.dotted.path" * 3})
        session.create()
        return session

    def application(url):
        with override_settings(SESSION_CACHE_ALIAS=backend + url):
            first = (session := log_in()).session_key
            seen = [SessionStore(first).load(), session.exists(first)]
            session.cycle_key()
            second = session.session_key
            seen += [SessionStore(first).load(), SessionStore(second).load()]
            session.flush()
            return [*seen, SessionStore(second).load()]

    assert [bool(each) for each in both.agree(application)] == [True, True, False, True, False]
    with override_settings(SESSION_CACHE_ALIAS=backend + OURS):
        key = (session := log_in()).session_key
        both.heat(lambda: SessionStore(key).load())
        session.flush()
        assert SessionStore(key).load() == {}


def test_flask_caching(both):
    from flask import Flask
    from flask_caching import Cache

    def site(url):
        app, calls = Flask(__name__), []
        cache = Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": url})

        @app.get("/")
        @cache.cached()
        def page():
            calls.append("page")
            return f"call {len(calls)} " * 30

        @cache.memoize()
        def double(number):
            calls.append(number)
            return 2 * number

        return app.test_client(), cache, double, calls

    def application(url):
        browser, cache, double, calls = site(url)
        seen = [browser.get("/").text, browser.get("/").text, double(1), double(1), double(2)]
        cache.delete_memoized(double)
        seen += [double(1), cache.set_many(MANY), cache.get_many(*MANY), cache.add("item:1", 1)]
        seen += [cache.delete_many(*[*MANY][:9]), cache.clear(), browser.get("/").text]
        return seen, calls

    assert both.agree(application)[1] == ["page", 1, 2, 1, "page"]
    both.heat(partial(site(OURS)[0].get, "/"))


@pytest.mark.parametrize("strategy", ["fixed-window", "moving-window", "sliding-window-counter"])
def test_limits(both, strategy):
    from limits import parse, storage, strategies

    def limiter_at(url):
        return strategies.STRATEGIES[strategy](storage.storage_from_string(url))

    def application(url):
        limiter, limit, seen = limiter_at(url), parse("3/day"), []
        for user in map(str, range(8)):
            seen += [limiter.hit(limit, user) for _ in range(5)]
            seen += [limiter.test(limit, user), limiter.get_window_stats(limit, user).remaining]
            limiter.clear(limit, user)
            seen += [limiter.hit(limit, user, cost=2), limiter.hit(limit, user, cost=2)]
        return seen

    assert both.agree(application)[:9] == [True] * 3 + [False] * 3 + [0, True, False]
    limiter, keys = limiter_at(OURS), [f"hot:{number}" for number in range(12)]
    for key in keys:
        both.ours.set(key, 1)
    for key in keys:
        both.heat(partial(both.ours.get, key))
    for key in keys * 3:
        limiter.hit(parse("10/second"), key)
        assert both.switches_answer(partial(both.ours.get, key), times=2)
    with pytest.raises(redis.ResponseError, match="calls KEYS, which would reach only one shard"):
        limiter.storage.reset()


@pytest.fixture(scope="session")
def node_redis():
    """Its scope puts it before `both`, as the lab reaches no registry."""
    return node_modules(NODE_REDIS)


def test_node_redis(both, module_lab, node_redis):
    source = """
        (async () => {
            const client = await require("redis").createClient({url: process.argv[1]}).connect();
            const keys = [..."abcdefgh"];
            const script = "return redis.call('incr', KEYS[1])";
            const seen = [
                await client.mSet(keys.flatMap((key) => [key, "1"])),
                await keys.reduce((multi, key) => multi.incr(key), client.multi()).exec(),
                await client.eval(script, {keys: ["a"]}),
                await client.hSet("user", {name: "ann", age: 7}),
                await Promise.all([client.hGetAll("user"), client.mGet(keys), client.dbSize()]),
            ];
            for await (const page of client.scanIterator()) keys.push(...page);
            const hits = async () => Number(/switch_hits:(\\d+)/.exec(await client.info())?.[1]);
            for (const before = await hits(); (await hits()) < before + 20; ) {
                await client.hGetAll("user");
            }
            console.log(JSON.stringify([seen, keys.sort()]));
            await client.close();
        })();
    """
    environment = os.environ | {"NODE_PATH": str(node_redis)}

    def application(url):
        options = {"env": environment, "capture_output": True, "text": True, "timeout": 60}
        result = module_lab.run(["node", "-e", source, f"{url}/2"], **options)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    assert both.agree(application)[0][1:3] == [[2] * 8, 3]


def test_prometheus_exporter(both):
    if not (program := shutil.which("prometheus-redis-exporter")):
        pytest.skip("prometheus-redis-exporter is not installed")

    def scrape():
        try:
            with build_opener(ProxyHandler({})).open("http://127.0.0.1:9121/metrics") as page:
                return dict(re.findall(r"^(redis_\S+) (\S+)$", page.read().decode(), re.MULTILINE))
        except OSError:
            return None

    def application(url):
        redis.from_url(url).mset(dict.fromkeys(MANY, 1))
        redis.from_url(f"{url}/3").set("brief", 1, ex=1000)
        command = [program, "-redis.addr", url, "-web.listen-address", "127.0.0.1:9121"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as exporter:
            try:
                metrics = eventually(scrape)
            finally:
                exporter.kill()
        for name in ("memory_used_bytes", "commands_processed_total", "connected_clients"):
            assert float(metrics[f"redis_{name}"]) > 0
        return {n: value for n, value in metrics.items() if n.startswith("redis_db_k")} | {
            "up": metrics["redis_up"]
        }

    metrics = both.agree(application)
    assert [
        metrics[n] for n in ("up", 'redis_db_keys{db="db0"}', 'redis_db_keys_expiring{db="db3"}')
    ] == ["1", "30", "1"]

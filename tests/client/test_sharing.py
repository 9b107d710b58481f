"""One client in many threads, tasks, event loops and processes."""

import asyncio
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import distcache


def test_threads_get_their_own_answers(solo):
    def work(number):
        for turn in range(100):
            value = b"%d/%d" % (number, turn) * (1 if turn % 10 else 500)
            client.set(number, value)
            assert client.get(number) == value

    with distcache.Client(solo.config, timeout=30) as client, ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert client.stats()["server_replies"] == 1600


def test_tasks_get_their_own_answers_in_one_loop_after_another(solo):
    client = distcache.AsyncClient(solo.config, timeout=60)

    async def work(number):
        await client.set(number, number)
        return await client.get(number)

    async def many():
        return await asyncio.gather(*map(work, range(1500)))

    for _ in range(2):
        assert asyncio.run(many()) == [b"%d" % number for number in range(1500)]


def test_cancelled_call_leaves_the_client_usable(solo):
    async def run():
        async with distcache.AsyncClient(solo.config, timeout=30) as client:
            await client.set("large", bytes(4 << 20))
            await client.set("other", b"x" * 5000)
            for turns in range(0, 40, 3):
                task = asyncio.create_task(client.get("large"))
                await asyncio.sleep(turns / 5000)
                task.cancel()
                assert await client.get("other") == b"x" * 5000

    asyncio.run(run())


def test_forked_children_share_nothing_with_their_parent(solo):
    script = """
        import asyncio, os, sys, distcache

        client = distcache.Client(sys.argv[1], timeout=30)
        async_client = distcache.AsyncClient(sys.argv[1], timeout=30)

        def work(name):
            for turn in range(100):
                value = f"{name}/{turn}".encode() * (1 if turn % 5 else 500)
                client.set("shared", value)
                client.set(name, value)
                assert client.get(name) == asyncio.run(async_client.get(name)) == value

        work("before")
        children = []
        for number in range(3):
            if not (pid := os.fork()):
                work(f"child{number}")
                os._exit(0)
            children.append(pid)
        work("parent")
        assert [os.waitpid(pid, 0)[1] for pid in children] == [0, 0, 0]
    """
    before = solo.shim.status().events["writes"]
    subprocess.run([sys.executable, "-c", textwrap.dedent(script), solo.config], check=True)
    # Children that repeated their parent's request ids would have writes taken for repeats.
    assert solo.shim.status().events["writes"] - before == 5 * 200

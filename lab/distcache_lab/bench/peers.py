"""The other processes of a benchmark: the proxies, redis-benchmark and the minimal responder."""

from __future__ import annotations

import csv
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import redis
import yaml

from distcache_core import wire
from distcache_core.client_config import ClientConfig
from distcache_lab.bench.results import BenchError, Turn
from distcache_lab.bench.shards import SHARD_PORT, shards
from distcache_lab.network import linux
from distcache_lab.network.lab import Lab, PlainHost
from distcache_lab.network.tools import tool
from distcache_softswitch import toolchain

LOOPBACK = "127.0.0.1"
OUR_PROXY_PORT, TWEMPROXY_PORT = 6380, 6381
START_TIMEOUT_S = 60.0
STOP_TIMEOUT_S = 2.0
RUN_TIMEOUT_S = 120.0


def installed(name: str, package: str) -> str:
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return found
    raise BenchError(f"the benchmark needs {name}. Install it with: apt-get install {package}")


@contextmanager
def _listening(command: Sequence[str], port: int, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            deadline = time.monotonic() + START_TIMEOUT_S
            while not _accepts(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise BenchError(f"{command[0]} did not start: {log.read_text()[-500:]}")
                time.sleep(0.05)
            yield process
        finally:
            # Asked first, so that a proxy with workers takes them along.
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_TIMEOUT_S)
            process.kill()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@contextmanager
def our_proxy(folder: Path, workers: int = 1) -> Iterator[subprocess.Popen[bytes]]:
    listen = f"{LOOPBACK}:{OUR_PROXY_PORT}"
    command = [sys.executable, "-m", "distcache_cli", "proxy", "--listen", listen]
    command += ["--workers", str(workers)] if workers > 1 else []
    with _listening(command, OUR_PROXY_PORT, folder / "proxy.log") as process:
        yield process


@contextmanager
def twemproxy(lab: Lab, folder: Path) -> Iterator[redis.Redis]:
    """On the client's host like our proxy, with shards on the same servers. Yields a client."""
    pool = {
        "listen": f"{LOOPBACK}:{TWEMPROXY_PORT}",
        "redis": True,
        "hash": "murmur",
        "distribution": "ketama",
        "servers": [f"{server.address}:{SHARD_PORT}:1" for server in lab.fabric.servers.values()],
    }
    (folder / "twemproxy.yml").write_text(yaml.safe_dump({"shards": pool}))
    command = [installed("nutcracker", "nutcracker"), "-c", str(folder / "twemproxy.yml")]
    command += ["--stats-addr", LOOPBACK]
    with shards(lab, folder), _listening(command, TWEMPROXY_PORT, folder / "twemproxy.log"):
        # It hangs up on the CLIENT SETINFO with which redis-py would introduce itself.
        yield redis.Redis(LOOPBACK, TWEMPROXY_PORT, protocol=2, lib_name=None, lib_version=None)


def redis_benchmark(
    host: str, port: int, keys: int, *flags: str, command: Sequence[str] = ("-t", "get")
) -> Callable[[float], Turn]:
    """By default, GETs of the keys that `numbered_key` names. Each run is sized by the last."""
    program = [installed("redis-benchmark", "redis-tools"), "-h", host, "-p", str(port), "--csv"]
    program += ["-r", str(keys), *flags]
    per_second = 20_000.0

    def run(seconds: float) -> Turn:
        nonlocal per_second
        requests = max(int(per_second * seconds), 2000)
        done = subprocess.run(
            [*program, "-n", str(requests), *command],
            capture_output=True,
            text=True,
            timeout=RUN_TIMEOUT_S,
        )
        rows = list(csv.DictReader(done.stdout.splitlines()))
        if done.returncode or not rows:
            raise BenchError(f"redis-benchmark failed: {done.stderr.strip()[-300:]}")
        per_second = float(rows[0]["rps"])
        p50_us, p99_us = (1000 * float(rows[0][f"p{p}_latency_ms"]) for p in (50, 99))
        return Turn(requests, requests / per_second, p50_us, p99_us)

    return run


def minimal_responder(lab: Lab, folder: Path) -> Path:
    """Puts responder.c one veth away, and returns a client file that points at it."""
    host: PlainHost = lab.add_plain_host()
    defines = {"UDP_PORT": wire.UDP_PORT, "OP_HIT": wire.Op.HIT, "LAYER": wire.Layer.LEAF}
    built = toolchain.run(
        [
            *toolchain.compiler("xdp"),
            *(f"-D{name}={int(value)}" for name, value in defines.items()),
            *(str(Path(__file__).with_name("responder.c")), "-o", str(folder / "responder.o")),
        ]
    )
    # A veth takes frames from its peer's XDP only while it polls, which GRO makes it do.
    linux.set_offload(f"to-{host.name}", linux.ETHTOOL_SGRO, True)
    attach = [
        "link",
        "set",
        "to-client0",
        "xdpdrv",
        "obj",
        str(folder / "responder.o"),
        "sec",
        "xdp",
    ]
    attached = lab.run([tool("ip"), *attach], host.name, capture_output=True, text=True)
    if built.returncode or attached.returncode:
        raise BenchError(f"the responder does not load: {built.stderr}{attached.stderr}"[-600:])
    replace(ClientConfig.load(), service_address=host.address).write(folder / "responder.json")
    return folder / "responder.json"

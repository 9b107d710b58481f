"""One real shim and one real Redis on loopback, with no switch: a client can use it as a fabric."""

import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest
import redis

from distcache_controller.remap import first_map
from distcache_core.client_config import ClientConfig
from distcache_core.fabric import Store, Tuning
from distcache_lab.network.topology import lab_fabric
from distcache_shim.shell.server import ShimServer
from support.lab import eventually

_numbers = count(1)


def loopback_address():
    """The shim's port is fixed, so each gets an address of its own."""
    return f"127.{os.getpid() >> 8 & 255}.{os.getpid() & 255}.{next(_numbers) % 250 + 2}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def solo_map(address="127.0.0.1", databases=1, **tuning):
    fabric = lab_fabric(spines=0, racks=1, servers=1, tuning=Tuning(**tuning))
    servers = {"server0": replace(fabric.servers["server0"], address=address)}
    return first_map(replace(fabric, servers=servers, service_address=address, databases=databases))


def valkey_program():
    """The one that `make setup` installs where there is micromamba, or else one on the PATH."""
    installed = Path(__file__).parents[2] / "build/valkey/bin"
    program = shutil.which("valkey-server", path=installed) or shutil.which("valkey-server")
    version = program and subprocess.check_output([program, "--version"], text=True)
    if not version or int(version.partition("v=")[2].partition(".")[0]) < 9:
        pytest.skip("it needs valkey-server 9; `make setup` installs one if there is micromamba")
    return program


class RedisServer:
    def __init__(self, folder, *options, program=None):
        self.socket = str(folder / "redis.sock")
        self._command = [
            program or "redis-server",
            *("--port", "0", "--bind", "127.0.0.1", "--unixsocket", self.socket),
            *("--dir", str(folder), "--save", "", "--appendonly", "yes", "--appendfsync", "no"),
            *map(str, options),
        ]
        self.direct = redis.Redis(unix_socket_path=self.socket)

    def __enter__(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        eventually(self._answers)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.direct.close()

    def restart(self):
        """It is killed, and comes back with what it has on disk."""
        self.__exit__()
        self.__enter__()

    def _answers(self):
        try:
            return redis.Redis(unix_socket_path=self.socket, retry=None).ping()
        except redis.AuthenticationError:
            return True
        except redis.ResponseError:
            return True
        except redis.ConnectionError:
            return False


class Solo:
    def __init__(self, folder, redis_server, **tuning):
        self.redis = redis_server
        self.address = loopback_address()
        self.map = solo_map(self.address, **{"lease_s": 0.05, **tuning})
        self.config = folder / "client.json"
        ClientConfig.for_fabric(self.map.fabric).write(self.config)

    def start(self):
        self.shim = ShimServer("server0", self.address, Store(socket=self.redis.socket))
        self.shim.is_current = lambda version: True
        self.shim.use_map(self.map)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._turn)
        self._thread.start()
        eventually(lambda: self.shim.status().healthy)

    def stop(self):
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            self.shim.close()

    def _turn(self):
        while not self._stop.is_set():
            self.shim.turn()


@contextmanager
def running_solo(folder, **tuning):
    with RedisServer(folder) as redis_server:
        solo = Solo(folder, redis_server, **tuning)
        solo.start()
        try:
            yield solo
        finally:
            solo.stop()

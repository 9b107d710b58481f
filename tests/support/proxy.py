"""A real proxy process, and a Redis client that shows replies as the bytes that they are."""

import socket
import subprocess
from contextlib import contextmanager
from itertools import count

from distcache_controller.remap import first_map
from distcache_core.keys import KeyHasher
from support.lab import DISTCACHE, eventually

_numbers = count()


def as_bytes(argument):
    return argument if isinstance(argument, bytes) else str(argument).encode()


def packed(*arguments):
    parts = [b"$%d\r\n%b\r\n" % (len(each), each) for each in map(as_bytes, arguments)]
    return b"*%d\r\n%b" % (len(parts), b"".join(parts))


class Wire:
    def __init__(self, path):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(60)
        try:
            self.sock.connect(str(path))
        except OSError:
            self.sock.close()
            raise
        self._reader = self.sock.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self.sock.close()

    def __call__(self, *arguments):
        return self.pipeline([arguments])[0]

    def pipeline(self, commands):
        self.sock.sendall(b"".join(packed(*command) for command in commands))
        return [self.read() for _ in commands]

    def read(self):
        """One reply, or nothing at the end of the connection."""
        line = self._reader.readline()
        kind = line[:1]
        if kind in (b"$", b"=") and int(line[1:]) >= 0:
            return line + self._reader.read(int(line[1:]) + 2)
        if kind in (b"*", b"~", b"%"):
            items = int(line[1:]) * (2 if kind == b"%" else 1)
            return line + b"".join([self.read() for _ in range(items)])
        return line

    def figure(self, name):
        return int(self("INFO").split(b"\n%b:" % name.encode())[1].split()[0])

    def heat(self, *keys):
        """Reads each key until a switch answers."""

        def is_hit(key):
            before = self.figure("switch_hits")
            for _ in range(6):
                self("GET", key)
            return self.figure("switch_hits") == before + 6

        eventually(lambda: all([is_hit(key) for key in keys]))  # noqa: C419


class Proxy:
    def __init__(self, process, path, log):
        self.process, self.path, self.log = process, path, log

    def connect(self):
        return Wire(self.path)

    def answers(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            with self.connect() as wire:
                return bool(wire("PING"))
        except OSError:
            return False

    def port(self, index=0):
        """Of the listeners that were given port 0."""
        lines = [line for line in self.log.read_text().splitlines() if "on 127.0.0.1:" in line]
        return int(lines[index].split("127.0.0.1:")[1].split()[0])


@contextmanager
def running_proxy(folder, *options, lab=None, **popen_options):
    """On a lab's client0, or else with a `--config` among the options."""
    name = f"proxy{next(_numbers)}"
    path, log = folder / f"{name}.sock", folder / f"{name}.log"
    command = [*DISTCACHE, "proxy", "--socket", str(path), "--timeout", "30", *map(str, options)]
    with log.open("w") as output:
        process = (lab.popen if lab else subprocess.Popen)(command, stderr=output, **popen_options)
    try:
        proxy = Proxy(process, path, log)
        eventually(proxy.answers)
        yield proxy
    finally:
        process.kill()
        process.wait()
    assert "Traceback" not in log.read_text(), log.read_text()


def keys_on(lab, server, prefix="key"):
    """Key names without end, all of one server."""
    id_of, layout = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of, first_map(lab.fabric)
    names = (f"{prefix}{number}".encode() for number in count())
    return (name for name in names if layout.server_of(id_of(name)) == server)

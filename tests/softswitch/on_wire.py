"""Scenarios with real veths. test_on_wire.py runs each in a network namespace of its own:

python on_wire.py SCENARIO ENGINE DIRECTORY
"""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from distcache_softswitch.device import open_device
from distcache_softswitch.errors import EngineError, InvalidArgumentError
from support import tna_relay as relay
from support.tna import build_text, source
from support.tna_relay import Order, arrived

PATIENCE_S = 30
ETH_P_ALL = 3
WORDS = 24

# Each packet adds one to every word, and checks what it and the control plane have written.
RACE = source(
    top="""
    header h_t { bit<112> ethernet; }
    header stamp_t { bit<32> generation; }
    control Word(out bit<32> seen) {
        Register<bit<32>, bit<1>>(1) word;
        apply { seen = word.read(0); word.write(0, seen + 1); }
    }
    struct pair_t { bit<32> left; bit<32> right; }""",
    headers="stamp_t stamp; h_t h;",
    locals=f"""
    {" ".join(f"Word() word{i};" for i in range(WORDS))}
    Counter<bit<64>, bit<2>>(4, CounterType_t.PACKETS) events;
    Register<pair_t, bit<1>>(1) pairs;
    action stamp(bit<32> generation, bit<1024> filler, bit<32> again) {{
        hdr.stamp = {{generation}};
        if (generation != again) {{ events.count(2); }}
    }}
    action lost() {{ events.count(3); }}
    table stamps {{
        key = {{ hdr.h.ethernet[7:0]: ternary @name("key"); }}
        actions = {{ stamp; @defaultonly lost; }}
        const default_action = lost();
        size = 8;
    }}""",
    apply=f"""
    stamps.apply();
    pair_t pair = pairs.read(0);
    bit<32> first;
    bit<32> other;
    word0.apply(first);
    {" ".join(f"word{i}.apply(other);" for i in range(1, WORDS))}
    if (first != other || pair.left != pair.right) {{ events.count(1); }}
    pairs.write(0, pair);
    events.count(0);""",
    egress_parser="pkt.extract(hdr.stamp);",
    # The hash only makes the packet linger between its lookup and its check.
    egress_locals="""
    Register<bit<32>, bit<1>>(1) scratch;
    Register<bit<32>, bit<1>>(1) latest;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) slow;""",
    egress="""
    scratch.write(0, slow.get({(bit<2048>) hdr.stamp.generation}));
    latest.write(0, hdr.stamp.generation);
    deparser.drop_ctl = 1;""",
)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def cable(device, port):
    """Attaches a port to a new veth, and returns a socket on the far end."""
    near, far = f"port{port}", f"host{port}"
    ip("link", "add", near, "type", "veth", "peer", "name", far)
    subprocess.run(["ethtool", "-K", far, "gro", "on"], check=True)
    for name in (near, far):
        with contextlib.suppress(FileNotFoundError):
            Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("1")
        ip("link", "set", name, "up")
    device.port_attach(port, near)
    assert not device.port_is_up(port)
    device.port_enable(port)
    wait_until(lambda: device.port_is_up(port) and "state UP" in ip("link", "show", far))
    link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    link.bind((far, ETH_P_ALL))
    link.settimeout(PATIENCE_S)
    return link


def forwarding(device):
    one, two, three = (cable(device, port) for port in (1, 130, 3))
    rng = random.Random(0)
    for length in (0, 1, 46, 700, 1500):
        payload = rng.randbytes(length)
        one.send(bytes(Order(130)) + payload)
        assert two.recv(4096) == arrived(130) + payload
        two.send(bytes(Order(130)) + payload)
        assert two.recv(4096) == arrived(130) + payload

    # The kernel takes a VLAN tag out of the frame. The growth moves it to where it can be seen.
    # Whether XDP's buffer has room for the growth depends on the frame's length.
    for length in range(50, 1251, 50):
        tagged = b"\x00\x07\x88\xb5" + rng.randbytes(length)
        one.send(bytes(Order(130, flags=relay.GROW))[:12] + b"\x81\x00" + tagged)
        assert two.recv(4096).endswith(relay.GROWTH[2:] + tagged)

    device.mirror_set(5, 3)
    one.send(bytes(Order(130, session=5)) + b"twice")
    assert two.recv(4096) == arrived(130) + b"twice"
    assert three.recv(4096) == arrived(3, egresses=2) + arrived(130) + b"twice"
    assert not any(device.drops().values())

    device.port_enable(130, False)
    one.send(bytes(Order(130)) + b"to a disabled port")
    two.send(bytes(Order(1)) + b"from a disabled port")
    wait_until(lambda: device.drops()["port_down"] == 2)
    device.port_detach(130)
    device.port_attach(131, "port130")
    device.port_enable(131)
    one.send(bytes(Order(131)) + b"recabled")
    assert two.recv(4096) == arrived(131) + b"recabled"

    ip("link", "set", "host3", "down")
    wait_until(lambda: not device.port_is_up(3))
    ip("link", "delete", "host3")
    assert not device.port_is_up(3)
    with pytest.raises(EngineError, match="no interface 'port3'"):
        device.port_attach(4, "port3")
    with pytest.raises(InvalidArgumentError, match="port 1 is already attached"):
        device.port_attach(4, "port1")
    device.close()
    assert "xdp" not in ip("link", "show")


def death(device):
    cable(device, 1)
    device.port_detach(1)
    ready, signal_ready = os.pipe()
    if (child := os.fork()) == 0:
        try:
            other = open_device(device.program, "xdp")
            other.port_attach(1, "port1")
            os.write(signal_ready, b"!")
            time.sleep(PATIENCE_S)
        finally:
            os._exit(1)
    os.close(signal_ready)
    assert os.read(ready, 1)
    assert " xdp " in ip("link", "show", "port1")
    with pytest.raises(EngineError, match="already has an XDP program"):
        device.port_attach(1, "port1")
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    wait_until(lambda: "xdp" not in ip("link", "show", "port1"))


def flood(link, cpu, frames):
    """Sends from a child on one CPU. A veth runs XDP on the sender's CPU."""
    if child := os.fork():
        return child
    try:
        os.sched_setaffinity(0, {cpu})
        link.setblocking(True)
        for _ in range(frames):
            with contextlib.suppress(OSError):
                link.send(bytes(60))
    finally:
        os._exit(0)


def race(device):
    table, frames = "pipe.Ingress.stamps", 150_000

    def stamp(generation, priority=4):
        data = {"generation": generation, "filler": 0, "again": generation}
        device.table_set(table, {}, "Ingress.stamp", data, priority)

    def events():
        return [device.counter_read("pipe.Ingress.events", i)[0].packets for i in range(4)]

    stamp(0)
    links, cpus = [cable(device, port) for port in (1, 2)], sorted(os.sched_getaffinity(0))
    children = {flood(link, cpus[-i], frames) for i, link in enumerate(links)}
    generation = 0
    while children:
        generation += 1
        stamp(generation)
        # No packet that bears an older stamp may reach egress from here on.
        device.register_write("pipe.Egress.latest", 0, {"Egress.latest.f1": generation})
        pair = dict.fromkeys(("Ingress.pairs.left", "Ingress.pairs.right"), generation)
        device.register_write("pipe.Ingress.pairs", 0, pair)
        stamp(generation, priority=1)
        device.table_delete(table, {}, 1)
        assert device.register_read("pipe.Ingress.pairs", 0)[0] == pair
        assert device.register_read("pipe.Egress.latest", 0)[0]["Egress.latest.f1"] == generation
        children -= {child for child in children if os.waitpid(child, os.WNOHANG)[0]}
    for port in (1, 2):
        device.port_detach(port)
    passed, *faults = events()
    assert passed > 1000
    assert faults == [0, 0, 0], "torn registers, torn entries, missed entries"
    for index in range(WORDS):
        [cell, _] = device.register_read(f"pipe.Ingress.word{index}.word", 0)
        assert list(cell.values()) == [passed]


if __name__ == "__main__":
    scenario, engine, directory = sys.argv[1:]
    program = build_text(RACE if scenario == "race" else relay.PROGRAM, engine, Path(directory))
    with open_device(program, engine) as opened:
        globals()[scenario](opened)

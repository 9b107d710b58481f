"""Run in a network namespace of its own: the daemon between two veths, driven by a session."""

import select
import socket
import subprocess
import sys

from bfrt.probe import ETHER_TYPE, SOURCE, WAIT_S, eventually, frame
from distcache_agent.bfrt import Entry, PortSettings, Session, SessionOptions


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def plug(name):
    ip(f"link add {name} type veth peer name {name}-switch")
    ip(f"link set {name} up")
    ip(f"link set {name}-switch up")
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETHER_TYPE))
    end.bind((name, ETHER_TYPE))
    return end


def drive(switch, left, right):
    def crosses(wait_s):
        left.send(frame(1))
        return bool(select.select([right], [], [], wait_s)[0]) and right.recv(2048) == frame(1)

    switch.table("hosts").upsert([Entry((1,), "to_host", {"port": 128})])
    assert not crosses(0.1), "ports that were never added forwarded"
    switch.chip.add_ports({0: PortSettings(), 128: PortSettings(enabled=False)})
    eventually(lambda: switch.chip.ports_up() == {0: True, 128: False})
    assert not crosses(0.1), "a disabled port forwarded"
    switch.chip.add_ports({128: PortSettings()})
    assert crosses(WAIT_S)
    eventually(lambda: switch.chip.ports_up() == {0: True, 128: True})
    assert switch.chip.watch_ports()
    ip("link set right down")
    eventually(lambda: switch.chip.port_notices() == 1)
    assert switch.chip.ports_up() == {0: True, 128: False}
    ip("link set right up")
    eventually(lambda: switch.chip.port_notices() == 2)
    eventually(lambda: switch.chip.ports_up() == {0: True, 128: True})


if __name__ == "__main__":
    ip("link set lo up")
    ends = plug("left"), plug("right")
    ports = ["--port", "0=left-switch", "--port", "128=right-switch"]
    with subprocess.Popen([sys.executable, "-m", "distcache_softswitch", SOURCE, *ports]) as daemon:
        try:
            with Session("probe", "127.0.0.1:50052", SessionOptions(patience_s=WAIT_S)) as session:
                drive(session, *ends)
        finally:
            daemon.terminate()
    sys.exit(daemon.returncode)

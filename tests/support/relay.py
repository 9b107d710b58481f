"""A fabric's service address that passes datagrams to one shim and back, with faults."""

import select
import socket
import threading
from collections import Counter
from dataclasses import replace
from random import Random

from distcache_core import wire
from distcache_core.client_config import ClientConfig
from support.solo import loopback_address


class Relay:
    """Of the datagrams either way, `fault_share` each are lost, repeated, and held back."""

    def __init__(self, solo, folder):
        self.fault_share, self.ops = 0.0, Counter()
        self.config = folder / "relayed.json"
        address, self._shim = loopback_address(), (solo.address, wire.UDP_PORT)
        replace(ClientConfig.load(solo.config), service_address=address).write(self.config)
        self._front = socket.socket(type=socket.SOCK_DGRAM)
        self._front.bind((address, wire.UDP_PORT))
        self._backs = {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        for sock in (self._front, *self._backs.values()):
            sock.close()

    def _serve(self):
        random, held = Random(0), []
        while not self._stop.is_set():
            for sock in select.select([self._front, *self._backs.values()], [], [], 0.1)[0]:
                message, peer = sock.recvfrom(2048)
                if sock is self._front:
                    if peer not in self._backs:
                        self._backs[peer] = socket.socket(type=socket.SOCK_DGRAM)
                    step = self._backs[peer], message, self._shim
                else:
                    client = next(each for each, back in self._backs.items() if back is sock)
                    step = self._front, message, client
                self.ops[message[1]] += 1
                fault = random.random() // self.fault_share if self.fault_share else None
                steps = {0: [], 1: [step, step], 2: []}.get(fault, [step])
                if fault == 2:
                    held.append(step)
                if len(held) > 3:
                    steps.append(held.pop(0))
                for out, data, to in steps:
                    out.sendto(data, to)

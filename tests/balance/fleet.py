"""Real balancers, with a lossy network, a controller and Poisson traffic around them."""

import heapq
from dataclasses import replace
from functools import cache
from itertools import count, pairwise
from random import Random

import numpy as np

from distcache_core.errors import Error
from distcache_core.fabric import Tuning
from distcache_core.fabric_map import FabricMap, TokenRange, divide_tokens
from distcache_core.keys import TOKENS
from distcache_core.rpc import Refused, Unavailable, decode, encode
from distcache_lab.simulator.settings import even_fabric
from distcache_shim.balance import Balancer, Salts, salted_token
from distcache_shim.effects import Effects

PASSED_ON = 0.2
"""What a read costs the home server that passes it on."""


@cache
def _popularity(keys, exponent):
    shares = np.arange(1.0, keys + 1) ** -exponent
    return shares / shares.sum()


def zipf(seed, rate=4000, keys=100_000, exponent=0.99, replicate_above=0):
    """Requests a second by token. Popular keys are divided as `Salts` divides them in 20 s."""
    random = np.random.default_rng(seed)
    rates, tokens = _popularity(keys, exponent) * rate, random.integers(TOKENS, size=keys)
    by_token = np.bincount(tokens, rates, TOKENS)
    for key in np.flatnonzero(rates > replicate_above) if replicate_above else ():
        key_id = int(tokens[key]).to_bytes(2) + random.bytes(14)
        salts, reads = Salts(Random(seed)), int(20 * rates[key])
        picked = [salts.pick(n / rates[key], replicate_above) for n in range(reads)]
        for salt, times in enumerate(np.bincount(picked)[1:], 1):
            by_token[salted_token(key_id, salt)] += times / 20
            by_token[tokens[key]] -= times / 20 * (1 - PASSED_ON)
    return by_token


def even(rate):
    return np.full(TOKENS, rate / TOKENS)


def ranges_of(owners, names):
    edges = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), TOKENS]
    return tuple(TokenRange(a, b - 1, names[owners[a]]) for a, b in pairwise(edges))


def first_map(servers=8, spares=0, weights=(), **tuning):
    fabric = even_fabric(0, 1, servers + spares)
    described = {
        name: replace(server, spare=n >= servers, weight=weights[n] if n < len(weights) else 1.0)
        for n, (name, server) in enumerate(fabric.servers.items())
    }
    tuning = Tuning(**{"rebalance": True, "rebalance_period_s": 4.0, **tuning})
    fabric = replace(fabric, servers=described, tuning=tuning)
    return FabricMap(1, fabric, {}, divide_tokens(fabric), b"")


class Node:
    def __init__(self, name, fabric_map, random, now):
        self.offset = random.uniform(-1e6, 1e6)
        self.effects = Effects()
        self.version = fabric_map.version
        self.balancer = Balancer(name, fabric_map, self.effects, random, now + self.offset)


class Fleet:
    """With `loss`, that share of calls, and of answers, is lost, and as many are late or twice."""

    def __init__(self, fabric_map, rates, seed=0, loss=0.0, tick_s=1.0, move_s=1.0):
        self.map, self.loss, self.tick_s, self.move_s = fabric_map, loss, tick_s, move_s
        self.random, self.numbers = Random(seed), np.random.default_rng(seed)
        self.now = 0.0
        self.names = list(fabric_map.fabric.servers)
        self.nodes = {}
        self.down = set()
        self.takes_proposals = True
        self.taken = []
        self._queue, self._order = [], count()
        self.offer(rates)
        self.publish()
        for name in self.names:
            self.restart(name)

    def offer(self, rates):
        self.rates = rates
        self._pool = np.empty(0, np.int64)

    def restart(self, name):
        self.nodes[name] = Node(name, self.map, self.random, self.now)

    def publish(self, **changes):
        self.map = replace(self.map, version=self.map.version + 1, **changes)
        self.owners = np.repeat(
            [self.names.index(part.server) for part in self.map.ranges],
            [part.last - part.first + 1 for part in self.map.ranges],
        )
        for name in self.nodes:
            self._at(self._delay(), self._tell, name, self.map)

    @property
    def active(self):
        return {part.server for part in self.map.ranges}

    def loads(self):
        """The true rate for a unit of weight, of each server that has tokens."""
        rates, servers = np.bincount(self.owners, self.rates), self.map.fabric.servers
        return {n: rates[self.names.index(n)] / servers[n].weight for n in self.active}

    def imbalance(self):
        weight = sum(self.map.fabric.servers[name].weight for name in self.active)
        return max(self.loads().values()) * weight / self.rates.sum()

    def sentences(self):
        return " ".join(node.balancer.sentence for node in self.nodes.values())

    def run(self, seconds):
        """Returns how many proposals were taken."""
        before = len(self.taken)
        for _ in range(round(seconds / self.tick_s)):
            self._serve()
            end = self.now + self.tick_s
            while self._queue and self._queue[0][0] <= end:
                self.now, _, action, arguments = heapq.heappop(self._queue)
                action(*arguments)
            self.now = end
            for name, node in self.nodes.items():
                if name not in self.down:
                    node.balancer.on_time(self.now + node.offset)
                    self._send(name, node)
                    self._consider(name, node.balancer.proposal)
            # Traffic arrives a tick at a time, so calls that are not late arrive within the tick.
            while self._queue and self._queue[0][0] <= self.now:
                _, _, action, arguments = heapq.heappop(self._queue)
                action(*arguments)
        return len(self.taken) - before

    def _serve(self):
        total = self.rates.sum()
        wanted = self.numbers.poisson(total * self.tick_s)
        if wanted > len(self._pool):
            drawn = self.numbers.multinomial(20 * wanted, self.rates / total)
            self._pool = self.numbers.permutation(np.repeat(np.arange(TOKENS), drawn))
        tokens, self._pool = self._pool[:wanted], self._pool[wanted:]
        tokens, times = np.unique(tokens, return_counts=True)
        lists = [self.nodes[name].balancer.counts for name in self.names]
        rows = zip(self.owners[tokens].tolist(), tokens.tolist(), times.tolist(), strict=True)
        for owner, token, requests in rows:
            lists[owner][token] += requests

    def _at(self, delay, action, *arguments):
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action, arguments))

    def _delay(self):
        return self.random.randint(1, 3) * self.tick_s if self._is_unlucky() else 0.0

    def _is_unlucky(self):
        return self.random.random() < self.loss

    def _tell(self, name, fabric_map):
        node = self.nodes[name]
        if fabric_map.version > node.version:
            node.version = fabric_map.version
            node.balancer.use_map(fabric_map, self.now + node.offset)

    def _send(self, name, node):
        for call in node.effects.take_calls():
            self._at(self._delay(), self._deliver, name, node, call, True)
            if self._is_unlucky():
                self._at(self._delay(), self._deliver, name, node, call, False)

    def _deliver(self, name, node, call, is_awaited):
        answer, delay = Unavailable("no answer"), call.timeout_s
        if call.server not in self.down and not self._is_unlucky():
            peer = self.nodes[call.server]
            request = decode(encode(call.request), call.method.request)
            try:
                given = peer.balancer.handlers[call.method](request, name, self.now + peer.offset)
                given = decode(encode(given), call.method.response)
            except Error as error:
                given = Refused(str(error))
            if not self._is_unlucky():
                answer, delay = given, 0.0
        if is_awaited:
            self._at(delay, self._answer, name, node, call, answer)

    def _answer(self, name, node, call, answer):
        if self.nodes[name] is node:
            call.done(answer, self.now + node.offset)
            self._send(name, node)

    def _consider(self, proposer, proposal):
        if not proposal or not self.takes_proposals:
            return
        servers = set(proposal.servers)
        if proposal.basis != self.map.basis(servers) or servers & self.map.moving_servers():
            return
        assert (
            proposal.moves and proposer in servers and len(proposal.servers) == len(servers) <= 64
        )
        assert all(a.last < b.first for a, b in pairwise(proposal.moves))
        for move in proposal.moves:
            assert move.source != move.target and {move.source, move.target} <= servers
            assert set(self.owners[move.first : move.last + 1]) == {self.names.index(move.source)}
        self.taken.append((self.now, proposal))
        self.publish(planned=self.map.planned + proposal.moves)
        self._begin_moves()

    def _begin_moves(self):
        for move in self.map.planned:
            busy = {name for m in self.map.moves for name in (m.source, m.target)}
            if not busy & {move.source, move.target}:
                self.owners[move.first : move.last + 1] = self.names.index(move.target)
                self.publish(
                    ranges=ranges_of(self.owners, self.names),
                    moves=(*self.map.moves, move),
                    planned=tuple(m for m in self.map.planned if m != move),
                )
                self._at(self.move_s, self._end_move, move)

    def _end_move(self, move):
        self.publish(moves=tuple(m for m in self.map.moves if m != move))
        self._begin_moves()

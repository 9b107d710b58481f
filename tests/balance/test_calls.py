"""One balancer, as another server sees it."""

from dataclasses import replace
from math import inf, nan
from random import Random

import pytest

from balance.fleet import Fleet, first_map, zipf
from distcache_core.balance_api import ASK_LOAD, ASK_SHAPE, AskLoad, AskShape, Cells, Load, Shape
from distcache_core.fabric_map import Move
from distcache_core.rpc import Refused
from distcache_shim.balance import Balancer
from distcache_shim.effects import Effects

MAP = first_map(64, locality_size=2)


def serve(balancer, seconds, token=5):
    for now in seconds:
        balancer.counts[token] += 100
        balancer.on_time(now)


def ask(balancer, request, now):
    method = ASK_LOAD if isinstance(request, AskLoad) else ASK_SHAPE
    return balancer.handlers[method](request, "server1", now)


@pytest.fixture
def balancer():
    balancer = Balancer("server0", MAP, Effects(), Random(0), 0.0)
    serve(balancer, range(1, 21))
    return balancer


def test_only_windows_that_it_has_counted_throughout_are_told(balancer):
    assert ask(balancer, AskLoad((8.0, 16.0, 32.0)), 20).windows == ((100,) * 8, (200,) * 8)


def test_shape_sets_a_heavy_token_apart_and_forgets_what_is_older(balancer):
    serve(balancer, range(21, 2000), token=700)
    serve(balancer, range(2000, 2100), token=333)
    shape = ask(balancer, AskShape(64.0, 0.01), 2099)
    assert shape.covers(((0, 1023),))
    (cells,) = shape.ranges
    cell = cells.edges.index(333)
    assert cells.edges[cell + 1] == 334
    assert cells.loads[cell] == sum(cells.loads) == pytest.approx(6400, rel=0.3)


def test_counts_from_before_the_end_of_a_move_are_not_told(balancer):
    balancer.use_map(replace(MAP, version=2, drained=("spine0",)), 20)
    assert ask(balancer, AskLoad((8.0,)), 20).windows
    balancer.use_map(replace(MAP, moves=(Move(1024, 1030, "server0", "server1", 1),)), 20)
    serve(balancer, range(21, 41))
    assert not ask(balancer, AskLoad((8.0,)), 40).windows
    balancer.use_map(MAP, 40)
    serve(balancer, range(41, 51))
    assert len(ask(balancer, AskLoad((8.0, 16.0)), 50).windows) == 1


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (AskLoad((1.0,) * 17), "at most 16 windows"),
        (AskLoad((nan,)), "of some length"),
        (AskShape(8.0, 0.0), "a grain is"),
        (AskShape(inf, 0.1), "has no counts"),
    ],
)
def test_senseless_request_is_refused_with_its_cause(balancer, request_, cause):
    with pytest.raises(Refused, match=cause):
        ask(balancer, request_, 20)


@pytest.mark.parametrize(
    ("method", "answer"),
    [
        (ASK_LOAD, Load(((8192, 16383),), False, ((nan,) * 8,))),
        (ASK_LOAD, Load(((0, 5),), False, ((1.0,) * 8,))),
        (ASK_SHAPE, Shape((Cells((8192, 8192, 16384), (1.0, 1.0)),))),
        (ASK_SHAPE, Shape(())),
    ],
)
def test_server_whose_answer_does_not_fit_has_no_part_in_a_move(method, answer):
    fleet = Fleet(first_map(), zipf(0, 3000), tick_s=2.0)
    fleet.nodes["server1"].balancer.handlers[method] = lambda *_: answer
    fleet.run(30)
    assert any(node.balancer.events for node in fleet.nodes.values())
    moves = [move for _, proposal in fleet.taken for move in proposal.moves]
    assert not any("server1" in (move.source, move.target) for move in moves)

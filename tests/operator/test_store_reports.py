"""What the commands make of the shims' and the controllers' reports, with no fabric."""

import json
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, count, repeat
from types import SimpleNamespace

import pytest

from distcache_cli import moves, progress
from distcache_cli.doctor import servers
from distcache_cli.fleet import Fleet
from distcache_cli.main import main
from distcache_controller.remap import first_map
from distcache_core.controller_api import MoveProgress, MoveStatus, Status
from distcache_core.errors import Error
from distcache_core.fabric_map import Move
from distcache_core.shim_api import PURGE, Leftovers, ShimStatus
from distcache_lab.network.topology import lab_fabric

MAP = first_map(lab_fabric(servers=1))
SERVING = ShimStatus(True, "Serving.", map_version=1)
PLANNED = Move(0, 99, "server0", "server1")


def findings(**shims):
    return [(found.code, found.subject) for found in servers.examine(shims)]


class Controllers:
    """Tells of one move, differently at each call, and then of none."""

    def __init__(self, reports=()):
        self._reports = iter(reports)

    def status(self):
        found = next(self._reports, None)
        return Status("controller0", 1, "paxos", {}, moves=(found,) if found else ())

    def get_map(self):
        return MAP


class Shim:
    """Stands for the whole fleet. A search ends at once, unless it has trouble."""

    fabric = MAP.fabric

    def __init__(self):
        self.status, self.other, self.orders = SERVING, SERVING, []
        self.controllers = Controllers()

    def current_map(self):
        return MAP

    def switches(self):
        return {}

    def servers(self):
        return {"server0": self.status, "server1": self.other}

    def call(self, node, method, request):
        if method is not PURGE:
            return self.status
        self.orders.append(request.everything)
        before = self.status.leftovers
        after = replace(before, searches=before.searches + (not before.trouble))
        if request.everything:
            self.status = replace(self.status, events={"leftovers_purged": before.kept})
            after = replace(after, kept=0)
        self.status = replace(self.status, leftovers=after)
        return before


@pytest.fixture
def shim(monkeypatch):
    fleet = Shim()
    monkeypatch.setattr(Fleet, "from_args", lambda _: nullcontext(fleet))
    return fleet


@pytest.fixture
def fast_clock(monkeypatch):
    """A second passes at each look."""
    clock = count().__next__
    monkeypatch.setattr(moves, "time", SimpleNamespace(monotonic=clock, sleep=lambda _: None))
    monkeypatch.setattr(progress, "LINE_PERIOD_S", 0)


@pytest.mark.parametrize(
    ("refusal", "code"),
    [
        ("READONLY You can't write", "store-read-only"),
        ("OOM command not allowed", "store-full"),
        ("MISCONF Redis is configured", "store-cannot-save"),
        ("NOREPLICAS Not enough", "store-lacks-replicas"),
        ("PAUSED", "store-paused"),
        ("NOVEL {error}", "store-refuses-writes"),
    ],
)
def test_refusing_store_is_one_finding_with_its_own_advice(refusal, code):
    (found,) = servers.examine({"server0": ShimStatus(False, refusal, store_refusal=refusal)})
    assert found.code == code and refusal in found.problem and "server0" in found.advice


def test_only_a_known_identity_makes_a_store_shared():
    one, two = (replace(SERVING, store_identity=name) for name in "12")
    assert findings(a=one, b=two, c=one, d=SERVING, e=SERVING) == [("store-shared", "a")]


def test_purge_is_a_finding_for_ten_minutes_and_kept_keys_for_ever():
    lately = replace(SERVING, leftovers=Leftovers(purged=3, purged_ago_s=590))
    long_ago = replace(SERVING, leftovers=Leftovers(purged=3, purged_ago_s=610, kept=1))
    assert findings(a=lately, b=long_ago) == [("leftovers-purged", "a"), ("leftovers-kept", "b")]


def test_status_shows_stores_and_stages(shim, capsys):
    found = Leftovers(purged=3, kept=2, example="odd\x1b")
    shim.status = replace(SERVING, store_identity="1", store_refusal="OOM full", leftovers=found)
    shim.other = replace(SERVING, store_identity="1")
    back = MoveStatus(replace(PLANNED, number=8, undoes=7), MoveProgress(8, 5, stage="saving"))
    shim.controllers = Controllers([back, back])
    assert main(["status"]) == 0
    text = capsys.readouterr().out
    for words in (
        *("DEGRADED", "refuses writes: OOM full", "also that of server1", "deleted 3 keys"),
        *(r'"odd\x1b"', "distcache purge server0", "saving", "takes back"),
    ):
        assert words in text
    assert main(["status", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["servers"]["server1"]["shares_store_with"] == ["server0"]
    assert report["moves"][0].items() >= {"stage": "saving", "undoes": 7, "keys": 5}.items()


def test_steps_are_progress_and_a_preparation_adds_nothing_to_the_totals(fast_clock, capsys):
    preparing = MoveProgress(0, keys=70, bytes=1 << 20, share=0.9, stage="preparing")
    saving = MoveProgress(2, keys=5, bytes=2048, share=0.5, stage="saving")
    reports = chain.from_iterable(
        (MoveStatus(move, replace(told, steps=step)) for step in range(30))
        for move, told in (
            (replace(PLANNED, checked=True), preparing),
            (replace(PLANNED, number=2), saving),
        )
    )
    moves.wait_for_moves(Controllers(reports), patience_s=10)
    assert set(capsys.readouterr().err.splitlines()) == {
        "Moving keys:   0%  0 keys, 0 KiB; moves left: 1 (preparing)",
        "Moving keys:  50%  5 keys, 2 KiB; moves left: 1 (saving)",
    }


def test_wait_ends_when_not_even_the_steps_grow(fast_clock):
    stuck = MoveStatus(replace(PLANNED, number=2), MoveProgress(2, steps=4), "its disk is full")
    with pytest.raises(Error, match="for 10 s: its disk is full"):
        moves.wait_for_moves(Controllers(repeat(stuck)), patience_s=10)


@pytest.mark.parametrize(
    ("flags", "status", "orders", "purged"),
    [([], 1, [False], 0), (["--keep"], 0, [False], 0), (["--yes"], 0, [False, True], 2)],
)
def test_purge_deletes_kept_keys_only_when_told_to(shim, capsys, flags, status, orders, purged):
    shim.status = replace(SERVING, leftovers=Leftovers(kept=2, example="stray"))
    assert main(["purge", "server0", "--json", *flags]) == status
    report = json.loads(capsys.readouterr().out)
    assert (shim.orders, report["purged"], report["kept"]) == (orders, purged, 2 - purged)


def test_purge_gives_up_on_a_search_that_is_held_up(shim, capsys):
    shim.status = replace(SERVING, leftovers=Leftovers(share=0.0, trouble="the store is silent"))
    assert main(["purge", "server0", "--timeout", "0"]) == 1
    assert "has not advanced for 0 s: the store is silent" in capsys.readouterr().err


def test_purge_refuses_a_shared_store_and_an_unknown_server(shim, capsys):
    shim.status = shim.other = replace(SERVING, store_identity="1")
    assert main(["purge", "server0", "--yes"]) == main(["purge", "sever1"]) == 1
    said = capsys.readouterr().err
    assert "reach the same store" in said and 'Did you mean "server1"?' in said
    assert shim.orders == []

"""The player notices wrong answers, and `distcache replay` leaves other keys alone."""

import json
import os

import pytest

from distcache_cli.main import main
from distcache_lab.workloads.player import Player
from distcache_lab.workloads.request import Request
from support.solo import running_solo


@pytest.fixture
def solo(tmp_path, monkeypatch):
    with running_solo(tmp_path) as running:
        monkeypatch.setenv("DISTCACHE_CONFIG", str(running.config))
        yield running


def test_stale_missing_and_misplaced_values_are_wrong_answers(solo):
    reads = [Request("get", key) for key in (b"stale", b"missing", b"misplaced", b"right")]
    player, direct = Player(), solo.redis.direct
    player.load(reads)
    old = direct.get("stale")
    assert player.play(iter([Request("set", b"stale"), *reads])).wrong_answers == 0
    direct.mset({"stale": old, "misplaced": direct.get("right")})
    direct.delete("missing")
    assert player.play(iter(reads)).wrong_answers == 3


def test_replay_plays_a_twitter_trace_and_cleans_up(solo, tmp_path, capsys):
    solo.redis.direct.set("a", "the application's")
    rows = (
        "0,a,1,9,1,get,0 0,a,1,3000,1,set,60 0,a,1,3000,1,get,0 0,a,1,0,1,delete,0 0,b,1,0,1,get,0"
    )
    (tmp_path / "trace.csv").write_text(rows.replace(" ", "\n"))
    assert main(["replay", str(tmp_path / "trace.csv"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [result[name] for name in ("reads", "writes", "keys", "wrong_answers")] == [3, 2, 2, 0]
    assert solo.redis.direct.keys() == [b"a"]
    assert solo.redis.direct.get("a") == b"the application's"


def test_replay_plays_what_a_pipe_gives_only_once(solo, capsys):
    reader, writer = os.pipe()
    os.write(writer, b'OK\n1.0 [0 x] "SET" "a" "xyz"\n1.1 [0 x] "MGET" "a" "b"\n')
    os.close(writer)
    assert main(["replay", f"/dev/fd/{reader}", "--json"]) == 0
    os.close(reader)
    result = json.loads(capsys.readouterr().out)
    assert [result[name] for name in ("reads", "writes", "keys", "wrong_answers")] == [2, 1, 2, 0]

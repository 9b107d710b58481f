"""top, locate and evict."""

import json
import os
import pty
import select
import signal
import socket
from functools import partial

import pytest

from distcache import Client
from distcache_cli.subjects import limit_of, obstacle
from distcache_core import views, wire
from distcache_core.client_config import ClientConfig
from distcache_core.keys import KeyHasher
from distcache_core.shim_api import KeyState
from support.lab import DISTCACHE, distcache, eventually, store

HOSTILE = b"[red]\x1b[2J\xff"
HOSTILE_TEXT = r"[red]\x1b[2J\xff"


def test_top_names_hot_keys_in_order_and_as_text(lab, report, client, reading):
    client.set(HOSTILE, "value")
    client.set("large", "x" * 1025)

    def settled():
        snapshot = report("top", "--interval", "0.5")
        hot = [row["key"] for row in snapshot["hot_keys"]]
        return hot[:2] == [HOSTILE_TEXT, "absent"] and snapshot["hot_uncached_keys"] and snapshot

    with reading(HOSTILE, HOSTILE, HOSTILE, "absent", "large"):
        snapshot = eventually(settled)
        piped = distcache("top", "--interval", "0.1", "--count", "2", lab=lab).stdout
        screen = _live_top(lab, until=HOSTILE_TEXT.encode())
    (large,) = snapshot["hot_uncached_keys"]
    assert large["key"] == "large" and "1024 bytes" in large["reason"]
    assert snapshot["servers"][large["server"]]["reads_per_s"] > 0
    assert 0 < snapshot["hit_share"] < 1
    assert piped.count(HOSTILE_TEXT) == 2 and "\x1b" not in piped
    assert b"\x1b[?1049h" in screen and HOSTILE not in screen


def _live_top(lab, until):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    command = [*DISTCACHE, "top", "--interval", "0.1"]
    seen = bytearray()

    def read():
        while select.select([screen], [], [], 0)[0]:
            seen.extend(os.read(screen, 1 << 16))
        return seen

    top = lab.popen(command, stdout=terminal, env=environment)
    try:
        eventually(lambda: until in read())
        top.send_signal(signal.SIGINT)
        eventually(lambda: read() and top.poll() is not None)
        assert top.returncode == 0
    finally:
        top.kill()
        top.wait()
        os.close(screen)
        os.close(terminal)
    return bytes(seen)


def test_evicted_key_returns_unless_it_is_kept_out(lab, report, client, reading):
    def serving():
        found = report("locate", "evicted")
        return all(copy["state"] == "serving" for copy in found["copies"]) and found

    client.set("evicted", "value")
    with reading("evicted"):
        found = eventually(serving)
        assert store(lab, found["server"]).get("evicted") == b"value"
        assert [copy["role"] for copy in found["copies"]] == ["spine", "storage_leaf"]
        (row,) = report("evict", "evicted", "--keep-out", "600")["keys"]
        assert row["evicted_from"] == [copy["switch"] for copy in found["copies"]]
        # The switches have asked for it again, in two different seconds, and were refused.
        eventually(
            lambda: "kept out" in str(report("top", "--interval", "0.5")["hot_uncached_keys"])
        )
        kept = report("locate", "evicted")
        assert {copy["state"] for copy in kept["copies"]} == {"none"}
        assert 0 < kept["kept_out_s"] < 600
        hits = client.stats()["switch_hits"]
        report("evict", "evicted", "--keep-out", "0")
        eventually(lambda: client.stats()["switch_hits"] > hits)


def test_views_are_named_located_and_evicted_with_their_key(lab, report, client, reading):
    client.set("page", "x" * 500)
    client.set("whole", "x" * 129)
    client.hset("user:1", mapping={HOSTILE: "ann", "photo": "x" * 2000})
    whole_id = bytes.fromhex(report("locate", "whole")["id"])
    service = ClientConfig.load(lab.client_file).service_address, wire.UDP_PORT

    question = wire.pack_commands(wire.Commands([[b"HGET", b"user:1", b"photo"]]))
    id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of
    photo_id = views.id_of_command(id_of(b"user:1"), question, id_of)

    def ask_switches():
        """Today's client would soon stop asking them for either."""
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for key_id, kind, body in (
                (whole_id, 0, b"whole"),
                (photo_id, views.OF_COMMAND, question),
            ):
                head = wire.pack_request(
                    wire.Op.GET, int.from_bytes(os.urandom(7)), key_id, 0, kind
                )
                sock.sendto(head + body, service)

    def by_read(rows, field):
        return {(row["key"], *(row["command"] or ())): row[field] for row in rows}

    def settled():
        top = report("top", "--interval", "0.1", "--keys", "50")
        hot = by_read(top["hot_keys"], "switches")
        reasons.update(by_read(top["hot_uncached_keys"], "reason"))
        is_cached = all(len(hot.get(read, ())) == 2 for read in (page, hget, hlen))
        return is_cached and {photo, ("whole",)} <= reasons.keys() and top

    page, hlen, reasons = ("page",), ("user:1", "HLEN"), {}
    hget, photo = ("user:1", "HGET", HOSTILE_TEXT), ("user:1", "HGET", "photo")
    field = partial(client.hget, "user:1", HOSTILE)
    with reading("page", ask_switches, partial(client.hlen, "user:1"), field):
        top = eventually(settled)
        text = distcache("top", "--interval", "0.1", "--keys", "50", lab=lab).stdout
        located = report("locate", "user:1")
        evicted = report("evict", "user:1", "--keep-out", "600")["keys"][0]
    assert [by_read(top["hot_keys"], "parts")[read] for read in (page, hget)] == [5, 1]
    assert by_read(top["hot_keys"], "id")[hget] == located["id"]
    assert "1033 bytes" in reasons[photo] and "ask for it whole" in reasons["whole",]
    assert f"user:1 HGET {HOSTILE_TEXT}" in text and "\x1b" not in text

    commands = [["HGET", HOSTILE_TEXT], ["HLEN"]]
    assert [view["command"] for view in located["views"]] == commands
    assert all(copy["parts"] == 1 for view in located["views"] for copy in view["copies"])
    assert {copy["state"] for copy in located["copies"]} == {"none"}
    assert not any(note.startswith("It is not cached") for note in located["notes"])
    assert sorted(view["command"] for view in evicted["views"]) == commands
    assert evicted["evicted_from"] == [copy["switch"] for copy in located["copies"]]
    hits = client.stats()["switch_hits"]
    assert (client.hget("user:1", HOSTILE), client.hlen("user:1")) == (b"ann", 2)
    assert client.stats()["switch_hits"] == hits

    # A long value's view is found without the shim. Those of commands are not.
    lab.kill(by_read(top["hot_keys"], "server")[page])
    result = distcache("evict", "page", lab=lab)
    assert result.returncode == 1 and "only it knows its keys' views" in result.stderr
    assert "with 1 view." in result.stdout


def test_key_of_another_database_is_cached_shown_and_evicted_apart(lab, report, client, reading):
    def hot():
        rows = report("top", "--interval", "0.1", "--keys", "50")["hot_keys"]
        return {(row["database"], bool(row["command"])) for row in rows if row["key"] == "twin"}

    report("set", "twin", "of 2", "--db", "2")
    client.set("twin", "of 0")
    with Client(lab.client_file, timeout=30, db=2) as second:
        with reading("twin", partial(second.get, "twin"), partial(second.exists, "twin")):
            eventually(lambda: hot() == {(0, False), (2, False), (2, True)})
        assert (client.get("twin"), second.get("twin")) == (b"of 0", b"of 2")
        located = report("locate", "twin", "--db", "2")
        assert located["id"] != report("locate", "twin")["id"] and located["views"]
        with store(lab, located["server"]) as direct:
            direct.pipeline(False).execute_command("SELECT", 2).delete("twin").execute()
        eventually(lambda: (second.get("twin"), second.exists("twin")) == (None, 0))
        assert report("evict", "twin", "--db", "2")["keys"][0]["evicted_from"]
    assert report("get", "twin")["value"] == "of 0"
    assert "databases 0 to 15" in distcache("locate", "twin", "--db", "16", lab=lab).stderr


@pytest.mark.parametrize(
    ("facts", "reason"),
    [
        ({"value_bytes": 400}, None),
        ({"value_bytes": 401}, "its value is not a string of at most 400 bytes"),
        ({"value_bytes": 409, "command": (b"HGETALL",)}, None),
        (
            {"value_bytes": views.UNFIT_BYTES, "command": (b"HLEN",)},
            "its reply is an error, or has over 409 bytes",
        ),
        ({"command": (b"HLEN",), "is_crowded_out": True}, "its key has 32 hotter views"),
        ({"value_bytes": 400, "writes_per_s": 50}, "it is written 50 times a second"),
    ],
)
def test_the_reason_follows_the_fabrics_limit(facts, reason):
    assert obstacle(KeyState(bytes(16), b"key", **facts), 400) == reason


def test_a_shim_that_knows_no_views_has_the_limit_of_one_entry():
    assert limit_of(KeyState(bytes(16), None), 400) == 128
    assert limit_of(KeyState(bytes(16), b"key"), 400) == 400


def test_silent_agent_fails_evict_and_is_named_by_locate_and_top(lab, report):
    for leaf in ("leaf0", "leaf1"):
        lab.kill(f"agent-{leaf}")
    result = distcache("evict", os.fsdecode(HOSTILE), "--json", lab=lab)
    assert result.returncode == 1 and "a copy may remain" in result.stderr
    (leaf,) = json.loads(result.stdout)["failed"]
    located = distcache("locate", os.fsdecode(HOSTILE), lab=lab).stdout
    assert located.startswith(HOSTILE_TEXT) and f'agent "{leaf}"' in located
    row = report("top", "--interval", "0.1")["switches"][leaf]
    assert row["hits_per_s"] is None and "cannot be reached" in row["trouble"]

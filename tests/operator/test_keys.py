"""top, locate and evict."""

import json
import os
import pty
import select
import signal

from support.lab import DISTCACHE, distcache, eventually, store

HOSTILE = b"[red]\x1b[2J\xff"
HOSTILE_TEXT = r"[red]\x1b[2J\xff"


def test_top_names_hot_keys_in_order_and_as_text(lab, report, client, reading):
    client.set(HOSTILE, "value")
    client.set("large", "x" * 500)

    def settled():
        snapshot = report("top", "--interval", "0.5")
        hot = [row["key"] for row in snapshot["hot_keys"]]
        return hot[:2] == [HOSTILE_TEXT, "absent"] and snapshot["hot_uncached_keys"] and snapshot

    with reading(HOSTILE, HOSTILE, HOSTILE, "absent", "large"):
        snapshot = eventually(settled)
        piped = distcache("top", "--interval", "0.1", "--count", "2", lab=lab).stdout
        screen = _live_top(lab, until=HOSTILE_TEXT.encode())
    (large,) = snapshot["hot_uncached_keys"]
    assert large["key"] == "large" and "128 bytes" in large["reason"]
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

"""Real stores go back in time, fill up, stall, fail over and refuse writes, as keys move or not.

The sizes are small, and nothing is timed. `make move-figures` has the full sizes.
"""

import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

import distcache as client_library
from distcache_core import resp
from end_to_end.pair import LAB, STAYING, VISIT, Pair
from support.lab import distcache, eventually, mend, on_host, running_lab, store
from support.proxy import running_proxy


@pytest.fixture(scope="module")
def spare_pairs():
    """The lab of a test that passed is the next one's. One that failed may be beyond repair."""
    with ExitStack() as stack:
        yield stack, []


@pytest.fixture
def pair(spare_pairs, tmp_path_factory, request):
    stack, spare = spare_pairs
    if not spare:
        stack.close()
        lab = stack.enter_context(running_lab(**LAB, persistence="snapshots"))
        spare.append(Pair(lab, tmp_path_factory.mktemp("pair")))
        spare[0].finish()
    pair, failed = spare.pop(), request.session.testsfailed
    with on_host(pair.lab):
        yield pair
    if request.session.testsfailed == failed:
        mend(pair.lab)
        assert pair.moves() == []
        for server in pair.lab.fabric.servers:
            with store(pair.lab, server) as link:
                link.flushall()
        spare.append(pair)


@pytest.fixture
def client(pair):
    with client_library.Client(pair.lab.client_file, timeout=15) as opened:
        yield opened


@pytest.fixture
def wire(pair, tmp_path):
    with running_proxy(tmp_path, lab=pair.lab) as proxy, proxy.connect() as opened:
        yield opened


def change(client, values, number=100):
    """Overwrites so many keys and deletes as many, and returns what all should then read as."""
    keys = list(values)
    written, deleted = keys[:number], keys[number : 2 * number]
    assert all(client.set(key, b"new") for key in written)
    assert client.delete(*deleted) == number
    return values | dict.fromkeys(written, b"new") | dict.fromkeys(deleted)


def assert_reads(client, expected):
    found = dict(zip(expected, client.mget(list(expected)), strict=True))
    wrong = [key for key in expected if found[key] != expected[key]]
    assert not wrong, f"{len(wrong)} of {len(expected)} are wrong: {wrong[0]} is {found[wrong[0]]}"


def stored(pair, server):
    with store(pair.lab, server) as link:
        return set(link.keys())


def restart(lab, name):
    lab.kill(name)
    lab.start(name)


def takes_writes(pair, key):
    with client_library.Client(pair.lab.client_file, timeout=1) as impatient:
        try:
            return impatient.set(key, b"taken")
        except client_library.Error:
            return False


def test_changes_at_the_target_stand_when_the_source_rolls_back_in_the_move(pair, client):
    values = pair.load_moving()
    pair.begin()
    expected = change(client, values)
    assert pair.moves(), "the move was over too soon"
    pair.lab.roll_back(pair.source_store, "before")
    pair.finish()
    assert_reads(client, expected)


def test_deleted_keys_stay_deleted_when_tokens_return_to_a_store_that_rolled_back(pair, client):
    values = pair.load_moving()
    pair.finish()
    pair.lab.roll_back(pair.target_store, "before")
    assert client.delete(*values) == len(values)
    pair.finish()
    assert_reads(client, dict.fromkeys(values))


def test_old_keys_outlast_the_rollback_of_the_target_in_the_move(pair, client):
    values = pair.load_moving()
    pair.begin()
    assert_reads(client, dict(list(values.items())[:100]))
    assert pair.moves(), "the move was over too soon"
    pair.lab.roll_back(pair.target_store)
    assert_reads(client, dict(list(values.items())[:200]))
    pair.finish()
    assert_reads(client, values)


def test_old_keys_outlast_the_rollback_of_the_target_right_after_the_move(pair, client):
    values = pair.load_moving()
    pair.finish()
    pair.lab.roll_back(pair.source_store)
    assert_reads(client, values)
    eventually(lambda: stored(pair, pair.source) == values.keys())


def test_leftovers_of_a_rollback_are_not_listed_but_reported_and_purged(pair, client, wire):
    staying = pair.names(b"stays:%d", 20, STAYING[pair.source])
    pair.load(dict.fromkeys(staying, b"1"))
    moved = pair.load_moving()
    pair.finish()
    assert client.delete(*moved) == len(moved)
    purged = pair.report("status")["servers"][pair.target]["events"].get("leftovers_purged", 0)
    pair.lab.roll_back(pair.target_store, "before")
    listed = eventually(lambda: (reply := wire("KEYS", "*")).startswith(b"*") and reply)
    assert sorted(resp.decode(listed)) == sorted(staying)
    cursor, scanned = resp.decode(wire("SCAN", 0))
    while cursor != b"0":
        cursor, keys = resp.decode(wire("SCAN", cursor, "COUNT", 100))
        scanned += keys
    assert set(scanned) == set(staying)
    eventually(lambda: stored(pair, pair.target) == set(staying))
    eventually(lambda: ("leftovers-purged", pair.target) in pair.findings())
    told = pair.report("status")["servers"][pair.target]
    assert told["events"]["leftovers_purged"] - purged == len(moved) <= told["leftovers"]["purged"]


def test_key_that_a_server_never_had_is_kept_until_the_operator_purges_it(pair, client, wire):
    (stray,) = pair.names(b"stray:%d", 1, STAYING[pair.target])
    own = pair.load_moving(20)
    pair.load({stray: b"the only copy"})
    assert client.get(stray) is None and resp.decode(wire("KEYS", "stray:*")) == []
    found = pair.report("purge", pair.source, status=[1], input="y\n")
    assert (found["purged"], found["kept"], found["example"]) == (0, 1, stray.decode())
    assert ("leftovers-kept", pair.source) in pair.findings()
    assert stray in stored(pair, pair.source)
    found = pair.report("purge", pair.source, "--yes")
    assert (found["purged"], found["kept"]) == (1, 0)
    assert stored(pair, pair.source) == own.keys()


def test_no_key_goes_when_both_shims_restart_with_each_others_store(pair, client):
    def swap():
        one, other = (Path(pair.lab.store_socket(name)) for name in (pair.source, pair.target))
        for server in (pair.source, pair.target):
            pair.lab.kill(server)
        aside = one.rename(one.with_suffix(".aside"))
        other.rename(one)
        aside.rename(other)
        for server in (pair.source, pair.target):
            pair.lab.start(server)

    def is_refused():
        leftovers = pair.report("status", status=[0, 1])["servers"][pair.target].get("leftovers")
        return f"was first that of {pair.source}" in str(leftovers)

    values = pair.load_moving()
    pair.finish()
    swap()
    eventually(is_refused, 20)
    swap()
    assert stored(pair, pair.source) == values.keys()
    assert_reads(client, values)


def test_no_key_moves_or_goes_between_two_names_of_one_store(pair, client):
    values = pair.load_moving()
    pair.lab.point(pair.target_store, pair.source_store)
    restart(pair.lab, pair.target)
    result = pair.apply(pair.target, "--timeout", 3)
    assert len(stored(pair, pair.source) & values.keys()) == len(values)
    assert result.returncode == 1 and not any(move["begun"] for move in pair.moves())
    assert ("store-shared", "server0") in pair.findings()
    assert_reads(client, values)
    pair.take_back()
    pair.lab.mend(pair.target_store)
    restart(pair.lab, pair.target)


@pytest.mark.parametrize("room_bytes", [0, 1 << 20])
def test_move_does_not_begin_until_its_target_has_room(pair, client, room_bytes):
    values = pair.load_moving(size=10_000)
    pair.lab.fill(pair.target_store, room_bytes)
    held_up = pair.apply(pair.target, "--timeout", 2)
    (move,) = pair.moves()
    assert held_up.returncode == 1 and not move["begun"] and pair.target in move["trouble"]
    assert_reads(client, values)
    pair.lab.mend(pair.target_store)
    pair.finish()
    assert_reads(client, values)


def test_move_that_is_stuck_at_a_full_target_is_reversed_with_its_changes(pair, client):
    values = pair.load_moving()
    pair.begin()
    expected = change(client, values)
    pair.lab.fill(pair.target_store)
    eventually(lambda: pair.moves()[0]["trouble"])
    first = next(iter(values))
    assert client.delete(first) == 1
    pair.take_back()
    assert pair.report("status")["servers"][pair.source]["token_share"] == pytest.approx(0.75, 0.01)
    assert_reads(client, expected | {first: None})
    eventually(lambda: not stored(pair, pair.target))


def test_large_key_moves_once_while_others_are_read(pair, client):
    def sent_bytes(server=pair.source):
        return pair.figure(server, "stats", "total_net_output_bytes")

    values, (large,), mebibytes = pair.load_moving(200), pair.names(b"large:%d", 1), 200
    items = [Random(number).randbytes(1024) for number in range(1024)]
    with store(pair.lab, pair.source) as link:
        for _ in range(mebibytes):
            link.rpush(large, *items)
    before = sent_bytes()
    pair.plan()
    eventually(lambda: [move for move in pair.moves() if move["begun"]])
    assert_reads(client, values)
    pair.finish()
    assert sent_bytes() - before < 1.5 * (mebibytes << 20)
    with store(pair.lab, pair.source) as link:
        assert link.llen(large) == mebibytes * 1024 and link.lrange(large, -1024, -1) == items


def test_function_calls_on_many_hash_tags_do_not_each_search_the_source(pair, wire):
    def searches():
        found = [pair.figure(pair.source, "commandstats", f"cmdstat_{c}") for c in ("scan", "keys")]
        return sum(each["calls"] for each in found if each)

    users = pair.names(b"{user%d}", 10_000)
    pair.load({user + b":visits": b"7" for user in users})
    assert wire("FUNCTION", "LOAD", "REPLACE", VISIT) == b"$6\r\nvisits\r\n"
    pair.begin()
    assert wire("FCALL", "visit", 1, users[0]) == b":8\r\n"
    before = searches()
    assert {wire("FCALL", "visit", 1, user) for user in users[1:201]} == {b":8\r\n"}
    assert searches() - before < 100 and pair.moves()
    pair.finish()
    assert wire("FCALL", "visit", 1, users[1]) == b":9\r\n"


def test_move_ends_although_the_source_keeps_pausing(pair, client):
    """At this rate, one walk through the source's store outlasts the time between two pauses."""
    pair.load(dict.fromkeys(pair.names(b"stays:%d", 30_000, STAYING[pair.source]), b"1"))
    values = pair.load_moving()
    pair.lab.slow(pair.source_store, 1.3, 3)
    pair.finish(rate=1000, timeout=60)
    assert_reads(client, values)


def test_shim_follows_a_failover_behind_the_stores_name(pair, client):
    values = pair.load_moving(20)
    expected = change(client, values, 5)
    pair.lab.demote(pair.source_store, point=True)
    (key,) = pair.names(b"later:%d", 1)
    eventually(lambda: takes_writes(pair, key), timeout=30)
    assert_reads(client, expected | {key: b"taken"})
    eventually(lambda: pair.report("status")["healthy"])


def test_running_shim_switches_to_a_new_address_that_the_operator_vouches_for(pair, client):
    lab, server, values = pair.lab, pair.source, pair.load_moving(20)
    shim, address = lab.daemons(server), str(lab.demote(pair.source_store))
    stores = {server: replace(lab.fabric.servers[server].store, socket=address)}
    refused = pair.apply(server, stores=stores)
    assert refused.returncode == 1 and "another store" in refused.stderr
    gate = [sys.executable, "-m", "distcache_cli.rollout.gates", "--fabric", str(pair.file)]
    gate += ["--pki", lab.environment["DISTCACHE_PKI"], "preview", "--vouch"]
    previews = [lab.run([*gate, *names], capture_output=True) for names in ([], [server])]
    assert [preview.returncode for preview in previews] == [1, 0]
    accepted = pair.apply(server, "--vouch", server, stores=stores)
    assert accepted.returncode == 0, accepted.stderr
    (key,) = pair.names(b"later:%d", 1)
    eventually(lambda: takes_writes(pair, key), timeout=30)
    assert_reads(client, values)
    assert lab.daemons(server) == shim
    # Its own fabric file still has the old address.
    restart(lab, server)
    eventually(lambda: takes_writes(pair, key), timeout=30)
    lab.mend(pair.source_store)
    assert pair.apply(server, "--vouch", server).returncode == 0


@pytest.mark.parametrize(
    ("cause", "finding"),
    [
        ("READONLY", "store-read-only"),
        ("OOM", "store-full"),
        ("MISCONF", "store-cannot-save"),
        ("NOREPLICAS", "store-lacks-replicas"),
        ("PAUSED", "store-paused"),
    ],
)
def test_store_that_refuses_writes_is_reported_and_still_read(pair, client, cause, finding):
    def exported():
        with lab.open_socket("client0", "tcp") as link:
            link.settimeout(30)
            link.connect((its.host, its.metrics_port))
            link.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            with link.makefile() as page:
                lines = page.read().splitlines()
        return f'distcache_shim_store_refuses_writes{{cause="{cause}"}} 1.0' in lines

    lab, server, values = pair.lab, pair.source, pair.load_moving(20)
    its, (key,) = lab.fabric.servers[server], pair.names(b"later:%d", 1)
    faults = {"READONLY": lab.demote, "OOM": lab.fill}
    faults.get(cause, lambda name: lab.refuse(name, cause))(pair.source_store)
    eventually(exported, timeout=30)
    assert {code for code, _ in pair.findings() if code != "leftovers-purged"} == {finding}
    status = distcache("status", lab=lab).stdout
    assert "DEGRADED" in status and cause in status
    assert not takes_writes(pair, key)
    assert_reads(client, values)
    # It must also be able to connect to a store in that state.
    restart(lab, server)
    assert_reads(client, values)
    if cause == "OOM":
        assert client.delete(*values) == len(values)
    lab.mend(pair.source_store)
    eventually(lambda: not exported() and takes_writes(pair, key), timeout=30)

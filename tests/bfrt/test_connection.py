"""Deadlines, lost drivers and predecessors."""

import socket
import threading

import pytest

from bfrt.probe import ETHER_TYPE, WAIT_S, eventually, frame
from distcache_agent.bfrt import Code, Entry, Session, SessionLostError, SessionOptions
from distcache_core.bfrt.channel import RpcError
from distcache_softswitch.bfrt import Driver, Server

IMPATIENT = SessionOptions(patience_s=0)
PATIENT = SessionOptions(patience_s=WAIT_S)
HOST = Entry((1,), "to_host", {"port": 1})
REPORT = Entry((ETHER_TYPE, (0, 0), 0), "report", {})


def test_no_driver_is_a_lost_session():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(SessionLostError, match=f"{address}.*UNAVAILABLE"):
            Session("probe", address, SessionOptions(patience_s=0.1))


def test_a_listener_that_says_nothing_runs_into_the_deadline():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(SessionLostError, match="DEADLINE_EXCEEDED"):
            Session("probe", address, SessionOptions(deadline_s=0.2, patience_s=0))


def test_the_wrong_program_is_named(server):
    with pytest.raises(SessionLostError, match='does not run a program named "spine"'):
        Session("spine", server.address, IMPATIENT)


@pytest.mark.parametrize("method", ["table_set", "table_default"])
def test_a_hung_call_ends_the_session_at_its_deadline(server, device, monkeypatch, method):
    options = SessionOptions(deadline_s=1.0, patience_s=WAIT_S)
    release, real = threading.Event(), getattr(device, method)
    with Session("probe", server.address, options) as session:
        monkeypatch.setattr(device, method, lambda *args: release.wait(WAIT_S) and real(*args))
        with pytest.raises(SessionLostError, match="DEADLINE_EXCEEDED"):
            session.table("hosts").upsert([HOST])
            session.table("hosts").entries()
        assert not server.is_healthy(0.01)
        release.set()
        with pytest.raises(SessionLostError, match="DEADLINE_EXCEEDED"):
            session.chip.config()
        Session("probe", server.address, PATIENT).close()


def test_a_dead_driver_wakes_the_digest_reader_and_a_new_session_finds_its_successor(device):
    with Server(Driver(device), 0) as server, Session("probe", server.address) as session:
        stopper = threading.Thread(target=server.close)
        stopper.start()
        with pytest.raises(SessionLostError):
            session.digests(WAIT_S)
        with pytest.raises(SessionLostError):
            session.table("hosts").upsert([HOST])
        stopper.join()
    with Server(Driver(device), server.port), Session("probe", server.address, PATIENT) as session:
        assert session.chip.config().pipes == 2


def test_a_session_waits_for_its_predecessor_and_finds_its_entries(server, driver, monkeypatch):
    first = Session("probe", server.address)
    first.table("hosts").upsert([HOST])
    with pytest.raises(SessionLostError, match="Is a second agent running"):
        Session("probe", server.address, IMPATIENT)
    bind = driver.set_config

    def refuse_and_then_leave(request):
        try:
            return bind(request)
        finally:
            first.close()

    monkeypatch.setattr(driver, "set_config", refuse_and_then_leave)
    with Session("probe", server.address, PATIENT) as second:
        assert second.table("hosts").entries() == [HOST]


def test_an_id_that_is_held_is_passed_over(server, connect, monkeypatch):
    connect(5).subscribe()
    draws = [6, 4]
    monkeypatch.setattr("secrets.randbelow", lambda _: draws.pop())
    Session("probe", server.address, PATIENT).close()
    assert draws == []


def test_a_pipeline_being_replaced_ends_the_session(server, driver, monkeypatch):
    def replacing(*_):
        raise RpcError(Code.UNAVAILABLE, "the pipeline is being replaced")

    monkeypatch.setattr(driver, "write", replacing)
    with Session("probe", server.address) as session:  # noqa: SIM117
        with pytest.raises(SessionLostError, match="being replaced"):
            session.table("hosts").upsert([HOST])


def test_uncollected_digests_are_bounded_and_the_newest_are_kept(server, device):
    with Session("probe", server.address, SessionOptions(digest_limit=10)) as session:
        session.table("rules").upsert([REPORT])
        for address in range(100):
            device.inject(0, frame(address))
        eventually(lambda: session.dropped_digests == 90)
        assert [fields["address"] for _, fields in session.digests()] == list(range(90, 100))


def test_an_in_process_session_needs_no_thread_socket_or_sleep(driver, device, monkeypatch):
    for name in "threading.Thread", "grpc.insecure_channel", "time.sleep":
        monkeypatch.setattr(name, None)
    with Session("probe", driver) as session:
        with pytest.raises(SessionLostError, match="another client is bound"):
            Session("probe", driver)
        session.table("rules").upsert([REPORT])
        device.inject(0, frame(1))
        assert len(session.digests(WAIT_S)) == 1
        assert session.digests(3600) == []
    with pytest.raises(SessionLostError, match="closed"):
        session.digests()
    Session("probe", driver).close()

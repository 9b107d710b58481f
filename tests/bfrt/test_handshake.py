"""Subscribing, binding and digests, as the chip's driver does them."""

import pytest

from bfrt.probe import ETHER_TYPE, eventually, frame, outcome
from distcache_agent.bfrt import Session
from distcache_core.bfrt.channel import Code
from distcache_softswitch.bfrt import Server
from distcache_softswitch.device import Ternary
from distcache_softswitch.errors import EngineError


def report_everything(device):
    key = {"ether_type": ETHER_TYPE, "address": Ternary(0, 0)}
    device.table_set("pipe.Ingress.rules", key, "Ingress.report", {})


def test_a_subscription_is_answered_once(connect):
    client = connect(1)
    reply = client.subscribe()
    assert reply.subscribe.HasField("status") and reply.subscribe.status.code == 0
    client.send(subscribe={})
    assert client.hang_up() == []


def test_a_duplicate_id_ends_only_the_second_stream(raw, connect):
    assert outcome(connect(raw.id).subscribe) == (Code.INVALID_ARGUMENT, [])
    assert raw.codes(("INSERT", raw.host(1))) == []


def test_bind_before_subscribing_is_unavailable(connect):
    assert outcome(connect(1).bind) == (Code.UNAVAILABLE, [])


def test_a_bound_program_cannot_be_bound_again_by_anyone(raw, connect):
    other = connect(2)
    other.subscribe()
    assert outcome(other.bind) == outcome(raw.bind) == (Code.ALREADY_EXISTS, [])


def test_bind_needs_exactly_one_known_program(connect):
    client = connect(1)
    client.subscribe()
    assert outcome(lambda: client.bind("other")) == (Code.NOT_FOUND, [])
    assert outcome(lambda: client.bind("probe", "probe")) == (Code.INVALID_ARGUMENT, [])


def test_an_unbound_subscriber_gets_unknown_with_no_details(connect):
    client = connect(1)
    client.subscribe()
    assert outcome(lambda: client.write(("INSERT", client.host(1)))) == (Code.UNKNOWN, [])
    assert outcome(lambda: client.read(client.entry("hosts"))) == (Code.UNKNOWN, [])


def test_replacing_the_pipeline_is_unimplemented(raw):
    assert outcome(lambda: raw.bind(action="VERIFY")) == (Code.UNIMPLEMENTED, [])


@pytest.mark.parametrize("leave", ["hang_up", "close"])
def test_leaving_frees_id_and_binding_and_keeps_entries(raw, connect, leave):
    raw.write(("INSERT", raw.host(1)))
    getattr(raw, leave)()

    def succeed():
        client = connect(raw.id)
        return outcome(client.subscribe)[0] == Code.OK and client

    successor = eventually(succeed)
    successor.bind()
    assert len(successor.read(successor.entry("hosts", 1))) == 1


def test_an_independent_client_writes_despite_the_binder_if_it_names_the_program(raw, connect):
    other = connect(2)
    assert outcome(lambda: other.write(("INSERT", other.host(1)))) == (Code.NOT_FOUND, [])
    other.write(("INSERT", other.host(1)), p4_name="probe")
    assert len(raw.read(raw.entry("hosts", 1))) == 1


def test_requests_are_not_tied_to_the_subscribing_connection(raw, connect):
    assert connect(raw.id).codes(("INSERT", raw.host(1))) == []


def test_the_twenty_first_session_is_refused(connect):
    for client_id in range(20):
        connect(client_id).subscribe()
    assert outcome(connect(20).subscribe) == (Code.RESOURCE_EXHAUSTED, [])


def test_the_schema_is_served_before_any_handshake(connect):
    client = connect(1)
    (config,) = client.config.config
    assert config.p4_name == "probe" and list(config.profiles[0].pipe_scope) == [0, 1]
    assert b"$PORT" not in config.bfruntime_info
    assert {"pipe.Ingress.hosts", "$PORT", "$mirror.cfg"} <= client.schema.tables.keys()


def test_digests_reach_only_the_binder_and_name_their_pipe(raw, connect, device):
    bystander = connect(2)
    bystander.subscribe()
    report_everything(device)
    device.inject(129, frame(0xAABBCCDD, 3))
    digest = next(raw.stream).digest
    assert digest.digest_id in raw.schema.digests
    assert (digest.list_id, digest.target.pipe_id) == (0, 1)
    assert [field.stream for field in digest.data[0].fields] == [b"\xaa\xbb\xcc\xdd", b"\0\3"]
    assert bystander.hang_up() == []


def test_a_binder_without_learning_gets_no_digests(connect, driver, device):
    client = connect(1)
    client.subscribe(learn=False)
    client.bind()
    report_everything(device)
    for _ in range(50):
        device.inject(0, frame(1))
        driver.deliver(device.poll_digests())
    assert client.hang_up() == []


def test_digests_without_a_listener_are_discarded(driver, device):
    report_everything(device)
    device.inject(0, frame(1))
    with Session("probe", driver) as session:
        device.inject(0, frame(2))
        assert [fields["address"] for _, fields in session.digests()] == [2]


def test_digest_ack_ends_the_stream_and_strands_id_and_binding(raw, connect):
    raw.send(digest_ack={})
    assert outcome(lambda: next(raw.stream)) == (Code.UNIMPLEMENTED, [])
    assert outcome(connect(raw.id).subscribe) == (Code.INVALID_ARGUMENT, [])
    other = connect(2)
    other.subscribe()
    assert outcome(other.bind) == (Code.ALREADY_EXISTS, [])


def test_two_servers_cannot_share_a_port(server, driver):
    with pytest.raises(EngineError, match=f"{server.address}: Address already in use$"):
        Server(driver, server.port)

import threading
from contextlib import ExitStack
from dataclasses import dataclass

import grpc
import pytest

from distcache_core import pki
from distcache_core.errors import ConfigError, Error
from distcache_core.fabric import Endpoint
from distcache_core.identity import OPERATOR, Credentials, Identity
from distcache_core.rpc import (
    MAX_MESSAGE_BYTES,
    Channel,
    Denied,
    Empty,
    Method,
    Refused,
    RpcError,
    Server,
    Unavailable,
    encode,
)
from support.control_plane import PATIENCE_S, free_ports

SHIM, AGENT = Identity("shim", "server0"), Identity("agent", "spine0")


@dataclass(frozen=True)
class Text:
    text: str


WHO = Method("Test/Who", Text, Identity, ("agent",))


def who(request, caller):
    if failure := {"refuse": Error("no, ü"), "busy": Unavailable("later")}.get(request.text):
        raise failure
    if request.text == "crash":
        raise KeyError("a secret")
    return caller


class Site(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.authority = pki.Authority.create(directory, "test")

    def credentials(self, identity, days=1):
        return Credentials(identity, self.authority.issue(identity, days).path.parent)

    def serve(self, credentials, handler=who, port=0):
        server = Server(Endpoint("127.0.0.1", port), credentials)
        server.handle(WHO, handler)
        return self.enter_context(server)

    def channel(self, server, credentials, peer=SHIM):
        return self.enter_context(Channel(server.endpoint, peer, credentials))


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path / "pki") as site:
        yield site


def ask(channel, text="", **options):
    return channel.call(WHO, Text(text), PATIENCE_S, **options)


@pytest.mark.parametrize("name", ["spine0", "Spine_0.rack-ü", "s" * 100])
def test_both_ends_know_each_other_by_any_node_name(site, name):
    shim, agent = Identity("shim", f"x{name}"), Identity("agent", name)
    server = site.serve(site.credentials(shim))
    assert ask(site.channel(server, site.credentials(agent), shim)) == agent


def test_the_certificate_and_not_the_callers_word_gives_its_role(site):
    server = site.serve(site.credentials(SHIM))
    pretender = Credentials(AGENT, site.credentials(OPERATOR).directory)
    with pytest.raises(Denied, match='operator "operator" may not call Test/Who'):
        ask(site.channel(server, pretender))


def test_without_tls_roles_are_still_checked(site):
    server = site.serve(Credentials(SHIM, None))
    assert ask(site.channel(server, Credentials(AGENT, None))) == AGENT
    with pytest.raises(Denied):
        ask(site.channel(server, Credentials(OPERATOR, None)))


def test_a_caller_with_no_certificate_reaches_no_handler(site):
    calls = []
    server = site.serve(site.credentials(SHIM), lambda request, caller: calls.append(caller))
    with pytest.raises(Unavailable):
        ask(site.channel(server, Credentials(AGENT, None)))
    trusting = grpc.ssl_channel_credentials((site.directory / "ca.crt").read_bytes())
    options = [("grpc.ssl_target_name_override", SHIM.tls_name), ("grpc.enable_http_proxy", 0)]
    with (
        grpc.secure_channel(str(server.endpoint), trusting, options) as channel,
        pytest.raises(grpc.RpcError) as failure,
    ):
        channel.unary_unary(WHO.path)(encode(Text("")), timeout=PATIENCE_S)
    assert failure.value.code() == grpc.StatusCode.UNAVAILABLE
    assert not calls


def test_a_foreign_authority_is_refused_by_either_end(site, tmp_path):
    server = site.serve(site.credentials(SHIM))
    foreign = Site(tmp_path / "foreign").credentials(AGENT)
    with pytest.raises(Unavailable, match="from another authority"):
        ask(site.channel(server, foreign))
    (foreign.directory / "ca.crt").write_bytes((site.directory / "ca.crt").read_bytes())
    with pytest.raises(Unavailable, match="refuses the certificate"):
        ask(site.channel(server, foreign))


@pytest.mark.parametrize(
    "meant",
    [Identity("shim", "server1"), Identity("shim", "Server0"), Identity("agent", "server0")],
)
def test_another_node_at_the_address_is_not_taken_for_the_one_meant(site, meant):
    server = site.serve(site.credentials(SHIM))
    with pytest.raises(Unavailable, match="certificate of another node"):
        ask(site.channel(server, site.credentials(AGENT), meant))


@pytest.mark.parametrize(("holder", "cause"), [(SHIM, "has expired"), (AGENT, "refuses the cert")])
def test_an_expired_certificate_fails_until_it_is_renewed_with_no_restart(site, holder, cause):
    shim, agent = (site.credentials(end, -0.5 if end == holder else 1) for end in (SHIM, AGENT))
    channel = site.channel(site.serve(shim), agent)
    with pytest.raises(Unavailable, match=cause):
        ask(channel)
    site.authority.issue(holder)
    assert ask(channel, wait_for_ready=True) == AGENT


def test_a_half_copied_renewal_leaves_the_previous_certificate_in_use(site, caplog):
    shim, agent = site.credentials(SHIM), site.credentials(AGENT)
    server = site.serve(shim)
    (shim.directory / "node.crt").write_text("-----BEGIN")
    (agent.directory / "node.key").write_bytes((shim.directory / "node.key").read_bytes())
    assert ask(site.channel(server, agent)) == AGENT
    assert caplog.text.count("previous certificate stays in use") == 2
    with pytest.raises(ConfigError, match="do not belong together"):
        Credentials(AGENT, agent.directory)


def test_each_kind_of_failure_reaches_the_caller_as_its_own_error(site):
    channel = site.channel(site.serve(site.credentials(SHIM)), site.credentials(AGENT))
    with pytest.raises(Refused, match=r"^no, ü$"):
        ask(channel, "refuse")
    with pytest.raises(Unavailable, match=r"^later$"):
        ask(channel, "busy")
    with pytest.raises(RpcError, match=r"internal error; see its log$"):
        ask(channel, "crash")
    with pytest.raises(RpcError, match="larger than max"):
        ask(channel, "x" * MAX_MESSAGE_BYTES)
    with pytest.raises(Refused, match="malformed Text"):
        channel.call(WHO, Empty(), PATIENCE_S)
    with pytest.raises(RpcError, match="does not know Test/Later"):
        channel.call(Method("Test/Later", Empty, Empty, ("agent",)), Empty(), PATIENCE_S)
    channel.close()
    with pytest.raises(Unavailable, match="is closed"):
        ask(channel)


def test_a_handler_that_hangs_meets_the_deadline(site):
    release = threading.Event()
    server = site.serve(site.credentials(SHIM), lambda *_: release.wait(PATIENCE_S))
    with pytest.raises(Unavailable, match=r"did not answer within 0\.1 s"):
        site.channel(server, site.credentials(AGENT)).call(WHO, Text(""), 0.1)
    release.set()


def test_a_channel_finds_a_restarted_server_and_uses_no_proxy(site, monkeypatch):
    port, unused = free_ports(2)
    for name in ("grpc_proxy", "https_proxy", "http_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{unused}")
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    server = site.serve(site.credentials(SHIM), port=port)
    channel = site.channel(server, site.credentials(AGENT))
    assert ask(channel) == AGENT
    server.stop()
    with pytest.raises(Unavailable):
        ask(channel)
    site.serve(site.credentials(SHIM), port=port)
    assert ask(channel, wait_for_ready=True) == AGENT


def test_two_servers_cannot_share_a_port(site):
    server = site.serve(site.credentials(SHIM))
    with pytest.raises(ConfigError, match="the port is in use"):
        site.serve(site.credentials(SHIM), port=server.endpoint.port)

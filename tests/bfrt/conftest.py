import pytest

from bfrt.probe import SOURCE, Raw
from distcache_agent.bfrt import Session
from distcache_core.bfrt import messages
from distcache_softswitch.bfrt import Driver, Server
from distcache_softswitch.device import build, open_device


@pytest.fixture(scope="session")
def probe_program():
    return build(SOURCE, "user")


@pytest.fixture
def device(probe_program):
    with open_device(probe_program, "user", pipes=2) as device:
        yield device


@pytest.fixture
def driver(device):
    return Driver(device, messages.own())


@pytest.fixture
def server(driver, device):
    with Server(driver, 0) as server:
        yield server
        # Spares each test the wait for the digest thread.
        device.close()


@pytest.fixture
def connect(server):
    clients = []

    def connect(client_id):
        clients.append(Raw(server.address, client_id))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def raw(connect):
    """A client that has subscribed and bound."""
    client = connect(1)
    client.subscribe()
    client.bind()
    return client


@pytest.fixture(params=["grpc", "in-process", "grpc-with-sde-messages"])
def switch(request, driver):
    """A session, on each transport and with each source of messages."""
    pb = messages.from_sde() if "sde" in request.param else messages.own()
    if pb is None:
        pytest.skip("bfrt_grpc is not installed; set SDE_INSTALL")
    target = driver if request.param == "in-process" else request.getfixturevalue("server").address
    with Session("probe", target, pb=pb) as session:
        yield session

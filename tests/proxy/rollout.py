"""The proxy under real systemd, put there by the playbook. `make test-deploy` runs it."""

from dataclasses import replace

import pytest

from deploy.site import fabric_of, site
from distcache_core.fabric import PROXY_SOCKET, Proxy

pytestmark = pytest.mark.timeout(3600)
UNIT = "client0", "distcache-proxy"


def test_proxy_is_deployed_reloaded_left_alone_and_removed():
    plain = fabric_of(spines=1, servers=1, controllers=1)
    proxy = Proxy(port=6390, socket=True, password_file="/etc/50% $ecret")
    fabric = replace(plain, clients={"client0": replace(plain.clients["client0"], proxy=proxy)})
    with site(fabric) as operator:
        on_client = lambda script: operator.hosts.run("client0", script)  # noqa: E731
        on_client("echo word >'/etc/50% $ecret'; chmod 644 '/etc/50% $ecret'")
        operator.bundle()
        operator.playbook("deploy.yml")
        before = operator.processes()[UNIT]
        on_client("systemctl reload distcache-proxy")
        source = (
            "from redis import Redis; Redis('127.0.0.1', 6390, 0, 'word').set('key', 'value'); "
            f"print(Redis(unix_socket_path='{PROXY_SOCKET}', password='word').get('key'))"
        )
        assert on_client(f'/opt/distcache/bin/python -c "{source}"').strip() == "b'value'"
        assert operator.playbook("deploy.yml", "--limit", "client0").changed == set()
        assert operator.processes()[UNIT] == before
        operator.describe(plain)
        operator.playbook("deploy.yml", "--limit", "client0")
        assert UNIT not in operator.processes()

"""From the fabric file's `proxy` and `store` sections to what is run."""

import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from distcache_cli.commands.proxy import _front_cache
from distcache_cli.main import command_parser
from distcache_cli.rollout.inventory import inventory
from distcache_core.fabric import PROXY_SOCKET, Endpoint, FrontCacheSettings, Proxy, Store
from distcache_core.fabric_file import FabricFileError, dump_fabric, parse_fabric
from distcache_lab.network.topology import lab_fabric

FABRIC = lab_fabric(engine="xdp")


def with_proxy(**settings):
    client = replace(FABRIC.clients["client0"], proxy=Proxy(**settings))
    return replace(FABRIC, clients=FABRIC.clients | {"client0": client})


def test_units_options_are_the_commands():
    fabric = with_proxy(bind="::1", tls_port=6380, socket=True, cert_file='/a "b".pem', port=0)
    assert parse_fabric(dump_fabric(fabric)) == fabric
    assert parse_fabric(dump_fabric(with_proxy())) == with_proxy()
    nodes = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    node = nodes["client0"]["distcache_node"]
    args = command_parser("proxy").parse_args(shlex.split(node["proxy_options"]))
    assert (args.listen, args.tls_listen) == ([], [Endpoint("::1", 6380)])
    assert (args.socket, args.cert_file, args.metrics.port) == (PROXY_SOCKET, '/a "b".pem', 9394)
    assert "proxy" in node["roles"] and "proxy" not in nodes["client1"]["distcache_node"]["roles"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"port": 0}, "listens nowhere"),
        ({"tls_port": 6380}, "no certificate"),
        ({"cert_file": "/c"}, "TLS off"),
        ({"port": 9394}, "port 9394"),
        ({"bind": "localhost"}, "not an IP address"),
        ({"front_cache": FrontCacheSettings(1.0)}, "neither a size nor"),
        ({"front_cache": FrontCacheSettings(1.0, 8, 1.1)}, "both a size and"),
        ({"front_cache": FrontCacheSettings(0.0, 8)}, "out of range"),
        ({"front_cache": FrontCacheSettings(1.0, 8), "workers": 2}, "several workers and a front"),
        ({"workers": 0}, "out of range"),
    ],
)
def test_mistake_is_named(settings, words):
    with pytest.raises(FabricFileError, match=words):
        parse_fabric(dump_fabric(with_proxy(**settings)))


def test_stores_are_of_one_kind_and_have_its_port():
    server = replace(FABRIC.servers["server1"], store=Store("memcached"))
    assert (server.store.port, Store().port) == (11211, 6379)
    with pytest.raises(FabricFileError, match="one kind"):
        parse_fabric(dump_fabric(replace(FABRIC, servers=FABRIC.servers | {"server1": server})))


@pytest.mark.parametrize(
    "front", [None, FrontCacheSettings(0.5, 512), FrontCacheSettings(2.0, None, 1.1, 8)]
)
def test_front_cache_goes_from_the_file_to_the_proxy(front):
    fabric = parse_fabric(dump_fabric(with_proxy(front_cache=front)))
    nodes = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    options = shlex.split(nodes["client0"]["distcache_node"]["proxy_options"])
    assert _front_cache(command_parser("proxy").parse_args(options)) == front


@pytest.mark.parametrize("workers", [1, 4])
def test_workers_go_from_the_file_to_the_proxy(workers):
    fabric = parse_fabric(dump_fabric(with_proxy(workers=workers)))
    nodes = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    options = shlex.split(nodes["client0"]["distcache_node"]["proxy_options"])
    assert command_parser("proxy").parse_args(options).workers == workers


@pytest.mark.parametrize("splits", [False, True])
def test_splitting_of_transactions_goes_from_the_file_to_the_proxy(splits):
    fabric = parse_fabric(dump_fabric(with_proxy(split_transactions=splits)))
    nodes = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    options = shlex.split(nodes["client0"]["distcache_node"]["proxy_options"])
    assert command_parser("proxy").parse_args(options).split_transactions == splits


def test_front_cache_is_refused_before_memcached():
    fabric = with_proxy(front_cache=FrontCacheSettings(1.0, 8))
    servers = {name: replace(s, store=Store("memcached")) for name, s in fabric.servers.items()}
    with pytest.raises(FabricFileError, match="needs Redis"):
        parse_fabric(dump_fabric(replace(fabric, servers=servers)))

"""What the rollout asks of a store, and passes on to the controllers, with no hosts."""

import json
import socket
import subprocess
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from deploy.pieces import ANSIBLE, ansible, survey
from distcache_cli.rollout.inventory import inventory
from distcache_core.fabric import Store
from distcache_core.fabric_file import load_fabric
from support.solo import RedisServer

EXAMPLE = load_fabric(ANSIBLE / "fabric.example.yml")


def problems(store, oldest=None):
    name, server = next(iter(EXAMPLE.servers.items()))
    fabric = replace(EXAMPLE, servers=EXAMPLE.servers | {name: replace(server, store=store)})
    hosts = inventory(fabric, Path("fabric.yml"), Path("pki"))["_meta"]["hostvars"]
    needs = json.loads(json.dumps(hosts[name]["distcache_node"]["needs"]))
    if oldest:
        needs["redis"]["oldest"] = oldest
    return list(survey.store_problems(needs["store"], needs["redis"]))


def test_redis_6_is_refused():
    def answer():
        with listener.accept()[0] as link, link.makefile("rb") as commands:
            while commands.readline() not in (b"QUIT\r\n", b""):
                pass
            link.sendall(b"$32\r\n# Server\r\nredis_version:6.2.14\r\n\r\n+OK\r\n")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, daemon=True).start()
        (problem,) = problems(Store(port=listener.getsockname()[1]))
    assert problem.endswith("is Redis 6.2.14. Upgrade it to 7.0 or later.")


def test_version_is_seen_through_a_password_and_tls_or_else_left_to_the_shim(tmp_path):
    crt, key, password = (str(tmp_path / name) for name in ("crt", "key", "password"))
    Path(password).write_text("open sesame\n")
    request = ["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=store"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", crt]
    subprocess.run(request, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    tls = ["--tls-port", port, "--tls-cert-file", crt, "--tls-key-file", key]
    with RedisServer(
        tmp_path, *tls, "--tls-ca-cert-file", crt, "--requirepass", "open sesame"
    ) as server:
        local = Store(socket=server.socket, password_file=password)
        remote = Store(port=port, tls=True, ca_file=crt, cert_file=crt, key_file=key)
        for store in (local, replace(remote, username="default", password_file=password)):
            assert problems(store) == []
            assert "Upgrade it to 99.0 or later" in problems(store, [99, 0])[0]
        assert problems(remote, [99, 0]) == []
    assert "does not answer" in problems(local)[0]


@pytest.mark.parametrize(
    ("given", "servers"),
    [("other=1", []), ("distcache_vouch=a,b", ["a", "b"]), ('{"distcache_vouch": ["a"]}', ["a"])],
)
def test_servers_that_are_vouched_for_reach_the_gates(tmp_path, given, servers):
    task = ["-m", "debug", "-a", "var=node_vouch", "-e", "@roles/node/vars/main.yml", "-e", given]
    host = next(iter(EXAMPLE.servers))
    options = ["--connection=local", "--playbook-dir=."]
    result = ansible("ansible", host, *options, *task, fabric="fabric.example.yml", home=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert yaml.safe_load(result.stdout.partition("=>")[2]) == {"node_vouch": ["--vouch", *servers]}

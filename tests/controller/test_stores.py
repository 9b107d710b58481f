"""The store's contract on both back ends, and what each keeps or reads."""

import subprocess
import time
from dataclasses import replace
from random import Random

import pytest

from distcache_controller.etcd_store import EtcdStore
from distcache_controller.paxos.disk import AcceptorFile
from distcache_controller.paxos.register import PaxosRegister
from distcache_controller.store import EMPTY, Conflict, StoreError
from distcache_core import pki
from distcache_core.errors import ConfigError
from distcache_core.fabric import Etcd
from support.control_plane import EtcdProcess, free_ports, wait_for


def finish(store):
    return wait_for(lambda: store.poll(time.monotonic()))


def read(store):
    store.begin_read(time.monotonic())
    return finish(store)


def swap(store, revision, value):
    store.begin_swap(revision, value, time.monotonic())
    return finish(store)


@pytest.fixture
def open_store(backend, request, tmp_path):
    def open_again():
        if backend == "etcd":
            settings = Etcd((request.getfixturevalue("etcd").url,), f"/{tmp_path.name}")
            return EtcdStore(settings, "test", lambda: None)
        file, random = AcceptorFile(tmp_path, "only"), Random()
        return PaxosRegister(file.load(random), ["only"], file.save, lambda *_: None, random)

    return open_again


def test_a_swap_takes_effect_only_on_the_revision_that_it_names(open_store):
    store = open_store()
    assert read(store) == EMPTY
    first = swap(store, 0, b"\x00\xff one")
    assert isinstance(swap(store, 0, b"late"), Conflict)
    second = swap(store, first.revision, b"two" * 100_000)
    assert isinstance(swap(store, first.revision, b"late"), Conflict)
    assert 0 < first.revision < second.revision
    assert read(open_store()) == second


def test_the_state_of_another_replica_is_refused(tmp_path):
    AcceptorFile(tmp_path, "controller0").load(Random())
    with pytest.raises(ConfigError, match='acceptor is damaged: it is the state of "controller0"'):
        AcceptorFile(tmp_path, "controller1").load(Random())


def test_an_etcd_endpoint_that_is_down_is_passed_over(etcd):
    down = f"http://127.0.0.1:{free_ports(1)[0]}"
    store = EtcdStore(Etcd((down, etcd.url), "/failover"), "test", lambda: None)
    assert swap(store, 0, b"one").value == b"one"


def test_missing_etcd_tls_files_are_named_at_start(tmp_path):
    settings = Etcd(("https://127.0.0.1:1",), ca_file=str(tmp_path / "none.crt"))
    with pytest.raises(ConfigError, match=r"none\.crt"):
        EtcdStore(settings, "test", lambda: None)


def test_etcd_is_reached_over_mutual_tls_and_must_prove_itself(tmp_path):
    certificate, key = tmp_path / "etcd.crt", tmp_path / "etcd.key"
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-nodes", "-subj", "/O=etcd", "-addext", "subjectAltName=IP:127.0.0.1"),
            *("-addext", "keyUsage=digitalSignature,keyCertSign"),
            *("-keyout", key, "-out", certificate),
        ],
        check=True,
        capture_output=True,
    )
    flags = [f"--cert-file={certificate}", f"--key-file={key}", f"--trusted-ca-file={certificate}"]
    process = EtcdProcess(tmp_path, *flags, "--client-cert-auth", scheme="https")
    try:
        good = Etcd((process.url,), "/tls", str(certificate), str(certificate), str(key))
        store = EtcdStore(good, "test", lambda: None)
        wait_for(lambda: read(store) == EMPTY, "etcd's gateway")
        assert swap(store, 0, b"one").value == b"one"
        pki.Authority.create(tmp_path / "other", "other")
        foreign = replace(good, ca_file=str(tmp_path / "other" / "ca.crt"))
        assert "CERTIFICATE_VERIFY_FAILED" in str(read(EtcdStore(foreign, "test", lambda: None)))
        anonymous = replace(good, cert_file=None, key_file=None)
        assert isinstance(read(EtcdStore(anonymous, "test", lambda: None)), StoreError)
    finally:
        process.stop()

import itertools
from dataclasses import replace

import pytest

from distcache_core.fabric import Etcd
from support.control_plane import Cluster, EtcdProcess, free_ports, make_fabric

_prefixes = itertools.count()


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    process = EtcdProcess(tmp_path_factory.mktemp("etcd"))
    yield process
    process.stop()


@pytest.fixture(params=["paxos", "etcd"])
def backend(request):
    return request.param


@pytest.fixture
def make_cluster(request, tmp_path):
    """Makes a cluster whose processes are not yet started."""

    def make(backend="paxos", **shape):
        fabric = make_fabric(ports=free_ports(10), **shape)
        if backend == "etcd":
            url = request.getfixturevalue("etcd").url
            fabric = replace(fabric, etcd=Etcd((url,), f"/test{next(_prefixes)}"))
        cluster = Cluster(tmp_path, fabric)
        request.addfinalizer(cluster.close)
        return cluster

    return make

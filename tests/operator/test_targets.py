import json
from dataclasses import replace

from distcache_cli.main import main
from distcache_core.fabric import Proxy
from distcache_core.fabric_file import dump_fabric
from distcache_lab.network.topology import lab_fabric


def test_client_host_is_a_target_only_when_it_runs_a_proxy(tmp_path, capsys):
    fabric = lab_fabric()
    with_proxy = replace(fabric.clients["client0"], proxy=Proxy())
    fabric = replace(fabric, clients={**fabric.clients, "client0": with_proxy})
    (tmp_path / "fabric.yml").write_text(dump_fabric(fabric))
    assert main(["targets", "--fabric", str(tmp_path / "fabric.yml")]) == 0
    targets = {t["labels"]["instance"]: t for t in json.loads(capsys.readouterr().out)}
    assert targets["client0"]["targets"] == [f"{with_proxy.host}:9394"]
    assert targets["client0"]["labels"]["daemon"] == "proxy" and "client1" not in targets

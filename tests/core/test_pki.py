import json

import pytest

from distcache_cli.main import main
from distcache_core import pki
from distcache_core.errors import ConfigError
from distcache_core.fabric_file import dump_fabric
from distcache_core.identity import Identity, identities
from support.control_plane import make_fabric


def contents(directory, pattern):
    return {path: path.read_bytes() for path in directory.rglob(pattern)}


def test_make_gives_each_node_its_files_and_keeps_keys_private(tmp_path):
    made = pki.make(tmp_path, fabric := make_fabric())
    assert [certificate.identity for certificate in made] == identities(fabric)
    for name in ("operator", "spine0", "server1", "controller2"):
        assert {p.name for p in (tmp_path / name).iterdir()} == {"ca.crt", "node.crt", "node.key"}
    assert {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*.key")} == {0o600}


def test_a_second_make_adds_only_what_is_missing(tmp_path):
    pki.make(tmp_path, make_fabric())
    before = contents(tmp_path, "*.*")
    assert [c.identity.name for c in pki.make(tmp_path, make_fabric(spines=3))] == ["spine2"]
    assert before.items() < contents(tmp_path, "*.*").items()


def test_an_authority_that_has_lost_its_key_is_not_silently_replaced(tmp_path):
    pki.make(tmp_path, make_fabric())
    (tmp_path / "ca.key").unlink()
    with pytest.raises(ConfigError, match=r"cannot read .*ca\.key"):
        pki.make(tmp_path, make_fabric())


@pytest.mark.parametrize("name", ["..", "a/b", "ca.key", "operator"])
def test_a_name_that_would_overwrite_other_files_is_refused(tmp_path, name):
    with pytest.raises(ConfigError, match="Rename it"):
        pki.Authority.create(tmp_path / "pki", "test").issue(Identity("agent", name))


def test_the_command_makes_shows_and_renews(tmp_path, capsys):
    (file := tmp_path / "fabric.yml").write_text(dump_fabric(make_fabric()))
    directory = str(tmp_path / "pki")
    assert main(["certs", "make", directory, f"--fabric={file}", "--days=10"]) == 0
    assert "controller2" in capsys.readouterr().out
    pki.Authority(tmp_path / "pki").issue(Identity("agent", "spine0"), days=-0.5)
    assert main(["certs", "show", directory]) == 1
    assert "expired: spine0." in capsys.readouterr().err

    keys = contents(tmp_path, "*.key")
    assert main(["certs", "renew", directory, "spine0", "--json"]) == 0
    assert [(c["name"], c["days_left"]) for c in json.loads(capsys.readouterr().out)] == [
        ("spine0", 364)
    ]
    assert main(["certs", "show", directory]) == 0
    assert main(["certs", "show", f"{directory}/leaf0", "--within=30"]) == 1
    assert main(["certs", "renew", directory]) == 0
    assert main(["certs", "show", directory, "--within=30"]) == 0
    assert contents(tmp_path, "*.key") == keys
    assert main(["certs", "renew", directory, "spine9"]) == 1
    assert "no certificate for spine9" in capsys.readouterr().err

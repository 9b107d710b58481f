"""The addresses of sources, and the journal that names them."""

import json

import pytest

from distcache_cli.main import main
from distcache_cli.migration.address import parse_addresses
from distcache_cli.migration.journal import Journal, Progress
from distcache_core.errors import ConfigError
from distcache_core.state_file import StateFile


@pytest.mark.parametrize(
    "url",
    [
        *(f"redis://user:hunter{mark}two@localhost:1" for mark in "#/?[]"),
        "redis://:123/hunter@localhost",
        "redis://:hunter",
        ":hunter#two@localhost:1",
        "redis://localhost?password=two&hunter=1",
        "redis://localhost?password=two#hunter",
        "unix://:hunter#two@/socket",
        "hunter://localhost",
        "redis://:hunter@localhost?colour=red",
        "redis://:hunter@localhost?socket_timeout=inf",
    ],
)
def test_malformed_url_is_refused_without_its_password(url):
    with pytest.raises(ConfigError, match="source 2 is not") as refusal:
        parse_addresses(["localhost:1", url], None, None)
    assert "hunter" not in str(refusal.value) and "two" not in str(refusal.value)


@pytest.mark.parametrize(
    "url", ["redis://:a%23@b@localhost", "redis://localhost?password=a%23@b&decode_responses=True"]
)
def test_password_is_taken_from_the_url_and_not_shown(url):
    (address,) = parse_addresses([url], None, None)
    assert address.options["password"] == "a#@b" and address.name == "redis://localhost"
    assert "a#" not in repr(address)


@pytest.mark.parametrize(
    "line",
    [
        "plan fabric.yml --from unix:///a unix://:hunter@/b",
        "import unix:///a --password hunter",
        "import unix:///a --password=hunter",
    ],
)
def test_argument_that_has_no_place_is_refused_without_its_password(line, capsys):
    with pytest.raises(SystemExit):
        main(line.split())
    message = capsys.readouterr().err
    assert "unrecognized arguments" in message and "hunter" not in message


def test_journal_of_the_first_release_is_continued(tmp_path):
    state = {"run_id": "r", "cursor": 7, "finished": False, "counts": {"copied": 3}, "failures": {}}
    names = ["redis://a:1", "redis://b:1/2", "redis://c:1", "unix:///d?db=4"]
    saved = {"task": ["task"], "sources": dict.fromkeys(names, state)}
    StateFile(tmp_path / "state", "import", 1).write(json.dumps(saved).encode())
    addresses = parse_addresses(["a:1", names[1], "redis://c:1?db=3", names[3]], None, None)
    journal = Journal(tmp_path / "state", ["task"], addresses, False)
    journal.begin({address.name: Progress("r") for address in addresses})
    assert journal.resumed and [each.cursor for each in journal.sources.values()] == [7] * 4

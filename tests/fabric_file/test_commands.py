"""`init`, `check` and `completion`, and the frame around every command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from distcache_cli import output
from distcache_cli.commands import check
from distcache_cli.main import COMMANDS, main
from distcache_core.fabric_file import load_fabric
from support.fabric_text import EXAMPLE, EXAMPLE_FILE, edited, line_of
from support.lab import DISTCACHE


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISTCACHE_FABRIC", raising=False)


def test_init_writes_a_valid_file_with_a_seed_of_its_own():
    assert main(["init"]) == main(["init", "other.yml"]) == main(["check"]) == 0
    assert load_fabric("fabric.yml").key_seed != load_fabric("other.yml").key_seed


def test_init_leaves_an_existing_file_alone(capsys):
    Path("fabric.yml").write_text("precious")
    assert main(["init"]) == 1
    assert Path("fabric.yml").read_text() == "precious"
    assert "already exists" in capsys.readouterr().err


def test_an_error_of_the_system_is_one_line(capsys):
    assert main(["init", "no/such\x1b/f.yml"]) == 1
    assert capsys.readouterr().err == "distcache: no/such\\x1b/f.yml: No such file or directory\n"


def test_check_lists_mistakes_as_text_or_json(capsys):
    Path("f.yml").write_text(edited("lease_s:", "lease:"))
    line = line_of("lease_s:", EXAMPLE)
    assert main(["check", "f.yml"]) == 1
    assert capsys.readouterr().err == (
        f'f.yml:{line}: tuning has the unknown key "lease". Did you mean "lease_s"?\n'
    )
    assert main(["check", "f.yml", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert not report["valid"] and [m["line"] for m in report["mistakes"]] == [line]


def test_the_fabric_file_is_found_through_the_environment(monkeypatch, capsys):
    assert main(["check"]) == 1
    assert "DISTCACHE_FABRIC" in capsys.readouterr().err
    monkeypatch.setenv("DISTCACHE_FABRIC", str(EXAMPLE_FILE))
    assert main(["check"]) == 0


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit) as caught:
        main([name, "--help"])
    assert caught.value.code == 0
    assert f"distcache {name}" in capsys.readouterr().out


def test_a_misspelt_command_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit) as caught:
        main(["chekc"])
    assert caught.value.code == 2
    assert 'Did you mean "check"?' in capsys.readouterr().err


def test_ctrl_c_is_quiet(monkeypatch, capsys):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(check, "load_fabric", interrupted)
    assert main(["check", "f.yml"]) == 130
    assert capsys.readouterr() == ("", "")


def test_a_closed_pipe_is_quiet():
    read, write = os.pipe()
    os.close(read)
    result = subprocess.run([*DISTCACHE, "init", "-"], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (result.returncode, result.stderr) == (141, b"")


def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        result = subprocess.run([*DISTCACHE, "init", "-"], stdout=full, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (1, b"distcache: No space left on device\n")


def test_keys_are_printed_as_text_and_tables_are_plain_in_a_pipe(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    keys = [b"[bold]a[/]:smile:", b"\x1b[2J\n", b"\xff\x9b", "é\u202e\x9b".encode(), b"k" * 500]
    output.console().print(output.table(["KEY"], [[key] for key in keys]))
    assert capsys.readouterr().out.split() == [
        *("KEY", "[bold]a[/]:smile:", r"\x1b[2J\n", r"\xff\x9b", r"é\u202e\u009b", "k" * 500)
    ]
    assert output.key_text(rb"\xff") != output.key_text(b"\xff")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("che", "check"),
        ("lab he", "heal"),
        ("lab run --spines 2 --e", "--engine"),
        ("lab up --engine ''", "auto user xdp model"),
        ("check --json ''", ""),
    ],
)
def test_bash_completes_commands_options_and_choices(words, expected):
    script = f"""
        source <(distcache completion bash)
        COMP_WORDS=(distcache {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
        _distcache distcache; echo "${{COMPREPLY[*]}}"
    """
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    result = subprocess.run(["bash", "-c", script], env={"PATH": path}, capture_output=True)
    assert (result.stdout.decode().strip(), result.stderr) == (expected, b"")

"""ci/setup.sh, against stand-ins for the package managers that record what they are asked."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
RECORD = 'echo "${0##*/} $*" >>"$HOME/calls"'
STAND_INS = {
    "dpkg-query": 'grep -qx "$3" "$HOME/absent" && echo not-installed || echo installed',
    "apt-get": f"""{RECORD}
        case "$*" in *install*) : >"$HOME/absent"; esac; exit ${{APT_STATUS:-0}}""",
    "sudo": '[ "$1" = -n ] || exec "$@"',
    "service": RECORD,
    "update-rc.d": RECORD,
    "python3": f"""{RECORD}
        case "$*" in *venv*)
            mkdir -p .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/distcache
            echo "$PWD/.venv" >.venv/bin/activate;;
        *native*) exit ${{NATIVE_STATUS:-0}}
        esac""",
}


@pytest.fixture
def setup(tmp_path):
    (tmp_path / "ci").mkdir()
    (tmp_path / "bin").mkdir()
    for name in ("ci/setup.sh", "ci/packages.txt", "requirements.lock", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, tmp_path / name)
    for name, body in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def run(scope, absent=(), status=0, **variables):
        (tmp_path / "absent").write_text("\n".join(absent))
        (tmp_path / "calls").write_text("")
        path = f"{tmp_path}/bin:{os.defpath}"
        environment = {"PATH": path, "HOME": str(tmp_path), **variables}
        result = subprocess.run([tmp_path / "ci/setup.sh", scope], env=environment)
        assert result.returncode == status
        return (tmp_path / "calls").read_text()

    return run


def test_only_missing_packages_are_installed_and_their_service_is_turned_off(setup):
    calls = setup("all", ["redis-server", "git"])
    assert "--no-install-recommends redis-server git\n" in calls
    assert "service redis-server stop\nupdate-rc.d redis-server disable\n" in calls


def test_a_service_that_was_there_before_is_left_alone(setup):
    assert "redis" not in setup("all", ["git"])


def test_the_demo_does_without_the_packages_of_the_tests(setup):
    assert "--no-install-recommends gcc\n" in setup("lab", ["gcc", "git"])


def test_a_failed_install_stops_the_set_up(setup):
    assert "venv" not in setup("all", ["gcc"], status=100, APT_STATUS="100")


def test_the_demo_gets_the_headers_of_python(setup):
    assert "--no-install-recommends python3-dev\n" in setup("lab", ["python3-dev"])


def test_modules_that_cannot_be_built_fail_the_set_up(setup):
    assert "native.py" in setup("all", status=1, NATIVE_STATUS="1")


def test_a_second_run_changes_nothing_and_a_new_lock_keeps_the_environment(setup, tmp_path):
    assert "-m venv" in setup("all")
    assert setup("all") == "python -c import pip\npython ci/native.py --if-changed\n"
    (tmp_path / "requirements.lock").write_text("six==1.16.0\n")
    calls = setup("all")
    assert "pip install" in calls and "-m venv" not in calls

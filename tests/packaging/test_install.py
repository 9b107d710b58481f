"""The distribution as its users get it: by pip, outside the checkout, and not as root."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support.leftovers import MARK, marked_processes

CHECKOUT = Path(__file__).parents[2]
LOCK = CHECKOUT / "requirements.lock"
NOBODY = 65534
SMALL = ["--spines", "1", "--racks", "1", "--servers", "1", "--controllers", "1"]
SMALL += ["--set", "lease_s=0.5"]
# Root's own Python may be somewhere that nobody else can read.
PYTHON = "/usr/bin/python3" if os.geteuid() == 0 else sys.executable

pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Install:
    """A virtual environment, and an ordinary user with an empty home to use it."""

    def __init__(self, directory):
        self.venv, self.home = directory / "venv", directory / "home"
        self.home.mkdir(parents=True)
        self.become = []
        if os.geteuid() == 0:
            os.chown(self.home, NOBODY, NOBODY)
            self.become = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        run(PYTHON, "-m", "venv", "--without-pip", self.venv)

    def pip(self, *arguments):
        return run(sys.executable, "-m", "pip", "--python", self.venv / "bin/python", *arguments)

    def use(self, program, *arguments):
        home = str(self.home)
        return subprocess.run(
            [*self.become, self.venv / "bin" / program, *arguments],
            env={"PATH": "/usr/local/bin:/usr/bin:/bin", "HOME": home, MARK: home},
            cwd=home,
            capture_output=True,
            text=True,
        )


@pytest.fixture(scope="module")
def place():
    mask = os.umask(0o022)
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)
    os.umask(mask)


@pytest.fixture(scope="module")
def repository(place):
    """A repository with one commit, of the checkout as it is now."""
    copy = place / "source"
    ignored = shutil.ignore_patterns(".git", ".venv", "build", ".*_cache", "__pycache__")
    shutil.copytree(CHECKOUT, copy, ignore=ignored)
    git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.net"]
    run(*git, "init", "--template=")
    run(*git, "add", ".")
    run(*git, "-c", "commit.gpgsign=false", "commit", "-m", "Snapshot")
    return copy


@pytest.fixture(scope="module")
def wheel(place, repository):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", place / "dist", repository)
    (built,) = (place / "dist").iterdir()
    return built


@pytest.fixture(scope="module")
def with_lab(place, wheel):
    install = Install(place / "lab")
    install.pip("install", "--constraint", LOCK, f"{wheel}[lab]")
    return install


def test_a_plain_install_is_the_client_alone(place, wheel):
    install = Install(place / "plain")
    install.pip("install", wheel)
    assert re.findall(r"(?m)^[\w-]+", install.pip("list", "--format=freeze")) == ["distcache"]
    assert install.use("python", "-c", "from distcache import Client").returncode == 0
    assert install.use("distcache", "--version").stdout.startswith("distcache ")
    for command, extra in ((["check", "x"], "server"), (["lab", "up"], "lab")):
        result = install.use("distcache", *command)
        assert result.returncode == 1 and result.stderr.count("\n") == 1
        assert f"pip install 'distcache[{extra}]'" in result.stderr


def test_the_wheel_has_a_working_module_for_each_c_source(with_lab, repository):
    for source in repository.glob("*/distcache*/_*.c"):
        code = f"import {source.parent.name}.{source.stem} as module; print(module.__file__)"
        result = with_lab.use("python", "-c", code)
        assert result.stdout.endswith(f"/{source.stem}.abi3.so\n"), result.stderr


def test_an_ordinary_user_runs_a_lab_from_the_wheel(with_lab):
    script = """
        id -u; distcache set k v >/dev/null
        distcache lab kill server0; distcache lab start server0
        distcache lab cut spine0; distcache lab heal spine0
        distcache lab exec --host client1 -- distcache get k
        distcache lab status | head -1; echo "$DISTCACHE_LAB"
        sleep 600 >/dev/null 2>&1 &
    """
    result = with_lab.use("distcache", "lab", "run", *SMALL, "--", "sh", "-ec", script)
    assert result.returncode == 0, result.stderr
    user, value, status, directory = result.stdout.splitlines()
    assert (int(user), value) == (os.geteuid() or NOBODY, "v") and "user engine" in status
    assert not os.path.exists(directory) and not marked_processes(with_lab.home)


def test_an_ordinary_user_is_told_that_xdp_needs_root(with_lab):
    result = with_lab.use("distcache", "lab", "up", "--engine", "xdp")
    assert result.returncode == 1 and "needs root" in result.stderr


def test_the_wheel_has_the_template_of_init(with_lab):
    assert with_lab.use("distcache", "init").returncode == 0
    assert with_lab.use("distcache", "check").returncode == 0


def test_a_lab_runs_from_a_git_url(with_lab, repository):
    with_lab.pip("uninstall", "--yes", "distcache")
    with_lab.pip("install", f"distcache[lab] @ git+file://localhost{repository}")
    result = with_lab.use("distcache", "lab", "run", *SMALL, "--", "distcache", "set", "k", "v")
    assert result.returncode == 0, result.stderr


def test_the_lock_pins_every_requirement_and_names_no_index():
    lines = [line for line in LOCK.read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; .*)?", line) for line in lines)
    pins = {line.split("==")[0]: line.split("==")[1].split()[0] for line in lines}
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    for text in sum(project["optional-dependencies"].values(), project["dependencies"]):
        wanted = Requirement(text)
        if wanted.name != "distcache":
            pin = pins.get(canonicalize_name(wanted.name))
            assert pin and pin in wanted.specifier, f"{text}: run `make lock`"

"""The building of the C modules, in a copy of the checkout whose only module is a small probe."""

import platform
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from distcache_cli.rollout import wheels
from distcache_core.errors import Error

CHECKOUT = Path(__file__).parents[2]
MACHINE = platform.machine()
OTHER = {"x86_64": "aarch64", "aarch64": "x86_64"}[MACHINE]
SOURCE, MODULE = "shim/distcache_shim/_probe.c", "shim/distcache_shim/_probe.abi3.so"
HEADER = "core/distcache_core/native/probe.h"
PROBE = """
#include <Python.h>
#include <sys/random.h>
#include "probe.h"
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_probe"};
PyMODINIT_FUNC PyInit__probe(void) {
    char byte;
    if (getrandom(&byte, 1, 0) < 0) /* new in glibc 2.25 */
        return PyErr_SetFromErrno(PyExc_OSError);
    PyObject *module = PyModule_Create(&definition);
    if (module)
        PyModule_AddIntConstant(module, "answer", ANSWER);
    return module;
}
"""

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    copy = tmp_path / "checkout"
    ignored = shutil.ignore_patterns(".*", "build", "docs", "tests", "__pycache__", "_*.c", "*.so")
    shutil.copytree(CHECKOUT, copy, ignore=ignored)
    (copy / SOURCE).write_text(PROBE)
    (copy / HEADER).parent.mkdir(exist_ok=True)
    (copy / HEADER).write_text("#define ANSWER 1\n")
    monkeypatch.setattr(wheels, "source_dir", lambda: copy / "p4_tofino")
    monkeypatch.setattr(wheels.Release, "_wheels", lambda self, own, platform: [own])
    return copy


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def native(checkout, *options):
    return python(checkout / "ci/native.py", *options)


def answer(directory):
    code = f"import sys; sys.path[0] = '{directory}'; import _probe; print(_probe.answer)"
    result = python("-c", code)
    assert result.returncode == 0, result.stderr
    return int(result.stdout)


def host(machine=MACHINE, glibc_minor=36):
    return wheels.Platform(11, 2, machine, glibc_minor)


def wheel_in(archive, directory):
    with tarfile.open(archive.path) as tar:
        (name,) = (name for name in tar.getnames() if name.endswith(".whl"))
        (directory / name).write_bytes(tar.extractfile(name).read())
    return directory / name


def modules_in(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist() if name.endswith(".so")}


def test_only_a_change_rebuilds_in_place(checkout):
    module = checkout / MODULE
    assert native(checkout, "--if-changed").returncode == 0 and answer(module.parent) == 1
    built = module.stat()
    assert native(checkout, "--if-changed").returncode == 0
    assert module.stat().st_mtime_ns == built.st_mtime_ns
    (checkout / HEADER).write_text("#define ANSWER 2\n")
    assert native(checkout, "--if-changed").returncode == 0 and answer(module.parent) == 2
    module.unlink()
    assert native(checkout, "--if-changed").returncode == 0 and module.exists()
    (checkout / SOURCE).unlink()
    assert native(checkout, "--if-changed").returncode == 0 and not module.exists()


def test_a_warning_fails_only_the_strict_build(checkout):
    (checkout / SOURCE).write_text("static int idle;\n")
    assert native(checkout).returncode == 0
    result = native(checkout, "--strict")
    assert result.returncode == 1 and "idle" in result.stderr


def test_a_build_in_place_names_the_missing_compiler(checkout, monkeypatch):
    monkeypatch.setenv("CC", "absent-cc")
    result = native(checkout, "--if-changed")
    assert result.returncode == 1 and "Install gcc and libc6-dev" in result.stderr


def test_a_compile_error_fails_the_wheel(checkout, tmp_path):
    (checkout / HEADER).write_text("")
    result = python("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, checkout)
    assert result.returncode and "ANSWER" in result.stderr and not list(tmp_path.glob("*.whl"))


def test_without_a_compiler_the_wheel_is_pure_and_works(checkout, tmp_path, monkeypatch):
    (checkout / MODULE).write_text("stale")
    monkeypatch.setenv("CC", "absent-cc")
    result = python("-m", "pip", "wheel", "-v", "--no-deps", "-w", tmp_path, checkout)
    assert result.returncode == 0 and "Install gcc and libc6-dev" in result.stderr
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    assert not modules_in(wheel)
    shutil.unpack_archive(wheel, pure := tmp_path / "pure", "zip")
    # The checkout's own packages come later on the path, so they cannot lend their modules.
    code = f"""if True:
        import sys; sys.path[0] = '{pure}'
        import distcache, distcache_shim.__main__ as shim
        print(distcache.__file__, shim.__file__)"""
    result = python("-c", code)
    assert result.stdout.count(str(pure)) == 2, result.stderr


def test_a_release_gains_the_modules_once_they_can_be_built(
    checkout, tmp_path, monkeypatch, capsys
):
    name = wheels.Release(tmp_path).name
    (checkout / MODULE).write_text("stale")
    release = wheels.Release(tmp_path)
    assert release.name == name
    with monkeypatch.context() as without:
        without.setenv("CC", "absent-cc")
        pure = release.archive(host())
    assert "Install gcc" in capsys.readouterr().err and not modules_in(wheel_in(pure, tmp_path))

    full = release.archive(host())
    assert full.name != pure.name and not capsys.readouterr().err
    wheel = wheel_in(full, tmp_path)
    assert wheel.name.endswith(f"-cp311-abi3-linux_{MACHINE}.whl")
    shutil.unpack_archive(wheel, tmp_path / "full", "zip")
    assert answer(tmp_path / "full/distcache_shim") == 1

    wheels.check_glibc(wheel, host(glibc_minor=25))
    with pytest.raises(Error, match=r"_probe\.abi3\.so.* needs glibc 2\.25"):
        wheels.check_glibc(wheel, host(glibc_minor=24))
    monkeypatch.setenv("CC", "absent-cc")
    assert release.archive(host()) == full
    (checkout / HEADER).write_text("#define ANSWER 2\n")
    assert wheels.Release(tmp_path).name != name


def test_another_machine_gets_its_own_modules_or_none(checkout, tmp_path, capsys):
    assert native(checkout).returncode == 0
    wheel = wheel_in(wheels.Release(tmp_path).archive(host(OTHER)), tmp_path)
    if shutil.which(f"{OTHER}-linux-gnu-gcc"):
        (module,) = modules_in(wheel).values()
        assert wheel.name.endswith(f"-cp311-abi3-linux_{OTHER}.whl")
        assert module[18] == {"x86_64": 62, "aarch64": 183}[OTHER]
    else:
        assert wheel.name.endswith("-py3-none-any.whl") and not modules_in(wheel)
        assert f"Install gcc-{OTHER.replace('_', '-')}-linux-gnu" in capsys.readouterr().err

"""Builds programs, and keeps each build under the digest of all that went into it."""

import fcntl
import functools
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from distcache_softswitch import abi, toolchain
from distcache_softswitch.device import Engine, Program
from distcache_softswitch.errors import EngineError, InvalidArgumentError
from distcache_softswitch.translator.preprocessor import LINE_MARKER, preprocess

UNUSED_LIFETIME_S = 30 * 86400

_PACKAGE = Path(__file__).parent
RUNTIME_DIR = _PACKAGE / "runtime"
_BINARIES = {"user": "switch.so", "xdp": "switch.bpf.o"}


def cache_dir() -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    return Path(base if os.path.isabs(base) else os.path.expanduser("~/.cache"), "distcache")


def build_cached(path: Path, engine: Engine, defines: Mapping[str, int | str]) -> Program:
    if engine not in _BINARIES:
        raise InvalidArgumentError(f"the software switch's engines are user and xdp, not {engine}")
    text = preprocess(path, defines)
    compiler = toolchain.compiler(engine)
    inputs = [LINE_MARKER.sub("", text).split(), compiler, os.stat(compiler[0]).st_mtime_ns]
    inputs += [os.uname().machine, _own_digest()]
    digest = hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]
    directory = cache_dir() / "softswitch" / f"{engine}-{digest}"
    description, binary = directory / "program.json", directory / _BINARIES[engine]
    try:
        if not (description.exists() and binary.exists()):
            directory.parent.mkdir(parents=True, exist_ok=True)
            with _one_builder(directory.with_suffix(".lock")):
                if not (description.exists() and binary.exists()):
                    _build(text, path, engine, compiler, directory)
                    _prune(directory.parent)
        with suppress(OSError):
            os.utime(directory)
        stored = json.loads(description.read_bytes())
    except (OSError, ValueError) as error:
        raise EngineError(
            f"the build cache {directory} cannot be used: {error}. "
            "Remove it, or set XDG_CACHE_HOME to a directory that can be written."
        ) from error
    return Program(path.stem, stored["schema"], engine, binary, stored["layout"])


@functools.cache
def _own_digest() -> str:
    """Covers the code that shapes a build, and so is also the version of the cache's format."""
    files = [_PACKAGE / name for name in ("abi.py", "builder.py", "device.py")]
    for pattern in ("translator/*.py", "translator/*.lark", "runtime/*.[ch]"):
        files += sorted(_PACKAGE.glob(pattern))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


def _prune(builds: Path) -> None:
    for entry in builds.iterdir():
        with suppress(OSError):
            if time.time() - entry.stat().st_mtime > UNUSED_LIFETIME_S:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


@contextmanager
def _one_builder(lock_path: Path) -> Iterator[None]:
    deadline = time.monotonic() + 2 * toolchain.TIMEOUT_S
    with lock_path.open("w") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise EngineError(f"another build holds {lock_path} and never ends") from None
                time.sleep(0.05)
        yield


def _build(text: str, path: Path, engine: Engine, compiler: list[str], directory: Path) -> None:
    from distcache_softswitch.translator.pipeline import translate

    translation = translate(text, str(path))
    with tempfile.TemporaryDirectory(dir=directory.parent, prefix="building-") as temporary:
        work = Path(temporary, "build")
        work.mkdir()
        (work / "abi.h").write_text(abi.c_header())
        (work / "program.h").write_text(translation.c)
        stored = {"schema": translation.schema, "layout": translation.layout}
        (work / "program.json").write_text(json.dumps(stored))
        source, binary = RUNTIME_DIR / f"{engine}.c", work / _BINARIES[engine]
        includes = [f"-I{work}", f"-I{source.parent}"]
        result = toolchain.run([*compiler, *includes, str(source), "-o", str(binary)])
        if result.returncode:
            raise EngineError(f"{compiler[0]} failed on {path.name}:\n{result.stderr[-2000:]}")
        for file in work.iterdir():
            with file.open("rb") as written:
                os.fsync(written.fileno())
        shutil.rmtree(directory, ignore_errors=True)
        work.rename(directory)

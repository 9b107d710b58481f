"""Runs the fuzz targets under Atheris: python -m fuzz.guided SECONDS [TARGET...]

Corpora, and the input of any crash, are kept under build/fuzz/.
"""

import multiprocessing
import sys
from contextlib import suppress
from pathlib import Path

import atheris

from distcache_core.errors import Error

PACKAGES = ("core", "shim", "proxy", "lab", "controller", "softswitch")
with atheris.instrument_imports(include=["distcache", *(f"distcache_{name}" for name in PACKAGES)]):
    from fuzz.targets import TARGETS

CORPORA = Path(__file__).resolve().parents[2] / "build" / "fuzz"


def fuzz(name, seconds):
    function, seeds = TARGETS[name]
    corpus = CORPORA / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed{number}").write_bytes(seed)

    def one_input(data):
        with suppress(Error):
            function(data)

    flags = [f"-max_total_time={seconds}", "-timeout=20", "-verbosity=0"]
    atheris.Setup([name, str(corpus), f"-artifact_prefix={corpus}-", *flags], one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    failed = []
    for name in sys.argv[2:] or TARGETS:
        print(f"Fuzzing {name}.", flush=True)
        process = multiprocessing.get_context("fork").Process(target=fuzz, args=(name, sys.argv[1]))
        process.start()
        process.join()
        failed += [name] * bool(process.exitcode)
    sys.exit(f"Faults were found in: {', '.join(failed)}" if failed else 0)

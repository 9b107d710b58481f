"""`distcache import`"""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from time import monotonic

import redis

from distcache import Error
from distcache_cli.arguments import at_least
from distcache_cli.migration.journal import Journal, Progress
from distcache_cli.migration.source import NotCopied, Source
from distcache_cli.migration.target import Target
from distcache_cli.output import add_json_option, key_text, print_json, printable
from distcache_cli.progress import progress
from distcache_core.secret_file import read_secret

DEFAULT_STATE = "distcache-import.state"
SAVE_PERIOD_S = 1.0
LISTED_FAILURES = 100
SHOWN_KEY_BYTES = 200
_VERDICTS = ("copied", "kept", "expired", "failed")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="HOST:PORT, or a redis(s):// or unix:// URL")
    add("--password-file", metavar="FILE", help="the sources' password")
    add("--match", metavar="PATTERN", help="copy only the keys that match, as in SCAN")
    add("--replace", action="store_true", help="overwrite keys that the fabric already has")
    add(
        "--state",
        type=Path,
        default=Path(DEFAULT_STATE),
        metavar="FILE",
        help=f"where progress is kept (default: ./{DEFAULT_STATE})",
    )
    add("--restart", action="store_true", help="start from the beginning, whatever that file says")
    add("--config", metavar="FILE", help="the client file (default: $DISTCACHE_CONFIG)")
    add("--timeout", type=at_least(0.01), default=10.0, metavar="SECONDS", help="default: 10")
    add_json_option(parser)
    parser.epilog = "Run the same command again to go on after an interruption."


def run(args: argparse.Namespace) -> None:
    password = args.password_file and read_secret(args.password_file, "the password")
    sources = {s.name: s for s in (Source(address, password) for address in args.sources)}
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with Target(args.config, timeout=args.timeout) as target:
        target.replace = args.replace
        task = [target.identity, ascii(args.match), str(args.replace)]
        journal = Journal(args.state, task, list(sources), args.restart)
        _copy_all(sources, target, journal, None if args.match is None else os.fsencode(args.match))
    journal.remove()
    _report(journal, args.json)


def _copy_all(
    sources: dict[str, Source], target: Target, journal: Journal, match: bytes | None
) -> None:
    keys = 0
    for name, source in sources.items():
        try:
            run_id, keys = source.run_id(), keys + source.size()
        except redis.RedisError as error:
            raise Error(f"cannot read {name}: {error}") from None
        state = journal.sources[name]
        if not state.finished and (state.run_id != run_id or not run_id):
            journal.sources[name] = Progress(run_id)
    journal.save()
    with progress("Resuming the import" if journal.resumed else "Importing") as show:
        saved_at = monotonic()

        def note_progress() -> None:
            nonlocal saved_at
            seen = sum(map(journal.total, _VERDICTS))
            show(seen / max(keys, 1), f"{seen:,} of {keys:,} keys")
            if monotonic() - saved_at >= SAVE_PERIOD_S:
                journal.save()
                saved_at = monotonic()

        for name, source in sources.items():
            try:
                _copy(source, target, journal.sources[name], match, note_progress)
            except (redis.RedisError, Error) as error:
                raise Error(
                    f"the import of {name} stopped: {str(error).rstrip('.')}. "
                    "Run the same command again to go on."
                ) from None
            finally:
                journal.save()


def _copy(
    source: Source, target: Target, state: Progress, match: bytes | None, step: Callable[[], None]
) -> None:
    while not state.finished:
        cursor, keys = source.scan(state.cursor, match)
        counts = Counter(state.counts)
        for entries in source.read(keys, target.max_value_bytes):
            for key, verdict in target.write(entries, source):
                counts["failed" if isinstance(verdict, NotCopied) else verdict] += 1
                if isinstance(verdict, NotCopied) and len(state.failures) < LISTED_FAILURES:
                    state.failures[key_text(key[:SHOWN_KEY_BYTES])] = str(verdict)
        # redis-py reconnects by itself, to a source that may have restarted meanwhile.
        if source.run_id() != state.run_id:
            raise Error("the source has restarted")
        state.cursor, state.finished, state.counts = cursor, not cursor, dict(counts)
        step()


def _report(journal: Journal, as_json: bool) -> None:
    counts = {verdict: journal.total(verdict) for verdict in _VERDICTS}
    failures = {key: why for each in journal.sources.values() for key, why in each.failures.items()}
    if as_json:
        print_json({**counts, "resumed": journal.resumed, "failures": failures})
    else:
        print(
            "Copied {copied:,} keys. Kept {kept:,} that the fabric already had. "
            "{expired:,} expired on the way.".format(**counts)
        )
        for key, why in failures.items():
            print(f"Not copied: {key}: {printable(why)}")
    if counts["failed"]:
        raise Error(f"{counts['failed']:,} of the keys could not be copied")

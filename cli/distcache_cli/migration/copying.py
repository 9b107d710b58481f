"""One pass over the sources: every key is copied or accounted for, and the journal kept."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from time import monotonic

from distcache_cli.migration.journal import Journal, Progress
from distcache_cli.migration.link import SourceError
from distcache_cli.migration.source import Entry, NotCopied, Source
from distcache_cli.migration.target import Target, Verdict
from distcache_cli.output import key_text
from distcache_cli.progress import progress
from distcache_core.errors import Error

SAVE_PERIOD_S = 1.0
LISTED_FAILURES = 100
SHOWN_KEY_BYTES = 200
VERDICTS = ("copied", "kept", "expired", "failed")


def copy_all(
    sources: Sequence[Source], target: Target, journal: Journal, match: bytes | None
) -> None:
    keys, fresh = 0, {}
    for source in sources:
        try:
            with closing(source):
                fresh[source.name] = Progress(source.run_id(), layout=source.node.layout)
                keys += source.size()
        except SourceError as error:
            raise Error(f"cannot read {source.name}: {error}") from None
    journal.begin(fresh)
    with progress("Resuming the import" if journal.resumed else "Importing") as show:
        saved_at = monotonic()

        def note_progress() -> None:
            nonlocal saved_at
            seen = sum(map(journal.total, VERDICTS))
            show(seen / max(keys, 1), f"{seen:,} of {keys:,} keys")
            if monotonic() - saved_at >= SAVE_PERIOD_S:
                journal.save()
                saved_at = monotonic()

        for at, source in enumerate(sources):
            layout, target.database = source.node.layout, source.node.into
            rivals = [each for each in sources[:at] if not layout or each.node.layout != layout]
            rivals = [each for each in rivals if each.node.into == source.node.into]
            try:
                _copy(source, rivals, target, journal.sources[source.name], match, note_progress)
            except Error as error:
                raise Error(
                    f"the import of {source.name} stopped: {str(error).rstrip('.')}. "
                    "Run the same command again to go on."
                ) from None
            finally:
                journal.save()
                for each in (source, *rivals):
                    each.close()


def _copy(
    source: Source,
    rivals: Sequence[Source],
    target: Target,
    state: Progress,
    match: bytes | None,
    step: Callable[[], None],
) -> None:
    """`rivals` are the sources before it that may have keys of the same names."""
    while not state.finished:
        outages = source.outages
        cursor, keys = source.scan(state.cursor, match)
        counts = Counter(state.counts)
        for entries in source.read(keys, target.max_value_bytes):
            for key, verdict in _written(entries, source, rivals, target):
                counts["failed" if isinstance(verdict, NotCopied) else verdict] += 1
                if isinstance(verdict, NotCopied) and len(state.failures) < LISTED_FAILURES:
                    place = f" (db {source.node.into})" if source.node.into else ""
                    state.failures[key_text(key[:SHOWN_KEY_BYTES]) + place] = str(verdict)
        # The link reconnects by itself, to a source that may have restarted meanwhile.
        if source.run_id() != state.run_id:
            raise Error("the source has restarted")
        if not state.run_id and source.outages > outages and (state.cursor or cursor):
            raise Error("the source was away, and without INFO a restart cannot be ruled out")
        state.cursor, state.finished, state.counts = cursor, not cursor, dict(counts)
        step()


def _written(
    entries: list[Entry], source: Source, rivals: Sequence[Source], target: Target
) -> Iterator[tuple[bytes, Verdict]]:
    """When two sources differ on a key, one of the values is left, and that is a failure."""
    verdicts = dict(target.write(entries, source))
    contested = "copied" if target.replace else "kept"
    ours = {entry.key: entry for entry in entries if verdicts[entry.key] == contested}
    for rival in rivals if ours else ():
        with closing(rival):
            for group in rival.read(rival.having(list(ours)), target.max_value_bytes):
                for theirs in group:
                    if theirs.content is None or theirs[:3] != ours[theirs.key][:3]:
                        loser = rival if target.replace else source
                        verdicts[theirs.key] = NotCopied(
                            f"both {rival.name} and {source.name} have it, and the value in "
                            f"{loser.name} is left"
                        )
    return iter(verdicts.items())

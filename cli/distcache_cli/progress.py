"""Shows how long work is getting on: a bar on a terminal, a line now and then elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.progress import BarColumn, Progress, TextColumn

from distcache_cli.output import console

LINE_PERIOD_S = 2.0


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields a function that takes the share done, from 0 to 1, and a few words on the state."""
    screen = console(stderr=True)
    if screen.is_terminal:
        columns = TextColumn(title, markup=False), BarColumn(), TextColumn("{task.description}")
        with Progress(*columns, console=screen, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("", total=1)
            yield lambda share, state: bar.update(task, completed=share, description=state)
        return
    due_at = 0.0

    def print_line(share: float, state: str) -> None:
        nonlocal due_at
        if monotonic() >= due_at:
            due_at = monotonic() + LINE_PERIOD_S
            screen.print(f"{title}: {min(share, 1):4.0%}  {state}")

    yield print_line

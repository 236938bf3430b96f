"""Progress on standard error: a bar on a terminal, and now and then a line in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from dss_opf import text

if TYPE_CHECKING:
    from dss_opf.pipeline.stages import Progress

# Often enough to show that a run is alive, and only 360 lines in an hour's log.
LOG_INTERVAL_SECONDS = 10.0


@contextmanager
def watching(quiet: bool) -> Iterator[Progress]:
    """A function to tell of each stage's progress. A bar leaves no trace when the work ends."""
    if quiet or sys.stderr is None:
        yield lambda stage, done, total: None
    elif sys.stderr.isatty():
        with _bar() as progress:
            yield progress
    else:
        yield _log()


def _told(stage: str, done: int, total: int) -> str:
    return text.for_terminal(stage) + f": {done:,} of {total:,}" * bool(total)


def _log() -> Progress:
    last = time.monotonic()

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= LOG_INTERVAL_SECONDS:
            last = time.monotonic()
            with suppress(OSError):
                print(_told(stage, done, total), file=sys.stderr, flush=True)

    return progress


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    task, running = display.add_task("import", total=None), ("import", 0)

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal task, running
        if (stage, total) != running:
            # A new task, so that the time left is judged from this stage alone.
            display.remove_task(task)
            task, running = (
                display.add_task("", total=total or None, completed=done),
                (stage, total),
            )
        display.update(task, description=_told(stage, done, total), completed=done)

    with display:
        yield progress

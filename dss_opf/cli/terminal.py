"""Run a command's work, and show its progress, its result or its error."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dss_opf import text
from dss_opf.errors import InputError

if TYPE_CHECKING:
    from dss_opf.studies.solve import Progress

NOT_CONFIRMED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def run(
    work: Callable[[Progress], Any],
    files: Iterable[str],
    out: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Do the work, write its result's `files` to `out`, show it, and exit with its code."""
    from dss_opf.report.files import json_text
    from dss_opf.report.folder import OutputFolder

    if out is not None:
        OutputFolder(out).check(files)
    result = work(lambda stage, done, total: None)
    if out is not None:
        result.write(out)
    summary = result.summary()
    if as_json or not quiet:
        print(json_text(summary))
    sys.exit(0 if summary.get("validation", {}).get("passed", True) else NOT_CONFIRMED)


@contextmanager
def guarded() -> Iterator[None]:
    """Turn bad input into one message, and let any console print any name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    except InputError as error:
        lines = map(text.for_terminal, str(error).split("\n"))
        print("Error:", "\n".join(lines), file=sys.stderr)
        sys.exit(BAD_INPUT)

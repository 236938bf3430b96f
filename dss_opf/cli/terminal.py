"""Run a command's work, and show its result or its error."""

from __future__ import annotations

import errno
import io
import logging
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from dss_opf import text
from dss_opf.errors import InputError

if TYPE_CHECKING:
    from dss_opf.pipeline.stages import Progress
    from dss_opf.report.content import ReportText

NOT_CONFIRMED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Longer lines of prose are hard to read, however wide the terminal. The help has the same width.
WIDEST = 100


def run(
    work: Callable[[Progress], Any],
    files: Iterable[str],
    out: Path | None,
    as_json: bool,
    quiet: bool,
    verbose: bool,
    *,
    resumes: bool = False,
) -> None:
    """Do the work, write its result's `files` to `out`, show it, and exit with its code."""
    from dss_opf.cli.progress import watching
    from dss_opf.report.folder import OutputFolder
    from dss_opf.report.lock import claimed

    try:
        # Whatever a library prints must not end up among the JSON.
        with (
            _logging(verbose),
            claimed(out),
            watching(quiet or verbose) as progress,
            redirect_stdout(sys.stderr),
        ):
            if out is not None:
                OutputFolder(out).check(files)
            result = work(progress)
            if out is not None:
                progress("write", 0, 0)
                result._write(out)
    except KeyboardInterrupt:
        _complain("Interrupted." + " The same command resumes it." * (resumes and out is not None))
        sys.exit(INTERRUPTED)
    last = "Add --out DIR to write the tables and a report."
    if out is not None:
        last = text.for_terminal(f"Written to {out}. Open {out / 'report.html'} in a browser.")
    sys.exit(0 if show(result, as_json, quiet, last).confirmed else NOT_CONFIRMED)


def show(result: Any, as_json: bool, quiet: bool = False, last: str = "") -> ReportText:
    """Print a result's summary, or else its verdict and a `last` line. Returns that verdict."""
    from dss_opf.report.files import json_text

    report_text = result._report_text()
    if as_json:
        _print(json_text(result.summary()).rstrip())
    elif not quiet:
        _print(_told(report_text, last))
    return report_text


class _LogFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return text.for_terminal(f"{record.relativeCreated / 1000:8.2f} s  {record.getMessage()}")


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("dss_opf"), logging.StreamHandler(sys.stderr)
    level = logger.level
    if verbose:
        handler.setFormatter(_LogFormat())
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _told(report_text: ReportText, last: str) -> str:
    title, headline, *rest = report_text.blocks(min(shutil.get_terminal_size().columns, WIDEST))
    headline = typer.style(headline, fg="cyan" if report_text.confirmed else "yellow", bold=True)
    return "\n\n".join(filter(None, [title, headline, *rest, last]))


def _print(words: str) -> None:
    try:
        typer.echo(words, sys.stdout, color=False if os.environ.get("NO_COLOR") else None)
    except OSError as error:
        # Python would fail again when it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A reader that has seen enough closes the pipe; Windows calls that EINVAL.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise InputError(f"Cannot print the result: {error.strerror}. Use --out.") from None


def _complain(message: str) -> None:
    with suppress(OSError):
        typer.echo("\n".join(map(text.for_terminal, message.split("\n"))), sys.stderr)


@contextmanager
def guarded() -> Iterator[None]:
    """Turn bad input into one message, and let any console print any name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    except InputError as error:
        _complain(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        _complain("Error: out of memory. Close other programs, or make the study smaller.")
        sys.exit(BAD_INPUT)

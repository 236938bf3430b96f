"""What a result has to say, as data that the terminal, a notebook and the page all show."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from dss_opf import text
from dss_opf.notes import caveats, remarks

# The rows of a long table that are shown: on the page, as many as a reader will scroll through; in
# the terminal, few enough to keep the verdict in view.
PAGE_ROWS, TERMINAL_ROWS = 200, 8


@dataclass(frozen=True)
class TextTable:
    """Cells of text. `align` has `l` or `r` for each column."""

    title: str
    header: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]
    total: int = 0  # how many rows there are in all, if `rows` are only the first
    file: str = ""  # where all of them are written
    terminal_rows: int = TERMINAL_ROWS

    def rest(self, shown: int) -> str:
        """What to say below the first `shown` rows."""
        more = max(self.total, len(self.rows)) - min(shown, len(self.rows))
        return f"and {more:,} more{self.file and f' (all are in {self.file})'}" if more else ""

    def lines(self) -> list[str]:
        """The table in plain text."""
        rows = [self.header, *self.rows[: self.terminal_rows]]
        cells = [[text.for_terminal(cell) for cell in row] for row in rows if any(row)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        justify = [str.rjust if side == "r" else str.ljust for side in self.align]
        body = [
            "  ".join(pad(c, width) for c, width, pad in zip(row, widths, justify, strict=True))
            for row in cells
        ]
        indented = [f"  {line}".rstrip() for line in (*body, self.rest(self.terminal_rows)) if line]
        return [f"{self.title}:", *indented] if self.title else indented


@dataclass(frozen=True)
class ReportText:
    """A verdict in plain words. Names from the feeder stand in it as they are, unescaped."""

    title: str
    confirmed: bool
    headline: str
    sentences: Sequence[str]
    overview: TextTable
    tables: Sequence[TextTable] = ()
    notes: Sequence[str] = ()

    @property
    def warnings(self) -> list[str]:
        """The notes that stand right below the headline."""
        return caveats(self.notes)

    @property
    def remarks(self) -> list[str]:
        """The notes that come last."""
        return remarks(self.notes)

    def blocks(self, width: int = 100) -> list[str]:
        """The title, the headline, the warnings and the rest, in plain text."""

        def wrapped(words: str, first: str = "", later: str = "") -> str:
            return textwrap.fill(
                text.for_terminal(words),
                width,
                initial_indent=first,
                subsequent_indent=later,
                break_long_words=False,
                break_on_hyphens=False,
            )

        blocks = [
            wrapped(self.title),
            wrapped(self.headline),
            "\n".join(wrapped(warning, "Warning: ", "  ") for warning in self.warnings),
            "\n".join(self.overview.lines()),
            "\n".join(wrapped(sentence, "- ", "  ") for sentence in self.sentences if sentence),
            *("\n".join(t.lines()) for t in self.tables if t.rows and t.terminal_rows),
            "\n".join(wrapped(note, "Note: ", "  ") for note in self.remarks),
        ]
        return blocks

    def __str__(self) -> str:
        return "\n\n".join(filter(None, self.blocks()))


def number(value: float | None, decimals: int = 2) -> str:
    """A figure with thousands marked and no negative zero; a dash if there is none."""
    return f"{value:z,.{decimals}f}" if value is not None and math.isfinite(value) else "-"


def amount(value: float | None) -> str:
    """A power, an energy or a cost."""
    return number(value, 2)


def at_most_percent(share: float) -> str:
    """A proved gap, rounded up to two digits so that the words claim no more than the proof."""
    percent = max(100 * share, 1e-4)
    decimals = 1 - math.floor(math.log10(percent))
    rounded = f"{math.ceil(percent * 10**decimals - 1e-9) / 10**decimals:.{max(decimals, 1)}f}"
    return rounded.rstrip("0").rstrip(".") + "%"


def count(how_many: int, one: str, many: str = "") -> str:
    """`1 bus` or `2 buses`."""
    return f"{how_many:,} {one if how_many == 1 else many or one + 's'}"


def duration(hours: float) -> str:
    """`1 h` or `15 min`."""
    if hours >= 1:
        return f"{hours:g} h"
    return f"{60 * hours:g} min" if hours >= 1 / 60 else f"{3600 * hours:g} s"


def joined(parts: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))

"""Numbers as spreadsheets spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MARKS = {"point": ".", "comma": ","}
_NUMBER = re.compile(r"([-+]?)([\d.,' ]*\d[.,]?)(e[-+]?\d+)?(%?)", re.ASCII)
# A thousand and more, or a little over one: only the rest of the table can tell.
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_DECORATION = str.maketrans("−–’\u2009E", "--' e", "$€£¥")
_CURRENCY = re.compile(r"\b(EUR|USD|GBP|CHF|[SND][EOK]K|PLN|CZK|HUF|RON|BGN|AUD|CAD|NZD)\b")
_PRICE = re.compile(r"(.{0,40}\d) ?([^\d\s/]{0,8} ?(?:/|per ) ?[kmg]wh)", re.I)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_MISSING = {"", "-", "--", "–", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"}


class CellError(ValueError):
    """What is wrong with a cell, for the table to place."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell


def usual_width(words: str) -> str:
    """With ASCII for the full-width digits and marks of an East Asian keyboard."""
    return words if words.isascii() else words.translate(_FULL_WIDTH)


def _parts(cell: str) -> re.Match[str] | None:
    plain = _CURRENCY.sub("", usual_width(cell)).translate(_DECORATION)
    plain = plain.strip().replace(" %", "%").removeprefix("'")
    if plain.endswith("-") and plain[:1].isdigit():
        plain = "-" + plain[:-1]
    if plain.startswith("(") and plain.endswith(")"):
        plain = "-" + plain[1:-1].strip()
    return _NUMBER.fullmatch(plain)


def _value(cell: str, mark: str) -> float | None:
    """A cell's value if `mark` is the decimal mark; None if it then is no number."""
    parts = _parts(cell)
    if not parts:
        return None
    whole, _, fraction = parts[2].strip().partition(mark)
    if (
        not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ]\d{3})+", whole)
        or not (fraction or "0").isdigit()
    ):
        return None
    value = float(f"{parts[1]}{re.sub('[^0-9]', '', whole)}.{fraction}0{parts[3] or ''}")
    return (value / 100 if parts[4] else value) if math.isfinite(value) else None


def split_price(cell: str) -> tuple[str, str]:
    """The number and the unit of a price such as 40 €/MWh. Any other cell has no unit."""
    found = cell.endswith(("h", "H")) and _PRICE.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def is_number(cell: str) -> bool:
    """Whether a cell is a number with one decimal mark or the other, or a price with its unit."""
    cell = split_price(cell)[0]
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell.lower() in _MISSING


def marks_shown(cells: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some cell cannot be read without, with the first such cell."""
    shown: dict[str, str] = {}
    for cell in cells:
        for mark, other in (".,", ",."):
            is_new = mark not in shown and (mark in cell or other in cell)
            if is_new and _value(cell, mark) is not None and _value(cell, other) is None:
                shown[mark] = cell
    return shown


def choose_mark(cells: Iterable[str], likely: Iterable[str]) -> str:
    """A column's decimal mark. `likely` are those that the rest of its table points to."""
    cells = list(cells)
    shown = marks_shown(cells)
    if len(shown) == 2:
        first, second = shown.values()
        raise CellError(
            second, f"has another decimal mark than '{first}'. Use the same one throughout."
        )
    if shown:
        return next(iter(shown))
    unsure = [cell for cell in cells if (p := _parts(cell)) and _EITHER.fullmatch(p[2].strip())]
    if not unsure:
        return "."
    # Other columns may vouch for a decimal mark, but never for a thousands separator.
    likely = set(likely)
    if len(likely) == 1 and all(min(likely) in cell for cell in unsure):
        return min(likely)
    cell = next((cell for cell in unsure if not likely & set(cell)), unsure[0])
    raise CellError(
        cell,
        "could have a decimal mark or a thousands separator. "
        "Name the decimal mark with --decimal point or --decimal comma.",
    )


def read_number(cell: str, mark: str) -> float:
    """A cell's value; NaN if it is empty."""
    if not cell:
        return math.nan
    value = _value(cell, mark)
    if value is not None:
        return value
    if _value(cell, "," if mark == "." else ".") is not None:
        name = "point" if mark == "." else "comma"
        raise CellError(cell, f"is no number with a decimal {name}. Correct it, or --decimal.")
    raise CellError(cell, "is not a finite number. Correct it.")

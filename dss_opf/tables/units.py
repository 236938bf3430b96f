"""The units that a table states: in a header, a row or a column of units, or its remarks."""

from __future__ import annotations

import re
from typing import NamedTuple

from dss_opf.tables.table import Table, header_key, without_unit

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6, "kilo": 1.0, "mega": 1e3}
_MEASURE = re.compile(
    r"(?<![a-z])(kilo|mega|[kmg]?)(watt[ -]?hours?|whr?s?|watts?|w|vars?|varh|va|v|amps?)(?![a-z])"
    r"(\s*(?:/|per)\s*(?:sq\.? ?)?m(?![a-z])|\s*m-2)?"
)
_SHARE = re.compile(r"%|percent|(?<![a-z])pct(?![a-z])")
_UNIT_CELL = re.compile(
    r"[(\[].*[)\]]|(\S{1,12}( \S{1,6})?\s*(/|per )\s*)?[kmg]?(whr?|w|varh?|va)(/m\^?[2²])?"
    r"|%|percent|p\.?u\.?|°\s?[cf]|deg\w*|m/s|[$€£¥]|eur|usd|gbp"
)
# What may stand in a row of units above a column that has none.
_NO_UNIT_CELL = re.compile(r"-*|units?:?|[a-z]{2,4}|[ymdhs\W]+|hours?|local|text|name|none|n/a")
_UNIT_HEADERS = {"unit", "units", "uom", "unitofmeasure", "einheit", "unité", "unidad", "eenheid"}


class Unit(NamedTuple):
    """What is measured, and the factor to kW, kWh, kvar, kW/m², kWh/m² or a share of one."""

    base: str  # "w", "wh", "var", "w/m2", "wh/m2", "share", or else as it was written
    factor: float


def parse(words: str) -> Unit | None:
    """The unit that some words name, if any."""
    # A prefix may stand apart, as in k W or kilo watt.
    joined = re.sub(r"(?<![a-z])(kilo|mega|[kmg])[ _-](?=w|var)", r"\1", words.lower())
    if found := _MEASURE.search(joined):
        base = re.sub("watts?", "w", re.sub(r"watt[ -]?hours?|whr?s?", "wh", found[2]))
        return Unit(base.removesuffix("s") + "/m2" * bool(found[3]), _PREFIXES[found[1]])
    return Unit("share", 0.01) if _SHARE.search(words.lower()) else None


def is_row_of_units(row: list[str]) -> bool:
    """Whether a row holds units and nothing else."""
    cells = [cell.lower() for cell in row if len(cell) < 40]
    units = [bool(_UNIT_CELL.fullmatch(cell)) for cell in cells]
    others = (cell for cell, is_unit in zip(cells, units, strict=True) if not is_unit)
    filler = all(_NO_UNIT_CELL.fullmatch(c) and c not in ("time", "date", "step") for c in others)
    dashes = {*cells} - {""} == {"-"} and not cells[0].strip("-")
    return len(cells) == len(row) and (any(units) or dashes) and filler


def unit_column(table: Table) -> str | None:
    """The column that gives each row's unit."""
    for column in table.columns:
        sample = [cell.lower() for cell in table.sample(column)]
        fits = header_key(column) in _UNIT_HEADERS or all(map(_UNIT_CELL.fullmatch, sample))
        if sample and fits and all(map(parse, sample)):
            return column
    return None


def stated(table: Table, column: str) -> list[Unit | None]:
    """The unit of each of a column's cells, from the nearest place that states one."""
    label = table.labels[column].lower()
    unit = parse(label[len(without_unit(label)) :])
    if unit is None and (units := unit_column(table)):
        unit_of = {cell: parse(cell) for cell in set(table.text(units))}
        found = [unit_of[cell] for cell in table.text(units)]
        # A unit that is given once holds for the rows that give none.
        distinct = set(found) - {None}
        return [*distinct] * len(found) if len(distinct) == 1 else found
    of_this, of_all = rf"{re.escape(label)}\s*:.*\((.*)\)", r"units?\W+|(?:all )?values \w* ?in "
    legend = re.compile(rf"\W*(?:{of_this}|(?:{of_all})(.{{1,12}}))")
    for remark in table.remarks:
        if unit is None and (match := legend.fullmatch(remark.lower())):
            unit = parse(match[1] or match[2] or "")
    return [unit] * len(table)


def factors(table: Table, column: str, units: list[Unit | None]) -> list[float]:
    """What to multiply each cell by. One that has its own % sign is a share already."""
    return [
        1.0 if unit is None or "%" in cell else unit.factor
        for unit, cell in zip(units, table.text(column), strict=True)
    ]

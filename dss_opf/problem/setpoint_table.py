"""Read setpoints from a file or a DataFrame."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network.setpoints import Setpoints
from dss_opf.notes import Caveat
from dss_opf.size_limits import MAX_STEPS
from dss_opf.tables import units
from dss_opf.tables.reader import read_table
from dss_opf.tables.table import Table

COLUMNS = ("element", "kw", "kvar", "position", "leg")
_POWERS = {
    "kw": ("w", re.compile(r"(p|(active |real )?power)?[\s_(\[]*[kmg]?w[)\]]?")),
    "kvar": ("var", re.compile(r"(q|reactive power)?[\s_(\[]*[kmg]?var[)\]]?")),
}
_TIME = re.compile(r"hour|time|timestamp|date|datetime|interval|period")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d.*")


def read_setpoints(
    source: str | Path | pd.DataFrame, decimal: str | None
) -> tuple[Setpoints, list[str]]:
    """The rows of a setpoints table, checked for form but not yet against a feeder; and notes."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"Setpoints are a DataFrame, not a {type(source).__name__}. Give it the columns "
            "element, kw and kvar."
        )
    table = setpoint_table(source, decimal)
    return setpoints_of(table), table.notes


def setpoint_table(source: str | Path | pd.DataFrame, decimal: str | None) -> Table:
    """The cells of a table of setpoints, for one instant or for steps."""
    return read_table(source, expected=("element", "kw", "kvar"), decimal=decimal)


def step_count(table: Table) -> int | None:
    """How many different steps have rows; None without that column."""
    return len(set(table.text("step"))) if "step" in table else None


def setpoints_of(table: Table) -> Setpoints:
    """The rows of a table for one instant."""
    if (step_count(table) or 0) > 1:
        raise table.error(0, "these setpoints cover several steps. Keep the rows of one step.")
    return _rows(table, np.zeros(len(table)))


def schedule_of(table: Table) -> tuple[ndarray, Setpoints]:
    """Each row's step, from 1, and the rows of a table with steps."""
    step = table.numbers("step", required=True)
    faults = {
        "is no whole number. Number the steps 1, 2, 3, and give their length as --step.": (
            step % 1 != 0
        ),
        "is before the first, which is step 1. If yours count from 0, add 1 to each.": step < 1,
        f"is past the limit of {MAX_STEPS:,}. Number the steps 1, 2, 3.": step > MAX_STEPS,
    }
    for message, rows in faults.items():
        for row in np.flatnonzero(rows)[:1]:
            raise table.error(int(row), f"step {step[row]:.10g} {message}")
    return step.astype(int), _rows(table, step)


def _rows(table: Table, step: ndarray) -> Setpoints:
    element = np.array([name.lower() for name in table.text("element")], dtype=object)
    powers = {name: _power_column(table, name) for name in _POWERS}
    kw, kvar = (_power(table, name, column) for name, column in powers.items())
    position, leg = (
        table.numbers(name) if name in table else np.full(len(element), np.nan)
        for name in ("position", "leg")
    )
    leg, power = np.nan_to_num(leg), ~(np.isnan(kw) & np.isnan(kvar))
    keys = pd.MultiIndex.from_arrays([element, leg, step])
    twice = " at this step. Keep one of them." if step.any() else ". Keep one of them."
    twice += " For a schedule, add a column 'step'." * ("step" not in table)
    faults = {
        "the element's name is missing. Give one, such as pvsystem.roof1.": element == "",
        "give kw and kvar for a device, or else position for a tap or a capacitor.": (
            power != np.isnan(position)
        ),
        "leg must be a whole number from 1, or empty.": (leg < 0) | (leg % 1 != 0) | (leg > 99),
        f"this element has a row already{twice}": keys.duplicated(),
    }
    for message, rows in faults.items():
        for row in np.flatnonzero(rows)[:1]:
            raise table.error(int(row), f"{element[row] or 'row'}: {message}", element[row])
    used = (*COLUMNS, "step", *powers.values(), units.unit_column(table))
    ignored = [name for name in table.columns if name not in used]
    # To ignore a column that stands in for kW or kvar is to judge other setpoints.
    missing = [name for name, column in powers.items() if column is None]
    for name in ignored if missing else ():
        if _TIME.fullmatch(name):
            if "step" not in table:
                raise table.error(
                    0,
                    f"the column '{name}' is not read. For a schedule, number the rows' steps in "
                    "a column 'step'. For one instant, remove it and give --hour.",
                )
        elif any(_NUMBER.fullmatch(cell) for cell in table.text(name)):
            raise table.error(
                0,
                f"the column '{name}' is unknown. Give {' and '.join(missing)}, or remove it.",
            )
    if ignored:
        table.notes.append(Caveat(f"These columns were ignored: {listing(ignored)}."))
    return Setpoints(element, kw, kvar, position, leg.astype(int))


def _power_column(table: Table, name: str) -> str | None:
    """The column `kw` or `kvar`, or one that is the same in other words, such as P (MW)."""
    found = [column for column in table.columns if _POWERS[name][1].fullmatch(column)]
    if name not in table and len(found) > 1:
        raise table.refusal(f"has {listing(found)} for {name}. Keep one of them.")
    return name if name in table else next(iter(found), None)


def _power(table: Table, name: str, column: str | None) -> ndarray:
    """A column in kW or kvar."""
    if column is None:
        return np.full(len(table), np.nan)
    base, stated = _POWERS[name][0], units.stated(table, column)
    if column != name:
        stated = [units.parse(column)] * len(table)
    # One unit for a whole row, such as MW, gives the prefix of its kvar too.
    shared = ("w", "var", "va") if table.labels[column].lower() == name else (base,)
    if any(unit and unit.base not in shared for unit in stated):
        raise table.refusal(f"the column '{table.labels[column]}' is not in {name}. Convert it.")
    if any(unit and unit.factor != 1 for unit in stated):
        table.notes.append(table.about(f"'{table.labels[column]}' is converted to {name}."))
    return table.numbers(column) * units.factors(table, column, stated)

"""Read setpoints from a CSV file or a DataFrame."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from dss_opf.errors import listing
from dss_opf.network.setpoints import Setpoints
from dss_opf.problem.tables import read_table

COLUMNS = ("element", "kw", "kvar", "position", "leg")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d.*")


def read_setpoints(
    source: str | Path | pd.DataFrame, decimal: str | None
) -> tuple[Setpoints, list[str]]:
    """The rows of a setpoints table, checked for form but not yet against a feeder; and notes."""
    table = read_table(source, expected=("element",), decimal=decimal)
    element = np.array([name.lower() for name in table.text("element")], dtype=object)
    kw, kvar, position, leg = (
        table.numbers(name) if name in table.columns else np.full(len(element), np.nan)
        for name in COLUMNS[1:]
    )
    if "step" in table.columns and len(set(table.text("step"))) > 1:
        raise table.error(0, "these setpoints cover several steps. Keep the rows of one step.")
    leg, power = np.nan_to_num(leg), ~(np.isnan(kw) & np.isnan(kvar))
    keys = pd.MultiIndex.from_arrays([element, leg])
    faults = {
        "the element's name is missing. Give one, such as pvsystem.roof1.": element == "",
        "give kw and kvar for a device, or else position for a tap or a capacitor.": (
            power != np.isnan(position)
        ),
        "leg must be a whole number from 1, or empty.": (leg < 0) | (leg % 1 != 0) | (leg > 99),
        "this element has a row already. Keep one of them.": keys.duplicated(),
    }
    for message, rows in faults.items():
        for row in np.flatnonzero(rows)[:1]:
            raise table.error(int(row), f"{element[row] or 'row'}: {message}", element[row])
    ignored = [name for name in table.columns if name not in (*COLUMNS, "step")]
    # To ignore a column that stands in for kW or kvar is to judge other setpoints.
    missing = [name for name in ("kw", "kvar") if name not in table.columns]
    for name in ignored if missing else ():
        if any(_NUMBER.fullmatch(cell) for cell in table.text(name)):
            raise table.error(
                0,
                f"the column '{name}' is unknown. Give {' and '.join(missing)}, or remove it.",
            )
    notes = [*table.notes, *[f"These columns were ignored: {listing(ignored)}."] * bool(ignored)]
    return Setpoints(element, kw, kvar, position, leg.astype(int)), notes

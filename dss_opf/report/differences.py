"""The tables of two results, row beside row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.report.solve_report import MOVED_KVA, MOVED_SHARE

# For each table: the columns that name a row, and those that are compared. Of either, all count
# that both results have.
_COLUMNS = {
    "setpoints": (("at", "step", "element", "leg"), ("kw", "kvar", "position")),
    "voltages": (("bus", "node", "nodes"), ("v_pu", "min_v_pu", "max_v_pu")),
    "capacity": (("bus", "nodes"), ("kw", "controlled_kw")),
}
_USUAL = {
    "setpoints": ["element", "leg", "kw", "kvar", "position"],
    "voltages": ["bus", "node", "v_pu"],
    "capacity": ["bus", "nodes", "kw"],
}
TABLES = tuple(_COLUMNS)


def side_by_side(name: str, a: pd.DataFrame | None, b: pd.DataFrame | None) -> pd.DataFrame:
    """Each compared column as `_a`, `_b` and `_difference`, with the largest differences first.

    A row that only one has comes last. Of setpoints, only those that differ are kept. Without both
    tables there are no rows.
    """
    if a is None or b is None:
        a = b = pd.DataFrame(columns=_USUAL[name], dtype=float)
    keys, values = ([c for c in each if c in a and c in b] for each in _COLUMNS[name])
    # A pair of conductors has a row for each nominal voltage that is judged across it.
    first, second = (
        t[keys + values].assign(nth=t.groupby(keys, dropna=False).cumcount()) for t in (a, b)
    )
    if first.empty and second.empty:
        # pandas cannot join on two empty columns of Arrow strings.
        first, second = (t.astype(dict.fromkeys(keys, object)) for t in (first, second))
    both = first.merge(second, "outer", [*keys, "nth"], suffixes=("_a", "_b"), indicator=True)
    table = both[keys].copy()
    for column in values:
        x, y = both[f"{column}_a"], both[f"{column}_b"]
        table[f"{column}_a"], table[f"{column}_b"], table[f"{column}_difference"] = x, y, y - x
    size = np.abs(_floats(table, [f"{column}_difference" for column in values]))
    rows = np.ones(len(table), bool)
    if name == "setpoints":
        kva, steps = np.hypot(size[:, 0], size[:, 1]), size[:, 2]
        least = np.maximum(MOVED_SHARE * np.hypot(*_floats(table, ["kw_a", "kvar_a"]).T), MOVED_KVA)
        rows = (kva > least) | (steps > 0) | (both["_merge"] != "both").to_numpy()
        order = np.lexsort((-kva, -steps))
    else:
        order = np.argsort(-size.max(axis=1), kind="stable")
    return table.iloc[order[rows[order]]].reset_index(drop=True)


def _floats(table: pd.DataFrame, columns: Sequence[str]) -> ndarray:
    """With zero for what is empty."""
    return np.nan_to_num(table[list(columns)].to_numpy(float, na_value=np.nan))

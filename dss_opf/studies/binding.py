"""The limits that hold an objective back, and their shadow prices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dss_opf.pipeline.plan import Trial

# A limit binds if it is this near its bound, ten times the validator's tolerance, and worth this
# much of the objective's own size: an interior-point method leaves no multiplier at exactly zero.
BINDING_EXCESS, BINDING_WORTH = 1e-5, 2e-5
COLUMNS = {
    **dict.fromkeys(("kind", "element", "bus", "nodes"), "str"),
    **dict.fromkeys(("value", "limit", "shadow_price"), "float64"),
}


def binding_rows(trial: Trial, hours: float = 1.0) -> list[list[Any]]:
    """The `COLUMNS` of each limit that binds in one step of some `hours`, dearest first."""
    plan = trial.plan
    worth = plan.solution.multipliers if plan.solution else plan.multipliers
    if worth is None or not (plan.feasible and trial.reading.converged):
        return []
    problem, limits = plan.problem, plan.problem.limits
    if not len(rows := np.flatnonzero(worth > BINDING_WORTH * problem.plain_worth)):
        return []
    values = trial.values
    rows = rows[limits.excess(values)[rows] > -BINDING_EXCESS]
    rows = rows[np.argsort(-worth[rows])]
    scale = limits.scale[rows]
    prices = hours * worth[rows] / np.where(limits.equal[rows], scale, np.abs(scale))
    figures = np.column_stack([values[rows], limits.bounds[rows], prices]).tolist()
    each = zip(limits.kinds[rows], limits.places(problem.network, rows), figures, strict=True)
    return [[kind, *map(str, place), *own] for kind, place, own in each]


def binding_table(rows: list[list[Any]], *, steps: bool = False) -> pd.DataFrame:
    """Those rows as a table. With `steps`, each begins with its step."""
    types = {"step": "int64", **COLUMNS} if steps else COLUMNS
    return pd.DataFrame(rows, columns=list(types)).astype(types)

"""The worst step of each kind."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.problem.limits.base import TOLERANCE


class Extreme(NamedTuple):
    """A kind of worst step: the one at which `sign` times a column of the steps is greatest."""

    column: str
    sign: int
    unit: str
    # The column must be this far past zero to be worth naming; None if it always is.
    least: float | None = None


# Powers are shown with two decimals.
_SHOWN_KW = 0.005
KINDS = {
    "lowest_voltage": Extreme("vmin_pu", -1, "pu"),
    "highest_voltage": Extreme("vmax_pu", 1, "pu"),
    "peak_import": Extreme("source_kw", 1, "kW", _SHOWN_KW),
    "peak_export": Extreme("source_kw", -1, "kW", _SHOWN_KW),
    "greatest_loading": Extreme("max_loading", 1, "share"),
    "greatest_unbalance": Extreme("max_unbalance", 1, "share"),
    "greatest_losses": Extreme("losses_kw", 1, "kW"),
    "greatest_curtailment": Extreme("curtailed_kw", 1, "kW", _SHOWN_KW),
}


def worst_steps(steps: pd.DataFrame, prefix: str) -> dict[str, dict[str, Any]]:
    """By kind, each one's `step`, `hour`, `time`, `value` and `unit`, of the columns `prefix`."""
    found = {}
    if prefix:
        kind, amiss = "first_outside_limits", steps[f"{prefix}outside_limits"].to_numpy(bool)
    else:
        kind, amiss = "first_failure", ~steps.passed.to_numpy(bool)
    if amiss.any():
        found[kind] = _entry(steps, int(amiss.argmax()), None, None)
    for kind, (column, sign, unit, least) in KINDS.items():
        own, today = (sign * steps[side + column].to_numpy(float) for side in (prefix, "today_"))
        most = np.fmax.reduce(own)
        if np.isnan(most) or (least is not None and most < least):
            continue
        # The peak is the totals' `peak_step`.
        row = int(np.nanargmax(own)) if kind == "peak_import" else _worst_today(own, today)
        value = float(own[row] if least else sign * own[row])
        found[kind] = _entry(steps, row, value, unit)
    return found


def _worst_today(own: ndarray, today: ndarray) -> int:
    """A plan holds many steps on one limit. The one to study is that which is worst today."""
    most = np.nanmax(own)
    tied = np.flatnonzero(own >= most - TOLERANCE * max(abs(most), 1))
    strain = np.nan_to_num(today[tied], nan=-np.inf)
    return int(tied[np.argmax(strain >= strain.max() - TOLERANCE)])


def _entry(steps: pd.DataFrame, row: int, value: float | None, unit: str | None) -> dict[str, Any]:
    time = steps["time"].iloc[row].isoformat() if "time" in steps else None
    step, hour = int(steps.step.iloc[row]), float(steps.hour.iloc[row])
    return {"step": step, "hour": hour, "time": time, "value": value, "unit": unit}

"""The figures that sum a result up: their words, and their place in `summary.json`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from dss_opf.network.discrete import DISCRETE

# Each figure's words and its decimals: those of an instant, of a series, and of a hosting study.
STATE = {
    "losses_kw": ("Network losses (kW)", 2),
    "curtailed_kw": ("Curtailed PV (kW)", 2),
    "source_kw": ("Drawn at the source (kW)", 2),
    "source_kvar": ("Drawn at the source (kvar)", 2),
    "vmin_pu": ("Lowest voltage (pu)", 4),
    "vmax_pu": ("Highest voltage (pu)", 4),
}
TOTALS = {
    "losses_kwh": ("Network losses (kWh)", 2),
    "battery_losses_kwh": ("Battery losses (kWh)", 2),
    "curtailed_kwh": ("Curtailed PV (kWh)", 2),
    "import_kwh": ("Net import (kWh)", 2),
    "export_kwh": ("Exported (kWh)", 2),
    "peak_kw": ("Peak import (kW)", 2),
    "peak_step": ("Step of that peak", 0),
    "demand_cost": ("Demand charge", 2),
    "cost": ("Whole bill at the source", 2),
    "vmin_pu": STATE["vmin_pu"],
    "vmax_pu": STATE["vmax_pu"],
    "hours_outside_limits": ("Hours outside the limits", 2),
    **{f"{kind.noun}_operations": (f"{kind.noun.title()} operations", 0) for kind in DISCRETE},
}
HOSTING = {
    f"{way}_{key}": (f"{words}, {control} (kW)", 2)
    for way, control in (("uncontrolled", "without control"), ("controlled", "with control"))
    for key, words in (
        ("min_kw", "Least at one bus"),
        ("median_kw", "Median at one bus"),
        ("max_kw", "Most at one bus"),
        ("total_kw", "In all at once"),
    )
}
LABELS = {
    "objective": ("Objective", 2),
    "lower_bound": ("Lower bound", 2),
    "load_kw": ("Load (kW)", 2),
    "pv_kw": ("Available PV (kW)", 2),
    **{key: label for key, label in STATE.items() if key not in TOTALS},
    **TOTALS,
    **HOSTING,
}


def kind_of(summary: Mapping[str, Any]) -> str:
    """The command; or `schedule` and `period`, for `validate` and `hosting` over some steps."""
    command = summary["command"]
    if command == "validate" and "totals" in summary:
        return "schedule"
    return "period" if command == "hosting" and summary.get("period") else command


def key_figures(summary: Mapping[str, Any]) -> dict[str, float]:
    """Those of `LABELS` that a summary has."""
    found = {**summary, **summary.get("validation", {}), **summary.get("totals", {})}
    for way in ("uncontrolled", "controlled"):
        if each := summary.get(way):
            found |= {f"{way}_{key}": value for key, value in (each | each["export"]).items()}
    values = {key: found.get(key) for key in LABELS}
    return {k: float(v) for k, v in values.items() if v is not None and math.isfinite(v)}


def verdict_word(summary: Mapping[str, Any]) -> str | None:
    """A result's status; `passed` or `failed` for a validation; None if it has neither."""
    if "passed" in summary:
        return "passed" if summary["passed"] else "failed"
    return summary.get("status")

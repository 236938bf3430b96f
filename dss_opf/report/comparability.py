"""Which figures of two results measure the same thing, and which options differ."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dss_opf.errors import listing
from dss_opf.network.discrete import DISCRETE
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.limits import LIMITS
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from dss_opf.report.content import amount, count, duration
from dss_opf.report.key_figures import key_figures, kind_of, verdict_word

# Kinds of result with the same word have the same figures.
_MEASURES = {
    "solve": "one instant",
    "validate": "one instant",
    "inspect": "one instant",
    "series": "a period",
    "schedule": "a period",
    "hosting": "hosting capacity at one instant",
    "period": "hosting capacity through a period",
}
_STUDIES = {
    "series": SeriesStudy,
    "schedule": SeriesStudy,
    "hosting": HostingStudy,
    "period": HostingStudy,
}
# The options that are a part of each objective, and those that are a part of all.
_TERMS = {
    "losses": ("count_battery_losses",),
    "import": (),
    "peak": (),
    "cost": ("price", "export_price", "curtailment_cost", "demand_charge"),
    "tracking": ("target_kw", "target_kvar"),
}
_ALWAYS = ("extra_cost", *(f"{kind.noun}_cost" for kind in DISCRETE))
_LIMITS = (*(name for limit in LIMITS for name in limit.options.model_fields), "buses")
# Two runs on one circuit agree on it far more closely than this share.
_SAME_CIRCUIT = 1e-5


@dataclass(frozen=True, eq=False)
class Compared:
    """One of two results: its summary, and those of its tables that are set side by side."""

    letter: str
    folder: str  # empty if it was not loaded
    summary: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    changes: Sequence[str]  # the warnings of what was edited in its folder

    @property
    def kind(self) -> str:
        """Its command, as `kind_of` names it."""
        return kind_of(self.summary)

    @property
    def measures(self) -> str:
        """What its figures are of."""
        return _MEASURES[self.kind]

    @cached_property
    def options(self) -> dict[str, Any]:
        """Every option. One that its release did not have stood at its default."""
        if "options" not in self.summary:
            return {}
        defaults = _STUDIES.get(self.kind, Study)().model_dump(mode="json")
        return defaults | self.summary["options"]

    @property
    def objective(self) -> str:
        """Its name and unit."""
        name = self.options.get("objective")
        name = "import" if name == "peak" and self.measures == "one instant" else name
        return f"{name} ({self.summary.get('unit')})"

    @property
    def when(self) -> str:
        """Its instant or its period, in words."""
        summary, hour = self.summary, self.options.get("hour")
        if self.kind == "period":
            steps, step, hour = (summary["period"][key] for key in ("steps", "step", "hour"))
        elif self.measures == "a period":
            steps, step = summary["steps"], duration(summary["step_hours"])
        else:
            return "the snapshot" if hour is None else f"hour {hour:g}"
        return f"{count(steps, 'step')} of {step} from hour {hour or 0:g}"


def differing_options(a: Compared, b: Compared) -> dict[str, tuple[Any, Any]]:
    """Both values of each option that both commands have. A table's keys stand one by one."""
    shared = [name for name in a.options if name in b.options]
    if a.kind == b.kind:
        shared = list(a.options | b.options)
    # An option that is only for Python is a flag of neither, and counts.
    shared = [name for name in shared if _has_flag(a, name) == _has_flag(b, name)]
    first, second = (_flat({name: each.options.get(name) for name in shared}) for each in (a, b))
    pairs = {name: (first.get(name), second.get(name)) for name in first | second}
    return {
        name: (x, y) for name, (x, y) in pairs.items() if x != y and (x or y or 0 in _numbers(x, y))
    }


def _has_flag(side: Compared, name: str) -> bool:
    flag: Any = name in Study.model_fields and Study.model_fields[name].json_schema_extra
    return not flag or side.summary["command"] not in flag["not_in"]


def _numbers(*values: Any) -> list[float]:
    """Zero is a value, where None, false and an empty list all say that an option is not set."""
    return [value for value in values if type(value) in (int, float)]


def _flat(options: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in options.items():
        name = prefix + (key if key.isidentifier() else json.dumps(key, ensure_ascii=False))
        flat |= _flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def other_subjects(a: Compared, b: Compared) -> str:
    """Why no figure and no table can be compared; empty if some can."""
    if a.measures != b.measures:
        commands = a.summary["command"], b.summary["command"]
        return f"A is of {a.measures} ({commands[0]}), and B of {b.measures} ({commands[1]})"
    if a.summary["feeder"] != b.summary["feeder"]:
        return f"the feeders differ: {a.summary['feeder']} and {b.summary['feeder']}"
    if all("voltages" in each.tables for each in (a, b)):
        first, second = ({*each.tables["voltages"]["bus"]} for each in (a, b))
        if 2 * len(first & second) < max(len(first), len(second)):
            return "the feeders differ: they have one name, but few buses in common"
    return ""


def other_times(a: Compared, b: Compared) -> str:
    """Why the figures are not of the same time; empty if they are."""
    what = "instants" if "instant" in a.measures else "periods"
    if a.when != b.when:
        return f"the {what} differ: {a.when}, and {b.when}"
    for name in ("mode", "start") * (a.when != "the snapshot"):
        first, second = ((each.summary.get("period") or each.options).get(name) for each in (a, b))
        if first and second and first != second:
            return f"the {what} differ in their {name}: {first} and {second}"
    return ""


def other_meanings(a: Compared, b: Compared) -> dict[str, str]:
    """For each figure that has one name but another meaning in the two, why."""
    options, reasons = differing_options(a, b), {}

    def among(*names: str) -> list[str]:
        return [option for option in options if option.partition(".")[0] in names]

    def mark(keys: str, reason: str, names: list[str]) -> None:
        if names:
            reasons.update(dict.fromkeys(keys.split(), f"{reason}: {listing(names)}"))

    prices = _other_prices(a, b)
    name = a.options.get("objective", "")
    terms = among(*_TERMS.get(name, sum(_TERMS.values(), ())), *_ALWAYS)
    # An extra cost is known by the digest of its numbers, whatever its text.
    terms = [each.removesuffix(".digest") for each in terms if each != "extra_cost.text"]
    if name == "cost":
        if prices is not None:
            # A table of prices takes the place of these two options.
            terms = [*(t for t in terms if t not in ("price", "export_price")), *prices]
        terms += [option for option in among("elements") if option.endswith(".cost")]
    mark("objective lower_bound", "the objectives differ in their terms", [*dict.fromkeys(terms)])
    if a.objective != b.objective:
        mark("objective lower_bound", "the objectives differ", [f"{a.objective} and {b.objective}"])
    mark("cost", "the tariffs differ", [*(prices or ()), *among("demand_charge")])
    mark("demand_cost", "the tariffs differ", among("demand_charge"))
    mark("hours_outside_limits", "the limits differ", among(*_LIMITS))
    places = {each.options.get("limits_at", "service") for each in (a, b)}
    mark(
        "vmin_pu vmax_pu",
        "the voltages are taken at other places",
        ["limits_at"] * (len(places) > 1),
    )
    if "capacity" in a.tables and "capacity" in b.tables:
        first, second = (
            {*map(tuple, e.tables["capacity"][["bus", "nodes"]].to_numpy())} for e in (a, b)
        )
        keys = " ".join(key_figures(a.summary))
        mark(keys, "only one has studied these buses", sorted({bus for bus, _ in first ^ second}))
    return reasons


def _other_prices(a: Compared, b: Compared) -> list[str] | None:
    """The columns of prices that differ; None if there are none to compare."""
    if "steps" not in a.tables or "steps" not in b.tables:
        return ["prices"] if a.options.get("prices") != b.options.get("prices") else None
    first, second = a.tables["steps"], b.tables["steps"]

    def alike(column: str) -> bool:
        # Where a release had no price for exports, they earned the other.
        x, y = (steps.get(column, steps["price"]) for steps in (first, second))
        return len(x) == len(y) and np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True)

    return [column for column in ("price", "export_price") if not alike(column)]


def cautions(a: Compared, b: Compared) -> list[str]:
    """What could mislead about figures that are comparable."""
    found = [
        f"{each.letter} has the status {word}, so its figures are of a state that is not valid."
        for each in (a, b)
        if (word := verdict_word(each.summary)) in ("failed", "infeasible")
    ]
    first, second = _untouched(a, b), _untouched(b, a)
    for key, words in (("losses", "loses"), ("import", "draws")):
        x, y = first.get(key), second.get(key)
        if (
            x is not None
            and y is not None
            and not math.isclose(x, y, rel_tol=_SAME_CIRCUIT, abs_tol=0.01)
        ):
            unit = "kWh" if a.measures == "a period" else "kW"
            found.append(
                f"The circuits are not the same: left as it stands, A's {words} {amount(x)} {unit} "
                f"and B's {amount(y)} {unit}. The differences come from that too."
            )
            break
    return found


def _untouched(own: Compared, other: Compared) -> dict[str, float | None]:
    """The losses and the import of the feeder without setpoints, where a summary has them."""
    summary = own.summary
    if own.kind == "inspect":
        return {"losses": summary["losses_kw"]}
    if own.kind in ("solve", "hosting"):
        return {"losses": summary["before"]["losses_kw"], "import": summary["before"]["source_kw"]}
    if own.measures != "a period":
        return {}
    totals = summary["before"]
    if own.options["local_controls"] != other.options["local_controls"]:
        totals = summary.get("today", {})
    return {"losses": totals.get("losses_kwh"), "import": totals.get("import_kwh")}

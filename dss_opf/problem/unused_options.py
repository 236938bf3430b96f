"""Options that were given, and that the study as posed makes no use of."""

from __future__ import annotations

from collections.abc import Iterator

from dss_opf.errors import listing
from dss_opf.network.discrete import DISCRETE
from dss_opf.problem.controls import control_of
from dss_opf.problem.coupling.operations import is_counted, option_names
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.problem import Problem, chosen_options
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study

# Some options, whether they are used, and what they would need.
Rule = tuple[str, bool, str]


def unused_options(problem: Problem, study: Study) -> list[str]:
    """A sentence for each group of options that were changed from their defaults to no effect."""
    defaults, notes = type(study).model_fields, []
    told: set[str] = set()
    for names, used, need in _rules(problem, study):
        given = [
            name
            for name in names.split()
            if name not in told and _differs(getattr(study, name), defaults[name].default)
        ]
        if given and not used:
            told.update(given)
            notes.append(f"{' and '.join(given)} {'act' if given[1:] else 'acts'} only {need}.")
    chosen = chosen_options(problem.network, study)
    priced = [name for name, options in chosen.items() if options.cost is not None]
    if priced and (study.objective != "cost" or isinstance(study, HostingStudy)):
        notes.append(f"A table's cost acts only with --objective cost: {listing(priced)}.")
    return notes


def _differs(value: object, default: object) -> bool:
    return value is not None and (default is None or value != default)


def _rules(problem: Problem, study: Study) -> Iterator[Rule]:
    moved = {control_of(name) for name in (*problem.units.element, *problem.discrete_elements)}
    cost, relaxed = study.objective == "cost", study.method in ("bfm", "bim")
    if isinstance(study, HostingStudy):
        objective = "objective price export_price curtailment_cost target_kw target_kvar gap solver"
        yield objective, False, "in solve and series: hosting maximises the new PV"
        yield "groups", False, "in solve, series and validate: hosting's figures ignore them"
        period = "steps step profiles profile_columns start workers scheduler"
        yield period, study.period, "on a period, which --period or --steps asks for"
        yield "new_power_factor", bool(study.control), "with some --control"
        yield (
            "sharing",
            study.at is None or len(study.at) > 1 or "*" in study.at[0],
            "on several buses",
        )
    if isinstance(study, SeriesStudy):
        yield from _series_rules(study, moved, "storage" in problem.network.devices.kind)
    elif isinstance(study, HostingStudy) and study.period:
        yield "decimal dates", study.as_series().profiles is not None, "on --profiles"
    else:
        yield "dates", False, "on the tables of a series"
        yield "mode", study.hour is not None, "with --hour"
        yield "export_price", cost, "with --objective cost"
    has_pv = "pvsystem" in problem.network.devices.kind
    yield "max_loading", study.ratings != "off", "with --ratings"
    yield "price curtailment_cost", cost, "with --objective cost"
    yield "curtailment_cost", has_pv, "on PV, and the feeder has none"
    yield "target_kw target_kvar", study.objective == "tracking", "with --objective tracking"
    yield "min_power_factor", bool(moved & {"pv", "generators"}), "on controlled PV and generators"
    yield "min_load_share", "loads" in moved, "with --control loads"
    yield "fair_curtailment", "pv" in moved, "on controlled PV"
    for limit in problem.limits.each:
        if limit.needs:
            yield limit.needs[0], len(limit.bounds) > 0, limit.needs[1]
    yield "recovery penalty polish rho_cap", relaxed, "with --method bfm or bim"
    yield "penalty", study.recovery == "penalty", "with --recovery penalty"
    proves = study.method != "local" and study.local_controls != "live"
    yield "gap", proves, "on a proof, which --method local and --local-controls live go without"
    may_relax = relaxed or (proves and not isinstance(study, SeriesStudy))
    yield "solver", may_relax, "on a relaxation, which this study does not solve"


def _series_rules(study: SeriesStudy, moved: set[str], has_batteries: bool) -> Iterator[Rule]:
    for kind in DISCRETE:
        yield " ".join(option_names(kind)), kind.control in moved, f"on controlled {kind.control}"
    yield "battery_end", "storage" in moved, "on controlled batteries"
    counted = any(kind.control in moved and is_counted(study, kind) for kind in DISCRETE)
    cost = study.objective == "cost"
    ahead = counted or bool(cost and study.demand_charge) or "storage" in moved
    ties = "batteries, a demand charge or counted operations"
    yield "horizon advance", ahead, f"where {ties} tie the steps together"
    yield "count_battery_losses", study.objective == "losses", "with --objective losses"
    yield "count_battery_losses", has_batteries, "on batteries, and the feeder has none"
    yield "export_price", cost or study.prices is not None, "with --objective cost or --prices"
    tables = study.prices is not None or study.profiles is not None
    yield "repeat_tables decimal dates", tables, "on --prices or --profiles"

"""The text and the figures of one solve."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from numpy import ndarray

from dss_opf import text
from dss_opf.pipeline import unchanged
from dss_opf.report import maps, profiles, setpoint_figures, words
from dss_opf.report.content import PAGE_ROWS, ReportText, TextTable, amount, count, joined, number
from dss_opf.report.files import COMMON_FILES, Content, write_files
from dss_opf.report.geometry import Geometry
from dss_opf.report.key_figures import STATE
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.studies.outcome import Outcome
from dss_opf.verify.verdict import Validation

TABLES = ("setpoints", "voltages", "service_voltages", "branches", "binding", "prices")
FILES = (*COMMON_FILES, "setpoints.dss", *(f"{name}.csv" for name in TABLES))
# A device has moved if it has by this share of its power, and by this many kVA. Both are well above
# the validator's tolerance, so a solver's last digits are not reported as a move.
MOVED_SHARE, MOVED_KVA = 1e-3, 1e-3


def report_text(outcome: Outcome) -> ReportText:
    """What changed, what OpenDSS confirmed, and how near the optimum it is."""
    after, study = outcome.validation, outcome._study
    sentences = [
        _changes(outcome),
        words.confirmation(study, after.vmin_pu, after.vmax_pu, after.max_voltage_error_pu)
        * after.passed,
        *words.worst_limits(after.violations),
        *_remedies(outcome),
        *words.nearness(outcome, outcome.unit),
        _relaxation(outcome),
        words.overloading(after.overloads, study.ratings),
    ]
    objective = f"Objective: {study.objective} ({outcome.unit})"
    rows = zip(*(state_rows(state, objective) for state in (outcome.before, after)), strict=True)
    return ReportText(
        f"Optimal power flow of {outcome.feeder.name}",
        after.passed,
        words.headline(outcome),
        sentences,
        TextTable(
            "", ("", "Before", "After"), "lrr", [[*a, b[1]] for a, b in rows], terminal_rows=99
        ),
        [
            *words.violation_tables(after.violations, "summary.json"),
            _exhausted(outcome),
            _binding(outcome),
            _moves(outcome),
            words.overload_table(after.overloads),
        ],
        outcome.notes,
    )


def state_rows(state: Validation, objective: str) -> list[tuple[str, str]]:
    """OpenDSS's figures for one state of the feeder."""
    solved = math.isfinite(state.losses_kw)
    return [
        (objective, amount(state.objective)),
        *((label, number(getattr(state, key), places)) for key, (label, places) in STATE.items()),
        ("Limits broken", f"{len(words.broken_limits(state.violations)):,}" if solved else "-"),
        ("Overloaded branches", f"{len(state.overloads):,}" if solved else "-"),
    ]


def _movement(outcome: Outcome) -> ndarray:
    """For each row of the controls, how far it moved in kVA or positions; 0 if hardly at all."""
    controls = outcome.controls
    kw, kvar, position, kw0, kvar0, position0 = (
        controls[prefix + column].to_numpy(float, na_value=np.nan)
        for prefix in ("", "before_")
        for column in ("kw", "kvar", "position")
    )
    kva = np.hypot(kw - kw0, kvar - kvar0)
    kva = np.where(kva > np.maximum(MOVED_SHARE * np.hypot(kw0, kvar0), MOVED_KVA), kva, 0)
    return kva + np.nan_to_num(np.abs(position - position0))


def _changes(outcome: Outcome) -> str:
    elements = outcome.controls["element"].to_numpy(object)
    if not len(elements):
        if unchanged.NOTE in outcome.notes:
            return "The feeder is best left as it stands."
        return "Nothing was free to move, so this is the feeder as it stands."
    moved = words.devices(set(elements[_movement(outcome) > 0]), set(elements))
    change = f"move {moved}" if moved else "leave every device where it was"
    before, after = outcome.before, outcome.validation
    if not after.passed:
        return f"The best setpoints found {change}."
    mended = len(words.broken_limits(before.violations)) * (outcome._study.tolerate is None)
    return (
        f"The setpoints {change}. "
        + words.objective_change(
            outcome._study.objective, before.objective, after.objective, outcome.unit
        )
        + f" Before, {count(mended, 'limit was', 'limits were')} broken; now none is."
        * bool(mended)
    )


def _remedies(outcome: Outcome) -> list[str]:
    if outcome.shortfall is None:
        return []
    tightest = outcome.shortfall.tightest
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in tightest.items())
    return [
        f"This study controls {words.controls(outcome._study)}; --control can add more.",
        f"The tightest limits found that can be met are {flags}, as OpenDSS confirms."
        * bool(tightest),
        words.tolerance_advice(
            outcome._study, not outcome.before.passed, outcome.validation.violations
        ),
    ]


def _exhausted(outcome: Outcome) -> TextTable:
    rows = [[entry] for entry in outcome.shortfall.exhausted] if outcome.shortfall else []
    return TextTable("What has run out", [""], "l", rows[:PAGE_ROWS], len(rows), "summary.json", 5)


def _relaxation(outcome: Outcome) -> str:
    if outcome.relaxation is None:
        return ""
    figures = outcome.relaxation.summary()
    told = {
        "rank_ratio": "a rank ratio of {:.1e} (0 is exact)",
        "delta_rank_ratio": "{:.1e} in its delta blocks",
        "infeasibility_kw": "a power mismatch of {:.1e} kW",
    }
    parts = [
        form.format(figures[key])
        for key, form in told.items()
        if math.isfinite(figures.get(key, math.nan))
    ]
    return f"The relaxation has {joined(parts)}." * bool(parts)


def _binding(outcome: Outcome) -> TextTable:
    rows = []
    for row in outcome.binding[:PAGE_ROWS].itertuples():
        told = words.LIMITS[row.kind]
        step, per = told.eased
        where = row.element if told.at_element else f"bus {row.bus}"
        where += f", nodes {row.nodes.replace('.', '-')}" * bool(row.nodes)
        saving = f"{abs(row.shadow_price) * step:.3g} {outcome.unit} per {per}"
        rows.append([where, told.name, words.measured(row.kind, row.limit), saving])
    header = ("Where", "Against", "Limit", "Easing it saves")
    return TextTable(
        "Limits that bind", header, "llrr", rows, len(outcome.binding), "binding.csv", 3
    )


def _moves(outcome: Outcome) -> TextTable:
    controls, movement = outcome.controls, _movement(outcome)
    variable = controls["position"].notna().to_numpy()
    order = np.lexsort((-movement, ~variable))
    order, rows = order[movement[order] > 0], []
    for at, row in zip(order, controls.iloc[order[:PAGE_ROWS]].to_dict("records"), strict=False):
        name = row["element"] + (f" leg {row['leg']}" if row["leg"] else "")
        states = [
            f"position {row[when + 'position']}"
            if variable[at]
            else f"{number(row[when + 'kw'])} kW, {number(row[when + 'kvar'])} kvar"
            for when in ("before_", "")
        ]
        rows.append([name, *states])
    header = ("Element", "Before", "After")
    return TextTable("What moves", header, "lrr", rows, len(order), "setpoints.csv", 0)


def figures(outcome: Outcome) -> list[Figure]:
    """The pictures, each before and after."""
    network, trial, study = outcome.feeder.network, outcome._trial, outcome._study
    problem, geometry = trial.plan.problem, Geometry(network)
    states, judged = {"Before": outcome._before.v_pu}, problem.limits.voltage
    loadings = {"Before": outcome.branches["before_loading"].to_numpy()}
    if solved := trial.reading.converged:
        states["After"] = trial.reading.v_pu
        loadings["After"] = outcome.branches["loading"].to_numpy()
    tight = outcome.binding[outcome.binding["kind"].isin(("vmin", "vmax"))]
    binding = geometry.rows(tight["bus"])
    kva = trial.plan.kva
    drawn = [
        setpoint_figures.shortfall(outcome.service_voltages) if solved else None,
        profiles.voltage_profile(geometry, states, judged),
        maps.voltage_map(geometry, states, judged, (study.vmin, study.vmax), binding),
        maps.loading_map(geometry, loadings),
        setpoint_figures.capability(problem.units, kva),
        setpoint_figures.powers(problem.units, kva),
        setpoint_figures.positions(outcome.controls),
    ]
    if len(outcome.prices):
        per_kw, per_kvar = (outcome.prices[key].to_numpy() for key in ("price_kw", "price_kvar"))
        drawn.append(profiles.price_profile(geometry, per_kw, per_kvar, outcome.unit))
    return [figure for figure in drawn if figure]


def write(outcome: Outcome, directory: Path) -> Path:
    """Write `FILES`."""
    script, summary = outcome.feeder.script, outcome.summary()
    files: dict[str, Content] = {
        "summary.json": summary,
        "setpoints.dss": text.encode(outcome.script, script.encoding),
        **{f"{name}.csv": getattr(outcome, name) for name in TABLES},
        "report.html": page(report_text(outcome), figures(outcome), summary),
    }
    return write_files(directory, files, inputs=script.files)

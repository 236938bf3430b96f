"""From a finished job's parts to its tables, totals, bound and status."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.solvers.horizon_bound import most_earned
from dss_opf.studies.outcome import Status
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.outcome import SeriesOutcome, SeriesValidation
from dss_opf.studies.series.parts import EXTREMES, FIGURES, LISTED, Store, upgraded
from dss_opf.studies.solve import CONTRADICTION
from dss_opf.verify.caveats import band_notes, uncovered_notes
from dss_opf.verify.verdict import Violation

_CONTRADICTED = "OpenDSS finds a lower objective than our model allows"
_TOO_WEAK = "the one found leaves a gap above 100%, which says nothing"
# More operations than this, for each tap changer and day, are worth a note.
MANY_TAP_OPERATIONS = 20


@dataclass
class _Gathered:
    """All that the parts hold, but for what grows with the number of steps times the feeder."""

    arrays: dict[str, ndarray] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    why_no_bound: str = ""
    older_steps: int = 0  # in parts of an earlier format
    seconds: Counter[str] = field(default_factory=Counter)


def _gather(job: Job, store: Store) -> _Gathered:
    whole, rows = _Gathered(), []
    for steps in store.finished():
        part = store.get(steps)
        own, facts = dict(upgraded(job, part.arrays)), part.facts
        whole.older_steps += len(steps) * (own.keys() != part.arrays.keys())
        own["battery_kva"] = own.pop("kva")[:, job.battery_units]
        for name in EXTREMES:
            known = whole.arrays.setdefault(name, found := own.pop(name))
            known[::2], known[1::2] = np.fmin(known, found)[::2], np.fmax(known, found)[1::2]
        whole.arrays["battery_kw"] = np.array(facts["battery_kw"])
        rows.append(own)
        whole.reasons += facts["reasons"]
        whole.why_no_bound = whole.why_no_bound or facts["why_no_bound"]
        whole.seconds.update(facts["seconds"])
        for listed in facts["violations"][: LISTED - len(whole.violations)]:
            message = f"Step {listed.pop('step')}: {listed['message']}"
            whole.violations.append(Violation(**{**listed, "message": message}))
    whole.arrays |= {key: np.concatenate([own[key] for own in rows]) for key in rows[0]}
    return whole


def conclude(job: Job, store: Store, notes: list[str], seconds: dict[str, float]) -> SeriesOutcome:
    """The outcome of a job whose every step is in `store`."""
    whole = _gather(job, store)
    _drop_contradicted(job, whole)
    arrays, steps = whole.arrays, _step_table(job, whole)
    totals, before = (_totals(job, steps, prefix) for prefix in ("", "before_"))
    failed = steps.step[~steps.passed].tolist()
    validation = SeriesValidation(
        not failed,
        tuple(failed),
        tuple(whole.violations),
        int(arrays["violations"].sum()),
        float(np.fmax.reduce(arrays["error_pu"])),
    )
    objective = totals["objective"] or 0.0
    bound, why_no_bound = (None, "") if failed else _bound(job, whole, steps)
    anywhere: float | None = bound
    if job.has_dials and bound is not None:
        anywhere = float(arrays["bound_anywhere"].sum() * job.hours)
    bound, gap_at_positions = _with_gap(job, objective, bound)
    anywhere, gap = _with_gap(job, objective, anywhere)
    if gap is not None and gap > 1:
        anywhere, gap, why_no_bound = None, None, _TOO_WEAK
    if gap_at_positions is not None and gap_at_positions > 1:
        bound, gap_at_positions, why_no_bound = None, None, _TOO_WEAK
    if not job.problem.dials:
        bound = gap_at_positions = None
    if gap is None and bound is not None:
        why_no_bound = "The bound holds only at these tap and capacitor positions."
    else:
        why_no_bound = f"There is no bound: {why_no_bound or _CONTRADICTED}."
    status, reason = _status(job, steps, arrays["infeasible"], gap, why_no_bound)
    return SeriesOutcome(
        status,
        objective,
        anywhere,
        gap,
        bound,
        gap_at_positions,
        reason,
        validation,
        totals,
        before,
        steps,
        _storage_table(job, arrays),
        _by_element(
            job,
            job.tracked,
            position=arrays["positions"],
            before_position=arrays["before_positions"],
        ),
        _service_table(job, arrays["service_pu"]),
        (*job.notes, *notes, *_voltage_notes(job, whole), *_notes(job, steps)),
        dict(whole.seconds + Counter(seconds)),
        job,
        store,
    )


def _floor(job: Job) -> float:
    """The least that a step's objective counts as, where a gap is a share of it."""
    return 1e-5 * job.problem.limits.size_kva * _typical_price(job)


def _drop_contradicted(job: Job, whole: _Gathered) -> None:
    """A bound above what OpenDSS has confirmed shows that the two models differ."""
    arrays = whole.arrays
    objective = arrays["after"][:, FIGURES.index("objective")]
    priced = objective + (arrays["battery_prices"] * arrays["battery_kva"].real).sum(axis=1)
    most = priced + CONTRADICTION * np.maximum(np.abs(objective), _floor(job))
    for name in ("bound", "bound_anywhere"):
        wrong = (arrays[name] > most) & (arrays["violations"] == 0)
        if wrong.any():
            arrays[name][wrong], whole.why_no_bound = np.nan, _CONTRADICTED


def _with_gap(job: Job, objective: float, bound: float | None) -> tuple[float | None, float | None]:
    if bound is None or np.isnan(bound):
        return None, None
    gap = (objective - bound) / max(abs(objective), _floor(job) * job.hours * job.steps)
    # OpenDSS's own figure may lie a last digit below the bound of our model, but no more.
    return (None, None) if gap < -CONTRADICTION else (min(bound, objective), max(gap, 0.0))


def _typical_price(job: Job) -> float:
    if job.study.objective != "cost":
        return 1.0
    return float(np.abs(job.study.price if job.prices is None else job.prices).mean()) or 1.0


def _step_table(job: Job, whole: _Gathered) -> pd.DataFrame:
    arrays, number = whole.arrays, np.arange(job.steps)
    hour = job.programme.start_hour + (number + 1) * job.hours
    columns: dict[str, Any] = {"step": number + 1, "hour": hour}
    if job.study.start:
        columns["time"] = job.study.start + pd.to_timedelta(number * job.programme.step_s, unit="s")
    priced = job.study.price if job.study.objective == "cost" else np.nan
    columns |= {
        "passed": arrays["violations"] == 0,
        "price": priced if job.prices is None else job.prices,
        "load_kw": arrays["load_kw"],
        "pv_available_kw": arrays["pv_available_kw"],
    }
    start = [job.feeder.network.adjustable[name].position for name in job.tracked]
    bank = np.array([name.startswith("capacitor.") for name in job.tracked], bool)
    for prefix, side in (("", "after"), ("before_", "before")):
        figures = dict(zip(FIGURES, arrays[side].T, strict=True))
        figures["outside_limits"] = figures["outside_limits"] > 0
        moves = np.abs(np.diff(np.vstack([start, arrays[f"{prefix}positions"]]), axis=0)).astype(
            int
        )
        figures["tap_operations"] = moves[:, ~bank].sum(axis=1)
        figures["capacitor_operations"] = moves[:, bank].sum(axis=1)
        columns |= {prefix + name: values for name, values in figures.items()}
    bounds = arrays["bound_anywhere" if job.has_dials else "bound"]
    bounds = np.where(np.isfinite(bounds), bounds, np.nan)
    return pd.DataFrame(
        {
            **columns,
            # With batteries, only the whole has a bound.
            "lower_bound": np.nan if len(job.batteries) else bounds,
            "max_voltage_error_pu": arrays["error_pu"],
            "violations": arrays["violations"],
            "overloads": arrays["overloads"],
            "reason": whole.reasons,
        }
    )


def _wear(job: Job, steps: pd.DataFrame, prefix: str) -> float:
    taps, banks = (steps[f"{prefix}{kind}_operations"].sum() for kind in ("tap", "capacitor"))
    return float(job.study.tap_cost * taps + job.study.capacitor_cost * banks)


def _totals(job: Job, steps: pd.DataFrame, prefix: str) -> dict[str, float | None]:
    def over_time(name: str) -> float:
        return float(steps[prefix + name].sum() * job.hours)

    cost = float((steps.price * steps[f"{prefix}source_kw"]).sum() * job.hours)
    return {
        "objective": over_time("objective") + _wear(job, steps, prefix),
        "losses_kwh": over_time("losses_kw"),
        "battery_losses_kwh": None if job.every_battery is None else over_time("battery_losses_kw"),
        "curtailed_kwh": over_time("curtailed_kw"),
        "import_kwh": over_time("source_kw"),
        "cost": cost if steps.price.notna().any() else None,
        "hours_outside_limits": over_time("outside_limits"),
        "tap_operations": int(steps[f"{prefix}tap_operations"].sum()),
        "capacitor_operations": int(steps[f"{prefix}capacitor_operations"].sum()),
        "vmin_pu": float(steps[f"{prefix}vmin_pu"].min()),
        "vmax_pu": float(steps[f"{prefix}vmax_pu"].max()),
    }


def _bound(job: Job, whole: _Gathered, steps: pd.DataFrame) -> tuple[float | None, str]:
    """A bound on the whole series at its positions, or why there is none."""
    if job.study.method == "local":
        return None, "--method local seeks none"
    if job.programme.live:
        return None, "what the feeder's own controls do is outside the proof"
    arrays = whole.arrays
    if np.isnan(arrays["bound"]).any():
        step = np.flatnonzero(np.isnan(arrays["bound"]))[0] + 1
        return None, f"at step {step}, {whole.why_no_bound or 'our model is just outside a limit'}"
    earned = most_earned(
        job.batteries,
        arrays["battery_kw"],
        arrays["battery_prices"],
        job.hours,
        job.study.battery_end,
    )
    if earned is None:
        return None, "the proof does not cover a battery's EffCurve"
    return float(arrays["bound"].sum() * job.hours - earned + _wear(job, steps, "")), ""


def _status(
    job: Job, steps: pd.DataFrame, infeasible: ndarray, gap: float | None, why_no_bound: str
) -> tuple[Status, str]:
    failed = steps[~steps.passed]
    if len(failed):
        first = failed.iloc[0]
        reason = (
            f"{len(failed):,} of {job.steps:,} steps failed: "
            f"{listing([str(step) for step in failed.step])}. Step {first.step}: {first.reason}"
        )
        proved = failed.step[infeasible[failed.index]]
        if len(proved):
            proof = f" It is proved that no setpoints meet the limits at step {proved.iloc[0]}."
            return Status.INFEASIBLE, reason + proof
        return Status.FAILED, reason
    if gap is None:
        return Status.FEASIBLE, why_no_bound
    if gap > job.study.gap:
        rolled = " A longer --horizon may find more." * (len(job.blocks()) > 1 and job.looks_ahead)
        return Status.FEASIBLE, f"The gap is {gap:.3%}, above {job.study.gap:.3%}.{rolled}"
    return Status.OPTIMAL, ""


def _voltage_notes(job: Job, whole: _Gathered) -> list[str]:
    buses, legs, problem = whole.arrays["uncovered_pu"], whole.arrays["leg_pu"], job.problem
    older = (
        f"{whole.older_steps:,} steps come from an earlier release, which kept less: the warnings "
        "on voltages leave them out, and so does storage.csv for batteries without setpoints. "
        "--restart runs them again."
    )
    return [
        *uncovered_notes(problem, job.study, buses[:2], buses[2:]),
        *band_notes(problem.network, legs[:2], legs[2:], problem.units.device),
        *[older] * bool(whole.older_steps),
    ]


def _notes(job: Job, steps: pd.DataFrame) -> list[str]:
    notes = []
    watched = steps[["load_kw", "pv_available_kw", "before_source_kw", "before_source_kvar"]]
    still = (watched.max() - watched.min() <= 1e-6 * job.problem.limits.size_kva).all()
    if still and job.steps > 1:
        notes.append(
            f"Nothing varies: in {job.programme.mode} mode, every load and source is the same at "
            "every step. Give them LoadShapes, or use --profiles or another --mode."
        )
    study, moves = job.study, int(steps.tap_operations.sum())
    taps = sum(name in job.feeder.network.taps for name in job.problem.dial_elements)
    many = MANY_TAP_OPERATIONS * taps * max(job.steps * job.hours / 24, 1)
    if taps and moves > many and not study.tap_cost and study.max_tap_operations is None:
        notes.append(
            f"The taps make {moves:,} operations, since moving them costs nothing here. "
            "To spare them, give --max-tap-operations or --tap-cost."
        )
    for prefix, when in (("", "with the setpoints"), ("before_", "without optimisation")):
        if unsolved := int(steps[f"{prefix}objective"].isna().sum()):
            notes.append(f"The totals {when} leave out {unsolved:,} steps that did not converge.")
    return notes


def _by_element(job: Job, names: Any, **columns: ndarray) -> pd.DataFrame:
    """A row for each step and element, from arrays that are by step, by element or by both."""
    shape = job.steps, len(names)
    every = {
        "step": np.arange(job.steps)[:, None] + 1,
        "element": np.array(names, object),
        **columns,
    }
    return pd.DataFrame(
        {key: np.broadcast_to(value, shape).ravel() for key, value in every.items()}
    )


def _storage_table(job: Job, arrays: dict[str, ndarray]) -> pd.DataFrame:
    batteries, kva = job.listed_batteries, arrays["listed_kva"]
    return _by_element(
        job,
        batteries.name,
        kw=kva.real,
        kvar=kva.imag,
        stored_kwh=arrays["listed_kwh"],
        reserve_kwh=batteries.reserve_kwh,
        rated_kwh=batteries.rated_kwh,
    )


def _service_table(job: Job, extremes: ndarray) -> pd.DataFrame:
    limits = job.problem.limits
    places = limits.places(job.feeder.network, np.arange(len(limits.voltage)))
    table = pd.DataFrame(places, columns=["element", "bus", "nodes"])[["bus", "nodes", "element"]]
    names = ("min_v_pu", "max_v_pu", "before_min_v_pu", "before_max_v_pu")
    figures = dict(zip(names, extremes, strict=True))
    return table.assign(**figures, vmin=limits.voltage.low_pu, vmax=limits.voltage.high_pu)

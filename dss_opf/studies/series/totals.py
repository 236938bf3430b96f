"""From a finished job's parts to its tables, totals, bound and status."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.discrete import DISCRETE, kind_of
from dss_opf.network.discrete.taps import Tap
from dss_opf.pipeline.prove import no_proof
from dss_opf.problem.coupling import COUPLINGS
from dss_opf.problem.coupling.operations import is_counted
from dss_opf.problem.violation import Violation
from dss_opf.studies.series.bill import bill, price_columns
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.outcome import SeriesOutcome, SeriesValidation
from dss_opf.studies.series.parts import EXTREMES, FIGURES, LISTED, Store, upgraded, upgraded_facts
from dss_opf.verify.caveats import band_notes, tolerated_notes, uncovered_notes
from dss_opf.verify.status import CONTRADICTED, Proof, Standing, contradicted, standing

# A series repeats only this many of its steps' notes, which could otherwise bury its own.
STEP_NOTES = 3
# More operations than this, for each tap changer and day, are worth a note: over 7,000 a year is
# wear that a user would want to price. No result depends on it.
MANY_TAP_OPERATIONS = 20


@dataclass
class _Gathered:
    """All that the parts hold, but for what grows with the number of steps times the feeder."""

    arrays: dict[str, ndarray] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    why_no_bound: str = ""
    notes: dict[str, int] = field(default_factory=dict)  # each with the first step that has it
    older_steps: int = 0  # in parts of an earlier format
    seconds: Counter[str] = field(default_factory=Counter)


def _gather(job: Job, store: Store) -> _Gathered:
    whole, rows = _Gathered(), []
    for steps in store.finished():
        part = store.get(steps)
        own, facts = dict(upgraded(job, part.arrays)), upgraded_facts(job, part)
        whole.older_steps += len(steps) * (own.keys() != part.arrays.keys())
        kva, source_kw = own.pop("kva"), own["after"][:, FIGURES.index("source_kw")]
        own["priced"] = own["after"][:, FIGURES.index("objective")].copy()
        for each in job.couplings:
            own["priced"] += (own[f"{each.name}_prices"] * each.powers(kva, source_kw)).sum(axis=1)
            whole.arrays[f"{each.name}_kw"] = np.array(facts[f"{each.name}_kw"])
        for step, note in facts["notes"]:
            if len(whole.notes) < STEP_NOTES:
                whole.notes.setdefault(note, step)
        for name in EXTREMES:
            known = whole.arrays.setdefault(name, found := own.pop(name))
            known[::2], known[1::2] = np.fmin(known, found)[::2], np.fmax(known, found)[1::2]
        rows.append(own)
        whole.reasons += facts["reasons"]
        whole.why_no_bound = whole.why_no_bound or facts["why_no_bound"]
        whole.seconds.update(facts["seconds"])
        for listed in facts["violations"][: LISTED - len(whole.violations)]:
            message = f"Step {listed.pop('step')}: {listed['message']}"
            whole.violations.append(Violation(**{**listed, "message": message}))
    # Parts of an earlier format hold some arrays more.
    shared = [key for key in rows[0] if all(key in own for own in rows)]
    whole.arrays |= {key: np.concatenate([own[key] for own in rows]) for key in shared}
    return whole


def conclude(
    job: Job, store: Store, notes: list[str], seconds: dict[str, float], proof: Proof | None = None
) -> SeriesOutcome:
    """The outcome of a job whose every step is in `store`. A `proof` replaces the steps' own."""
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
    figures = _standing(job, totals["objective"] or 0.0, proof or _proof(job, whole, steps), steps)
    of_steps = [f"Step {step}: {note}" for note, step in whole.notes.items()]
    return SeriesOutcome(
        **vars(figures),
        validation=validation,
        totals=totals,
        before=before,
        steps=steps,
        storage=_storage_table(job, arrays),
        positions=_by_element(
            job,
            job.tracked,
            position=arrays["positions"],
            before_position=arrays["before_positions"],
        ),
        service_voltages=_service_table(job, arrays["service_pu"]),
        notes=(*job.notes, *notes, *of_steps, *_voltage_notes(job, whole), *_notes(job, steps)),
        seconds=dict(whole.seconds + Counter(seconds)),
        _job=job,
        _store=store,
    )


def _drop_contradicted(job: Job, whole: _Gathered) -> None:
    """One step's wrong bound could hide in the sum, so each is held against OpenDSS."""
    arrays, negligible = whole.arrays, job.problem.negligible
    objective, confirmed = arrays["after"][:, FIGURES.index("objective")], arrays["violations"] == 0
    for name in ("bound", "bound_anywhere"):
        unpriced = arrays[name] - (arrays["priced"] - objective)
        if (wrong := contradicted(objective, unpriced, negligible) & confirmed).any():
            arrays[name][wrong], whole.why_no_bound = np.nan, CONTRADICTED


def _step_table(job: Job, whole: _Gathered) -> pd.DataFrame:
    arrays, number = whole.arrays, np.arange(job.steps)
    hour = job.simulation.start_hour + (number + 1) * job.hours
    columns: dict[str, Any] = {"step": number + 1, "hour": hour}
    if job.study.start:
        columns["time"] = job.study.start + pd.to_timedelta(
            number * job.simulation.step_s, unit="s"
        )
    columns |= {
        "passed": arrays["violations"] == 0,
        **price_columns(job),
        "load_kw": arrays["load_kw"],
        "pv_available_kw": arrays["pv_available_kw"],
    }
    start = [job.feeder.network.discrete[name].position for name in job.tracked]
    for prefix, side in (("", "after"), ("before_", "before")):
        figures = dict(zip(FIGURES, arrays[side].T, strict=True))
        figures["outside_limits"] = figures["outside_limits"] > 0
        moves = np.abs(np.diff(np.vstack([start, arrays[f"{prefix}positions"]]), axis=0)).astype(
            int
        )
        for kind in DISCRETE:
            own = np.array([kind_of(name) is kind for name in job.tracked], bool)
            figures[f"{kind.noun}_operations"] = moves[:, own].sum(axis=1)
        columns |= {prefix + name: values for name, values in figures.items()}
    bounds = np.where(np.isfinite(arrays["bound_anywhere"]), arrays["bound_anywhere"], np.nan)
    return pd.DataFrame(
        {
            **columns,
            # Where steps are coupled, only the whole has a bound.
            "lower_bound": np.nan
            if any(len(c.units) or c.on_source for c in job.couplings)
            else bounds,
            "max_voltage_error_pu": arrays["error_pu"],
            "violations": arrays["violations"],
            "overloads": arrays["overloads"],
            "reason": whole.reasons,
        }
    )


def _totals(job: Job, steps: pd.DataFrame, prefix: str) -> dict[str, float | None]:
    def over_time(name: str) -> float:
        return float(steps[prefix + name].sum() * job.hours)

    operations = [f"{kind.noun}_operations" for kind in DISCRETE]
    return {
        "objective": over_time("objective")
        + sum(c.cost(job.study, steps, prefix) for c in COUPLINGS),
        "losses_kwh": over_time("losses_kw"),
        "battery_losses_kwh": None if job.every_battery is None else over_time("battery_losses_kw"),
        "curtailed_kwh": over_time("curtailed_kw"),
        "import_kwh": over_time("source_kw"),
        **bill(job, steps, prefix),
        "hours_outside_limits": over_time("outside_limits"),
        **{name: int(steps[prefix + name].sum()) for name in operations},
        "vmin_pu": float(steps[f"{prefix}vmin_pu"].min()),
        "vmax_pu": float(steps[f"{prefix}vmax_pu"].max()),
    }


def _proof(job: Job, whole: _Gathered, steps: pd.DataFrame) -> Proof:
    """The steps' bounds and the couplings' dual terms, as bounds on the whole series."""
    arrays = whole.arrays
    if not steps.passed.all():
        proved = steps.step[arrays["infeasible"] & ~steps.passed]
        words = "It is proved that no setpoints meet the limits at step {}."
        return Proof(np.inf, reason=words.format(proved.iloc[0])) if len(proved) else Proof()
    if reason := no_proof(job.study):
        return Proof(reason=reason)
    if len(missing := np.flatnonzero(np.isnan(arrays["bound"]))):
        why = whole.why_no_bound or "our model is just outside a limit"
        return Proof(reason=f"at step {missing[0] + 1}, {why}")
    coupled = 0.0
    for each in job.couplings:
        term = each.dual_term(arrays[f"{each.name}_prices"], arrays[f"{each.name}_kw"], steps)
        if isinstance(term, str):
            return Proof(reason=term)
        coupled += term
    anywhere, at_positions = (arrays[name].sum() for name in ("bound_anywhere", "bound"))
    return Proof(float(anywhere * job.hours + coupled), float(at_positions * job.hours + coupled))


def _standing(job: Job, objective: float, proof: Proof, steps: pd.DataFrame) -> Standing:
    failed, failure = steps[~steps.passed], ""
    if len(failed):
        first = failed.iloc[0]
        failure = (
            f"{len(failed):,} of {job.steps:,} steps failed: "
            f"{listing([str(step) for step in failed.step])}. Step {first.step}: {first.reason} "
            f"{proof.reason}"
        ).rstrip()
    found = standing(
        objective,
        proof,
        failure,
        agreed=True,  # Only such steps count as proved infeasible.
        has_positions=bool(job.problem.integers),
        goal=job.study.gap,
        negligible=job.problem.negligible * job.hours * job.steps,
    )
    if found.reason and found.gap is not None and job.looks_ahead and len(job.blocks()) > 1:
        return replace(found, reason=f"{found.reason} A longer --horizon may find more.")
    return found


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
    notes = tolerated_notes(job.study, int(steps.before_outside_limits.sum()), in_steps=True)
    watched = steps[["load_kw", "pv_available_kw", "before_source_kw", "before_source_kvar"]]
    still = (watched.max() - watched.min() <= 1e-6 * job.problem.limits.size_kva).all()
    if still and job.steps > 1:
        notes.append(
            f"Nothing varies: in {job.simulation.mode} mode, every load and source is the same at "
            "every step. Give them LoadShapes, or use --profiles or another --mode."
        )
    study, moves = job.study, int(steps.tap_operations.sum())
    taps = sum(kind_of(name) is Tap for name in job.problem.discrete_elements)
    many = MANY_TAP_OPERATIONS * taps * max(job.steps * job.hours / 24, 1)
    if taps and moves > many and not is_counted(study, Tap):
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

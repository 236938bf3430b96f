"""From a finished job's parts to its totals and its outcome."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from dss_opf.network.discrete import DISCRETE
from dss_opf.pipeline.stages import Progress, Stages
from dss_opf.problem.coupling import COUPLINGS
from dss_opf.studies.binding import binding_table
from dss_opf.studies.series.bill import bill
from dss_opf.studies.series.bound import drop_contradicted, series_proof, series_standing
from dss_opf.studies.series.gathered import Gathered, gather
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.notes import step_notes, voltage_notes
from dss_opf.studies.series.outcome import SeriesOutcome, SeriesValidation
from dss_opf.studies.series.parts import Store
from dss_opf.studies.series.tables import (
    SIDES,
    position_table,
    service_table,
    step_table,
    storage_table,
)
from dss_opf.studies.series.today import Today, play_today
from dss_opf.verify.status import Proof


def conclude(
    job: Job,
    store: Store,
    notes: list[str],
    seconds: dict[str, float],
    proof: Proof | None = None,
    *,
    today: Today | None = None,
    progress: Progress | None = None,
) -> SeriesOutcome:
    """The outcome of a job whose every step is in `store`. A `proof` replaces the steps' own.

    The feeder as it runs today is played here, unless it is given.
    """
    today = today or play_today(job, Stages(progress))
    whole = gather(job, store, progress)
    whole.add_today(job, today)
    drop_contradicted(job, whole)
    arrays, steps = whole.arrays, step_table(job, whole)
    totals = {side: _totals(job, steps, prefix) for prefix, side in SIDES.items()}
    failed = steps.step[~steps.passed].tolist()
    validation = SeriesValidation(
        not failed,
        tuple(failed),
        tuple(whole.violations),
        int(arrays["violations"].sum()),
        float(np.fmax.reduce(arrays["error_pu"])),
    )
    proof = proof or series_proof(job, whole, steps)
    figures = series_standing(job, totals["after"]["objective"] or 0.0, proof, steps)
    of_steps = [f"Step {step}: {note}" for note, step in whole.notes.items()]
    notes = [*job.notes, *notes, *(today.notes if today else ()), *of_steps]
    return SeriesOutcome(
        **vars(figures),
        validation=validation,
        totals=totals["after"],
        before=totals["before"],
        today=totals["today"],
        steps=steps,
        storage=storage_table(job, arrays),
        positions=position_table(job, whole),
        service_voltages=service_table(job, arrays),
        binding=_binding(job, whole, steps),
        notes=(*notes, *voltage_notes(job, whole), *step_notes(job, steps)),
        seconds=dict(whole.seconds + Counter(seconds)),
        _job=job,
        _store=store,
    )


def _binding(job: Job, whole: Gathered, steps: pd.DataFrame) -> pd.DataFrame:
    table = binding_table(whole.binding, steps=True)
    if job.study.objective != "peak" or job.looks_ahead:
        return table
    # Each step has its own least import, and only the highest of those is the objective.
    at_peak = table[table.step.isin(steps.step[steps.source_kw == steps.source_kw.max()])]
    return at_peak.assign(shadow_price=at_peak.shadow_price / job.hours).reset_index(drop=True)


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

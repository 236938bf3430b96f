"""What a finished series has to add about its voltages and its steps."""

from __future__ import annotations

import pandas as pd

from dss_opf.studies.series.gathered import Gathered
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.today import differs_from_before
from dss_opf.verify.caveats import band_notes, tolerated_notes, uncovered_notes


def voltage_notes(job: Job, whole: Gathered) -> list[str]:
    """Notes on the voltages that no limit covers, and on devices outside their own bands."""
    buses, legs, problem = whole.arrays["uncovered_pu"], whole.arrays["leg_pu"], job.problem
    older = (
        f"{whole.older_steps:,} steps come from an earlier release, which kept less: the warnings "
        "on voltages and the greatest loading and unbalance leave them out, and so does "
        "storage.csv for batteries without setpoints. --restart runs them again."
    )
    return [
        *uncovered_notes(problem, job.study, buses[:2], buses[2:]),
        *band_notes(problem.network, legs[:2], legs[2:], problem.units.device),
        *[older] * bool(whole.older_steps),
    ]


def step_notes(job: Job, steps: pd.DataFrame) -> list[str]:
    """Notes on what the steps show together."""
    notes = tolerated_notes(job.study, int(steps.before_outside_limits.sum()), in_steps=True)
    watched = steps[["load_kw", "pv_available_kw", "before_source_kw", "before_source_kvar"]]
    still = (watched.max() - watched.min() <= 1e-6 * job.problem.limits.size_kva).all()
    if still and job.steps > 1:
        notes.append(
            f"Nothing varies: in {job.simulation.mode} mode, every load and source is the same at "
            "every step. Give them LoadShapes, or use --profiles or another --mode."
        )
    sides = {"": "with the setpoints", "before_": "without optimisation"}
    if differs_from_before(job):
        sides["today_"] = "of the feeder as it runs today"
    for prefix, when in sides.items():
        if unsolved := int(steps[f"{prefix}objective"].isna().sum()):
            some = "1 step" if unsolved == 1 else f"{unsolved:,} steps"
            notes.append(f"The totals {when} leave out {some} that did not converge.")
    return notes

"""What a finished series has to add about its voltages and its steps."""

from __future__ import annotations

import pandas as pd

from dss_opf.network.discrete import kind_of
from dss_opf.network.discrete.taps import Tap
from dss_opf.problem.coupling.operations import is_counted
from dss_opf.studies.series.gathered import Gathered
from dss_opf.studies.series.job import Job
from dss_opf.verify.caveats import band_notes, tolerated_notes, uncovered_notes

# More operations than this, for each tap changer and day, are worth a note: over 7,000 a year is
# wear that a user would want to price. No result depends on it.
MANY_TAP_OPERATIONS = 20


def voltage_notes(job: Job, whole: Gathered) -> list[str]:
    """Notes on the voltages that no limit covers, and on devices outside their own bands."""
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

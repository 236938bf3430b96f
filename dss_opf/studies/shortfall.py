"""Explain limits that were not met."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from dss_opf.pipeline.plan import Plan, Trial
from dss_opf.pipeline.snapshot import Snapshot
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.study import Study
from dss_opf.problem.study_file import revised
from dss_opf.solvers.shortfall import exhausted, least_worst
from dss_opf.studies.outcome import Shortfall

# The search may not find the one point that meets the tightest limits, so they are tried with each
# of these margins in turn: none, about our model's error in choosing positions, and half a tap.
MARGINS = (0.0, 3e-4, 3e-3)


def explain(snapshot: Snapshot, trial: Trial) -> Shortfall:
    """What has run out, and limits with which the same study has been seen to pass."""
    model, nearest = trial.plan.solved[0], trial.plan.optimum or trial.plan.solved[1]
    spent = tuple(f"{name} is at its {limit}" for name, limit in exhausted(model, nearest))
    study = snapshot.study
    with snapshot.stages("validate"):
        if study.local_controls != "live":
            trial = snapshot.run(Plan.of(model, least_worst(model, nearest)))
        for margin in () if trial.faults else MARGINS:
            tightest = _just_met(trial, study, margin)
            if tightest and _passes(snapshot, tightest):
                return Shortfall(spent, tightest)
    return Shortfall(spent, {})


def _just_met(trial: Trial, study: Study, margin: float) -> dict[str, float]:
    """For each kind of limit that a trial breaks, the option's value that would allow it."""
    limits, values, tightest = trial.plan.problem.limits, trial.values, {}
    broken = limits.excess(values) > TOLERANCE
    for limit, rows in limits.spans():
        if limit.advice[0] and broken[rows].any():
            (option, decimals), outwards = limit.advice, np.sign(limits.scale[rows][0])
            met = limit.as_option(values[rows] + margin * limits.scale[rows], study)
            worst = (outwards * met[broken[rows]]).max()
            tightest[option] = float(outwards * math.ceil(worst * 10**decimals) / 10**decimals)
    return tightest


def _passes(snapshot: Snapshot, options: dict[str, float]) -> bool:
    """Whether the study passes with these options, as the user would give them."""
    method = "local" if snapshot.study.method == "auto" else snapshot.study.method
    if (study := revised(snapshot.study, {**options, "method": method})) is None:
        return False
    with closing(Snapshot(snapshot.feeder, study, Stages(None))) as eased:
        return eased.solve().validation.passed

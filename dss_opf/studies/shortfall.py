"""Explain limits that were not met."""

from __future__ import annotations

import math

from dss_opf.opendss.replay import Replay
from dss_opf.problem.limits import TOLERANCE
from dss_opf.problem.study import Study
from dss_opf.solvers.shortfall import exhausted, least_worst
from dss_opf.studies.outcome import Shortfall, Trial
from dss_opf.studies.trial import confirm
from dss_opf.verify.judge import limit_values

# The option that sets each kind of limit, and the decimals that its value is rounded outwards to.
OPTIONS = {
    "vmin": ("vmin", 4),
    "vmax": ("vmax", 4),
    "rating": ("max_loading", 3),
    "unbalance": ("max_unbalance", 4),
    "export": ("max_export_kw", 1),
}


def explain(trial: Trial, study: Study, replay: Replay | None) -> Shortfall:
    """What has run out, and limits that OpenDSS has shown can be met, all at once.

    Without a `replay` those are the limits that the trial itself meets.
    """
    model, problem = trial.model, trial.model.problem
    spent = tuple(f"{name} is at its {limit}" for name, limit in exhausted(model, trial.solution))
    if replay is not None:
        trial = confirm(replay, model, least_worst(model, trial.solution))
    if any(violation.kind not in OPTIONS for violation in trial.validation.violations):
        return Shortfall(spent, {})
    limits, tightest = problem.limits, {}
    values = limit_values(problem, trial.reading)
    broken = limits.excess(values) > TOLERANCE
    for kind in dict.fromkeys(limits.kinds[broken]):
        (option, decimals), rows = OPTIONS[kind], broken & (limits.kinds == kind)
        met = values[rows] * (study.max_loading / limits.bounds[rows] if kind == "rating" else 1)
        outwards = (
            math.floor(met.min() * 10**decimals)
            if kind == "vmin"
            else math.ceil(met.max() * 10**decimals)
        )
        tightest[option] = outwards / 10**decimals
    return Shortfall(spent, tightest)

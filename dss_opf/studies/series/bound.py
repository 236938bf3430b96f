"""The bound on a whole series, from those of its steps, and the status that follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dss_opf.errors import listing
from dss_opf.pipeline.prove import no_proof
from dss_opf.studies.series.figures import FIGURES
from dss_opf.studies.series.gathered import Gathered
from dss_opf.studies.series.job import Job
from dss_opf.verify.status import CONTRADICTED, Proof, Standing, contradicted, standing

_BOUNDS = "bound_anywhere", "bound"


def negligible(job: Job) -> float:
    """A size of the whole series' objective that counts as none."""
    hours = 1 if job.study.objective == "peak" else job.hours * job.steps
    return job.problem.negligible * hours


def drop_contradicted(job: Job, whole: Gathered) -> None:
    """One step's wrong bound could hide in the sum, so each is held against OpenDSS."""
    arrays = whole.arrays
    objective, confirmed = arrays["after"][:, FIGURES.index("objective")], arrays["violations"] == 0
    for name in ("bound", "bound_anywhere"):
        unpriced = arrays[name] - (arrays["priced"] - objective)
        if (wrong := contradicted(objective, unpriced, job.problem.negligible) & confirmed).any():
            arrays[name][wrong], whole.why_no_bound = np.nan, CONTRADICTED


def series_proof(job: Job, whole: Gathered, steps: pd.DataFrame) -> Proof:
    """The steps' bounds and the couplings' dual terms, as bounds on the whole series."""
    arrays = whole.arrays
    if not steps.passed.all():
        proved = steps.step[arrays["infeasible"] & ~steps.passed]
        words = "It is proved that no setpoints meet the limits at step {}."
        return Proof(np.inf, reason=words.format(proved.iloc[0])) if len(proved) else Proof()
    if reason := no_proof(job.study):
        return Proof(reason=reason)
    if job.study.objective == "peak" and not job.looks_ahead:
        # No peak is lower than the least that one of the steps can import.
        anywhere, at_positions = (float(np.fmax.reduce(arrays[name])) for name in _BOUNDS)
        return Proof(anywhere, at_positions, whole.why_no_bound)
    if len(missing := np.flatnonzero(np.isnan(arrays["bound"]))):
        why = whole.why_no_bound or "our model is just outside a limit"
        return Proof(reason=f"at step {missing[0] + 1}, {why}")
    weight, prices = np.ones(job.steps), {c.name: arrays[f"{c.name}_prices"] for c in job.couplings}
    for each in job.couplings:
        share, own = each.rescaled(prices[each.name], steps)
        weight *= share
        prices = {name: share[:, None] * p for name, p in prices.items()} | {each.name: own}
    coupled = 0.0
    for each in job.couplings:
        term = each.dual_term(prices[each.name], arrays[f"{each.name}_kw"], steps)
        if isinstance(term, str):
            return Proof(reason=term)
        coupled += term
    anywhere, at_positions = (weight @ arrays[name] for name in _BOUNDS)
    return Proof(float(anywhere * job.hours + coupled), float(at_positions * job.hours + coupled))


def series_standing(job: Job, objective: float, proof: Proof, steps: pd.DataFrame) -> Standing:
    """The status and the gaps of the whole series."""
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
        negligible=negligible(job),
    )
    if found.reason and found.gap is not None and job.looks_ahead and len(job.blocks()) > 1:
        return replace(found, reason=f"{found.reason} A longer --horizon may find more.")
    return found

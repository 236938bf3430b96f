"""Bound the plans of a series in batches, which is several times as quick as one by one."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.pipeline.plan import Plan
from dss_opf.pipeline.prove import SETTINGS_AT_EVERY_STEP, no_proof, priced
from dss_opf.problem.coupling.base import Coupling
from dss_opf.problem.problem import Problem
from dss_opf.problem.problem_notes import narrowing
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.batch import BatchSolver, near_enough, prove_batch, suits
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.verify.status import Proof

log = logging.getLogger(__name__)

# The shares of --gap that these bounds may leave. Where they hold only at the chosen positions,
# they make nothing optimal. Where they can, the couplings' own terms need the rest.
AT_POSITIONS, BESIDE_COUPLINGS = 0.9, 0.1
# The proof's arrays grow as the steps times the legs, times some tens of trials.
MOST_AT_ONCE = 96


def allowed_share(problem: Problem, study: Study, couplings: Sequence[Coupling]) -> float:
    """The gap at which the proof of one of many steps may stop; 0 if it must go on."""
    if problem.setting_count > (1 if couplings else SETTINGS_AT_EVERY_STEP):
        return AT_POSITIONS * study.gap
    return BESIDE_COUPLINGS * study.gap * bool(couplings)


def takes(model: Model, study: Study, couplings: Sequence[Coupling]) -> bool:
    """Whether it is worth trying on the steps of a model."""
    problem = model.problem
    wanted = allowed_share(problem, study, couplings) and len(problem.units) and not no_proof(study)
    return bool(wanted and suits(model) and not narrowing(problem))


def bounded_together(plans: list[Plan], study: Study, couplings: Sequence[Coupling]) -> list[Plan]:
    """The plans, with a proof for those whose bounds come near enough."""
    goal, alike = allowed_share(plans[0].problem, study, couplings), defaultdict(list)
    posed: dict[int, tuple[Model, Solution]] = {}
    for at, plan in enumerate(plans):
        if plan.solution and plan.feasible and not plan.optimum and suits(plan.solved[0]):
            posed[at], problem = priced(*plan.solved, plan, couplings), plan.problem
            shared = plan.solved[0].grid.nodal, problem.limits, problem.network.curves
            setting = frozenset(plan.positions.items())
            alike[at // MOST_AT_ONCE, setting, *map(id, shared)].append(at)
    bounds, values = np.full((2, len(plans)), np.nan)
    values[list(posed)] = [solution.point.objective for _, solution in posed.values()]
    whole = plans[0].problem.setting_count == 1
    own = [plan.solution.point.objective for plan in plans if plan.solution]
    # The gap is a share of the series' objective, in which imports and exports cancel. The
    # couplings' prices may make the steps' values far larger than that, or far smaller.
    size = abs(sum(own)) if whole else sum(map(abs, own))
    goal *= min(1.0, size / (np.nansum(np.abs(values)) + 1e-300))
    for steps in alike.values():
        bounds[steps] = _bounds([posed[at] for at in steps], goal)
    bounds = near_enough(bounds, values, goal * np.abs(values))
    return [
        plan if np.isnan(bound) else replace(plan, proof=Proof(bound if whole else np.nan, bound))
        for plan, bound in zip(plans, bounds.tolist(), strict=True)
    ]


def _bounds(posed: list[tuple[Model, Solution]], goal: float) -> ndarray | float:
    try:
        with np.errstate(all="ignore"):
            solver, problems = BatchSolver(posed[0][0]), [model.problem for model, _ in posed]
            return prove_batch(solver, solver.at(problems, [each for _, each in posed]), goal)
    except (NoPowerFlow, np.linalg.LinAlgError) as error:
        log.info("A batch could not be bounded, so its steps are bounded one by one: %s.", error)
        return np.nan

"""What can be proved of one step's plan: a lower bound, or that the limits cannot be met."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dss_opf.errors import InputError, NoPowerFlow
from dss_opf.pipeline.plan import Plan
from dss_opf.pipeline.relaxed import solve_relaxed
from dss_opf.pipeline.two_prices import solve_two_prices
from dss_opf.problem.coupling.base import Coupling
from dss_opf.problem.problem_notes import narrowing
from dss_opf.problem.study import Study
from dss_opf.solvers.bound import prove_infeasible
from dss_opf.solvers.bound.kinks import prove_kinked
from dss_opf.solvers.bound.settings import few_settings, try_other_settings
from dss_opf.solvers.continuous.repricing import revalued, with_objective
from dss_opf.solvers.jumps import holds
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.verify.status import Proof, relative_gap

log = logging.getLogger(__name__)

# Past this many kept nodes, the relaxation takes longer than a user expects of `auto`.
MODEST_NODES = 400
# In a long series, each setting's proof is repeated at every step. This many, three capacitors'
# worth, cost about as much as the search itself.
SETTINGS_AT_EVERY_STEP = 8


class ProofEffort(NamedTuple):
    """How far a proof goes."""

    steps: int = 1  # that the study has; the more, the less is spent on each
    other_settings: bool = True  # whether it may look at other positions, and take better ones
    refute: bool = True  # whether it tries to prove that the limits cannot be met
    good_enough: float = 0.0  # the gap at which it stops


def no_proof(study: Study) -> str:
    """Why a study has no proof at all, if it has none."""
    if study.local_controls == "live":
        return "no proof covers how the feeder's own controls react, unless they are frozen"
    return "--method local seeks no proof; --method auto does" * (study.method == "local")


def proved(
    plan: Plan, study: Study, effort: ProofEffort, couplings: Sequence[Coupling] = ()
) -> Plan:
    """The plan with its proof. Better setpoints that are found on the way are taken."""
    if reason := no_proof(study):
        return replace(plan, proof=Proof(reason=reason))
    try:
        return _proved(plan, study, effort, couplings)
    except NoPowerFlow as error:
        log.info("The proof failed: %s.", error)
        return replace(plan, proof=Proof(reason="the proof failed numerically"))


def _proved(plan: Plan, study: Study, effort: ProofEffort, couplings: Sequence[Coupling]) -> Plan:
    model, count = plan.solved[0], plan.problem.setting_count
    may_improve = study.method == "auto" and effort.other_settings
    own, reason = _at_positions(plan, study, effort, couplings)
    others = np.inf if count == 1 else np.nan
    repeated = effort.steps if count > SETTINGS_AT_EVERY_STEP else 1
    if count > 1 and may_improve and few_settings(model, repeated):
        first = plan.optimum or plan.solved[1]
        best, found = try_other_settings(model, first, study.gap, solve_two_prices)
        others = np.nan if found is None else found
        if best is not first and holds(model, best):
            plan, others = Plan.of(model, best), np.minimum(own, others)
            own, reason = _at_positions(plan, study, effort, couplings)

    model, solution = plan.solved
    loose = not relative_gap(solution.point.objective, own, plan.problem.negligible) <= study.gap
    modest = effort.steps == 1 and len(model.grid.kept) <= MODEST_NODES
    if loose and may_improve and modest and model.scale_kva.any():
        plan, own = _with_relaxation(plan, study, own)
    whole, notes = np.minimum(own, others), plan.notes
    if not np.isnan(whole) and (why := narrowing(plan.problem, to_refute=whole == np.inf)):
        whole, notes = np.nan, (*notes, f"No proof covers every position: {why}.")
    proof = Proof(float(whole), own, reason * bool(np.isnan(own)))
    return replace(plan, proof=proof, notes=notes)


def _at_positions(
    plan: Plan, study: Study, effort: ProofEffort, couplings: Sequence[Coupling] = ()
) -> tuple[float, str]:
    """The bound at the plan's own positions, or why there is none."""
    model, solution = plan.solved[0], plan.optimum or plan.solved[1]
    if not solution.point.feasible:
        if effort.refute and prove_infeasible(model, solution):
            return np.inf, ""
        return np.nan, "our model is just outside a limit" * bool(effort.steps > 1)
    model, solution = priced(model, solution, plan, couplings)
    value = solution.point.objective
    if not model.scale_kva.any():
        return value, ""  # There is nothing to choose.
    found = prove_kinked(
        model, solution, plan.prices, study.gap, value - effort.good_enough * abs(value)
    )
    return (np.nan if found.value is None else found.value), found.reason


def priced(
    model: Model, solution: Solution, plan: Plan, couplings: Sequence[Coupling]
) -> tuple[Model, Solution]:
    """The step with the couplings' prices in its objective, and without what they cost."""
    if model.problem.objective.battery_losses:
        model = with_objective(model, replace(model.problem.objective, battery_losses=None))
        solution = revalued(model, solution)
    per_kw, per_source_kw, point = np.zeros(len(plan.kva)), 0.0, solution.point
    for coupling in couplings:
        if (prices := plan.prices.get(coupling.name)) is not None:
            per_kw[coupling.units] += prices[: len(coupling.units)]
            per_source_kw += prices[-1] if coupling.on_source else 0.0
    if not (per_kw.any() or per_source_kw):
        return model, solution
    value = point.objective + per_kw @ point.kva.real + per_source_kw * point.source_kva.real
    point = replace(point, objective=float(value))
    return model.priced(per_kw, per_source_kw), replace(solution, point=point)


def _with_relaxation(plan: Plan, study: Study, bound: float) -> tuple[Plan, float]:
    """Try the branch flow relaxation's point and its multipliers, where it takes the feeder."""
    model, ours = plan.solved
    log.info("The first proof fell short, so the branch flow relaxation is tried.")
    try:
        found = solve_relaxed(model, Study(solver=study.solver), "bfm")
    except InputError:  # It does not take this feeder, which is no fault of the user's.
        return plan, bound
    if found.own is None or found.polished is None:
        return plan, bound
    theirs = Plan.of(model, found.polished)
    own = prove_kinked(model, found.own, {}).value
    bounds = [bound, _at_positions(theirs, study, ProofEffort())[0], own]
    ceiling = ours.point.objective - 1e-6 * abs(ours.point.objective) if plan.feasible else np.inf
    if found.polished.point.objective < ceiling and holds(model, found.polished):
        plan = theirs
    note = "The first proof fell short, so the branch flow relaxation was tried as well."
    plan = replace(plan, relaxation=found.relaxation, notes=(*plan.notes, note))
    if not plan.feasible:
        return plan, np.inf if bounds[1] == np.inf else np.nan
    return plan, max((b for b in bounds if b is not None and np.isfinite(b)), default=np.nan)

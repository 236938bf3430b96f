"""A lower bound on the optimum, or a proof that the limits cannot be met."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from numpy import ndarray

from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.objectives import Objective, Terms
from dss_opf.solvers.bound.definite import ConvexForm, KKTMatrix
from dss_opf.solvers.bound.devices import fixed_leg_falls, unit_falls
from dss_opf.solvers.bound.lagrangian import Lagrangian
from dss_opf.solvers.bound.multipliers import (
    BUDGETS,
    estimated_epsilons,
    measured_epsilons,
    stiffened,
    tau_choices,
)
from dss_opf.solvers.continuous.repricing import revalued, with_objective
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Point, Solution

# Taken off every bound, as a share of the objective: for rounding, and for the last digits in
# which our model and OpenDSS differ.
MARGIN = 2e-6
# No effort goes into a gap that is already this small: twice MARGIN, which is taken off anyway.
SMALL_GAP = 4e-6
# The proof uses this much more ε, and less τ, than was shown to be enough, so that it does not
# rest on a pivot near zero.
SPARE = 1.1
# The attempts, in order, by how stiffly each holds the loads to their curves. A 0 chooses ε afresh
# for the boxes so far and needs no search for τ, so it leads; the stiffest wait for smaller boxes.
STIFFNESS = (0, 0.15, 0, 0.15, 1.0, 0.15, 0, 0.15, 1.0)
# The share of the present gap that a later attempt may spend on ε: small enough that the gap can
# still fall by the 30% that counts as progress.
SPEND = 0.25
# Only a backstop: the tightening ends as soon as a round closes less than 3% of the gap.
MAX_SHRINKS = 30
# Each box to be tightened costs one solve, so a large feeder tightens only those that add most to
# the gap. The rest stay wide, which is still valid.
MAX_TIGHTENED = 4000
# A unit's term is bounded at every corner of its legs' boxes: 64 for six, and doubling with each.
MAX_LEGS_IN_UNIT = 6
# A ZIP load's cut-off is smooth, and this far above it changes nothing in double precision.
CUTOFF_REACH = 0.04


@dataclass(frozen=True)
class Bound:
    """No setpoints that meet the limits cost less than `value`; or else why none was found."""

    value: float | None
    reason: str = ""


def prove(
    model: Model, solution: Solution, goal: float = SMALL_GAP, ceiling: float = np.inf
) -> Bound:
    """A bound at the solution's positions. It is valid whatever point and multipliers it is given.

    Work stops once the gap is below both `goal` and a few parts in a million, or stops falling.
    No bound above `ceiling` is sought, which makes one near it easier to reach.
    """
    model, point = model.at(solution.positions), solution.point
    assert not (model.problem.objective.source.below or model.problem.objective.battery_losses)
    if parts := _parts(model, solution):
        bounds = [
            Bound(np.inf)
            if not leaf.point.feasible and prove_infeasible(part, leaf)
            else prove(part, leaf, goal, min(ceiling, point.objective))
            for part, leaf in parts
        ]
        return min(bounds, key=lambda bound: -np.inf if bound.value is None else bound.value)
    model = with_objective(model, model.problem.objective.tangent(point.source_kva, point.kva))
    price = (
        abs(model.problem.objective.losses)
        + np.abs(model.problem.objective.source.gradient(point.source_kva)).sum()
    )
    scale = max(abs(point.objective), price * point.losses_kw, model.problem.negligible)
    line_duals = solution.line_duals
    if line_duals is None:
        line_duals = np.zeros(model.problem.units.lines[0].shape[1])
    lagrangian = Lagrangian.of(model, point, solution.multipliers, line_duals)
    ceiling = min(ceiling, point.objective)
    enough = ceiling - min(goal / 2, SMALL_GAP) * abs(ceiling)
    found = _lower_bound(lagrangian, ceiling, ceiling - goal * abs(ceiling), enough, scale)
    if found.value is None:
        return found
    return Bound(min(found.value, ceiling) - MARGIN * scale)


def prove_infeasible(model: Model, solution: Solution) -> bool:
    """Whether it is proved that no setpoints at these positions meet the limits, or nearly.

    With no objective, every feasible point costs 0. A lower bound above 0 leaves none.
    """
    model, problem = model.at(solution.positions), model.problem
    if parts := _parts(model, solution):
        return all(prove_infeasible(part, leaf) for part, leaf in parts)
    nothing = Objective("", 0.0, Terms.zero(1), Terms.zero(len(problem.units)))
    problem = replace(problem, objective=nothing, limits=problem.limits.widened(2 * TOLERANCE))
    model = model.posing(problem)
    point = model.evaluate(solution.point.kva, solution.point)
    broken, lines = point.excess > 0, problem.units.lines[0].shape[1]
    if not broken.any():
        return False
    top = solution.multipliers.max()
    choices = [
        (broken * 1.0, np.zeros(lines)),
        ((point.excess == point.excess.max()) * 1.0, np.zeros(lines)),
    ]
    if top > 0 and solution.line_duals is not None:
        choices.insert(0, (solution.multipliers / top, solution.line_duals / top))
    for multipliers, line_duals in choices:
        scale = float(multipliers @ np.maximum(point.excess, 0))
        needed = 1e-3 * scale + 1e-9 * multipliers.sum()
        lagrangian = Lagrangian.of(model, point, multipliers, line_duals)
        found = _lower_bound(lagrangian, needed, needed, needed, scale + needed).value
        if found is not None and found >= needed:
            return True
    return False


def _parts(model: Model, solution: Solution) -> list[tuple[Model, Solution]]:
    """Problems that between them hold all of the model's setpoints, if the solution has such."""
    if solution.cover is None or solution.cover.units is not model.problem.units:
        return []
    # The model may put a price on the batteries that the solver did not.
    return [
        (model.with_units(units), revalued(model, leaf)) for units, leaf in solution.cover.parts
    ]


def _lower_bound(
    lagrangian: Lagrangian, ceiling: float, needed: float, enough: float, scale: float
) -> Bound:
    """A lower bound on the cost of those feasible points that cost no more than `ceiling`.

    It tries hard to reach `needed`, and goes on towards `enough` while the gap keeps falling.
    """
    model, point = lagrangian.model, lagrangian.point
    limits = model.problem.limits
    if (limits.leg_row < 0).any():
        return Bound(
            None,
            "no voltage limit bounds a device that has Balanced=yes, an open conductor or a "
            "drifting star point",
        )
    voltage = limits.voltage.take(limits.leg_row)
    box_pu = np.array([voltage.low_pu, voltage.high_pu]) * voltage.nominal_pu
    price = np.abs(lagrangian.price).max(initial=0) * 2 + abs(model.problem.objective.losses)
    if reason := _obstacle(model, point, box_pu):
        return Bound(None, reason)

    curvature, best, level, idle = KKTMatrix(lagrangian), -np.inf, 0, 0
    for attempt, stiffness in enumerate(STIFFNESS):
        if not stiffness:
            choices = (measured_epsilons if attempt else estimated_epsilons)(
                lagrangian, box_pu, scale
            )
            level = _lowest(curvature, choices / SPARE, repeat(None), level - 4)
        if level == len(choices):
            continue
        epsilon, tau = choices[level], None
        if stiffness:
            # More ε on the setpoints allows a larger τ, and a wide gap can afford it.
            affordable = np.searchsorted(scale * BUDGETS, SPEND * (ceiling - best)) * (attempt > 1)
            higher = min(max(level + 1, int(affordable)), len(choices) - 1)
            epsilon = stiffened(lagrangian, choices[higher], stiffness * price)
            tau = _largest_tau(lagrangian, curvature, epsilon, box_pu, price)
        if (convex := curvature.test(epsilon, tau)) is None:
            continue
        # Tightening the boxes is dear, and the second attempt often does without it.
        rounds = MAX_SHRINKS if attempt else 1
        bound, box_pu = _shrink(lagrangian, convex, epsilon, tau, box_pu, ceiling, enough, rounds)
        idle = 0 if ceiling - bound < 0.7 * (ceiling - best) else idle + 1
        best = max(best, bound)
        if best >= enough or idle > (0 if best >= needed and attempt > 1 else 2):
            break
    if best == -np.inf:
        return Bound(None, "no multipliers were found that make the Lagrangian convex")
    return Bound(float(best))


def _obstacle(model: Model, point: Point, box_pu: ndarray) -> str:
    loading, owner = model.problem.loading(point.kva), model.problem.leg_owners[0]
    cutoff = loading.curves.cutoff
    if ((cutoff > 0) & (box_pu[0] / loading.rated_pu < cutoff + CUTOFF_REACH)).any():
        return "a ZIP load's cut-off voltage lies within the voltage limits"
    if np.bincount(owner[owner >= 0]).max(initial=0) > MAX_LEGS_IN_UNIT:
        return f"a controlled device has more than {MAX_LEGS_IN_UNIT} phases"
    return ""


def _lowest(
    curvature: KKTMatrix, epsilons: Iterable[ndarray], taus: Iterable[ndarray | None], guess: int
) -> int:
    """The lowest level that is convex, or the number of levels if none is."""
    choices = list(zip(epsilons, taus, strict=False))
    levels = len(choices)
    failed, level, stride = -1, min(max(guess, 0), levels - 1), 2
    while curvature.test(*choices[level]) is None:
        if level == levels - 1:
            return levels
        failed, level, stride = level, min(level + stride, levels - 1), 2 * stride
    while level - failed > 1:
        middle = (level + failed) // 2
        failed, level = (
            (middle, level) if curvature.test(*choices[middle]) is None else (failed, middle)
        )
    return level


def _largest_tau(
    lagrangian: Lagrangian, curvature: KKTMatrix, epsilon: ndarray, box_pu: ndarray, price: float
) -> ndarray | None:
    """The most generous τ that leaves the network's part convex, with some to spare."""
    if (convex := curvature.test(epsilon)) is None:
        return None
    choices = tau_choices(lagrangian, convex, epsilon, box_pu, price)
    level = _lowest(curvature, repeat(epsilon / SPARE), SPARE * choices, 0)
    return choices[level] if level < len(choices) else None


def _shrink(
    lagrangian: Lagrangian,
    convex: ConvexForm,
    epsilon: ndarray,
    tau: ndarray | None,
    box_pu: ndarray,
    ceiling: float,
    enough: float,
    rounds: int,
) -> tuple[float, ndarray]:
    """The bound, and boxes that still hold every point as cheap as `ceiling`.

    Such a point has a quadratic part no larger than the gap, which limits how far each leg's
    voltage can be from the present one. Smaller boxes give a smaller gap, and so on.
    """
    charge, here_pu = convex.charge(lagrangian.leftover), np.abs(lagrangian.point.flow.u_pu)
    spread, bound = None, -np.inf
    for left in reversed(range(rounds)):
        falls = fixed_leg_falls(lagrangian, epsilon, box_pu, tau)
        total = falls.sum() + unit_falls(lagrangian, epsilon, box_pu).sum()
        before, bound = bound, max(bound, lagrangian.value - charge - total)
        if bound >= enough or not left or ceiling - bound > 0.97 * (ceiling - before):
            break
        if spread is None:
            spread = _spread(lagrangian, convex, falls, 0.3 * (ceiling - enough))
        radius_pu = np.sqrt(spread) * (np.sqrt(ceiling - bound) + np.sqrt(charge)) + 1e-9
        box_pu = np.array(
            [np.fmax(box_pu[0], here_pu - radius_pu), np.fmin(box_pu[1], here_pu + radius_pu)]
        )
        if (box_pu[0] > box_pu[1]).any():
            return ceiling, box_pu
    return bound, box_pu


def _spread(
    lagrangian: Lagrangian, convex: ConvexForm, falls: ndarray, negligible: float
) -> ndarray:
    """`ConvexForm.spread` for the legs whose boxes matter, with a margin; infinite for the rest."""
    model, row = lagrangian.model, lagrangian.model.problem.limits.leg_row
    order = np.argsort(np.abs(falls))
    order = order[np.cumsum(np.abs(falls[order])) >= negligible]
    wanted = np.append(order[::-1][:MAX_TIGHTENED], model.problem.set_legs[: MAX_TIGHTENED // 8])
    # Legs across the same two conductors share one voltage.
    pairs, first = np.unique(row[wanted], return_index=True)
    spread = np.full(len(model.problem.limits.voltage), np.inf)
    found = convex.spread(model.grid.legs[wanted[first]])
    spread[pairs] = np.where(found > 0, 1.01 * found, np.inf)
    return spread[row]

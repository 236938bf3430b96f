"""When the limits cannot be met: what has run out, and how far they would have to give."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.continuous.local import DENSE_VARIABLES, WEIGHTS, solve_local
from dss_opf.solvers.integer.expansion import IntegerExpansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution, violation

# The tightest limit is found to this, in the limits' own units: a third of the last of the four
# decimals to which a voltage limit is advised.
PRECISION = 3e-5
# Each try is a whole solve. Newton's method needs few, and stopping early keeps the best so far.
MAX_TRIES = 12
# A control is named if it would help at least this share as much as the most helpful one. Nearly
# every control has some slight effect, and naming them all would hide those that matter.
HELPFUL = 0.01
# Where the limits cannot be met, coming 1 pu nearer is worth this many times the objective's size.
# Curtailing PV that causes an overvoltage costs about a third of that, or less.
BARELY = 20.0
# The share by which a limit that stays broken may be let go, beyond the least possible. A matter of
# judgement: the last of the gain tends to cost the most, and a quarter is still close.
LAST_PART = 0.25


def exhausted(model: Model, solution: Solution) -> list[tuple[str, str]]:
    """The controls that would ease the broken limits but can go no further, and their limits."""
    model, point = model.at(solution.positions), solution.point
    units, integers = model.problem.units, model.problem.integers
    expansion = (IntegerExpansion if integers else Expansion)(model, point)
    broken = (point.excess > FEASIBLE) * 1.0
    adjoint = -expansion.factors.solve(broken @ expansion.rows_v, trans="T")
    helps = -(adjoint @ expansion.columns + broken @ expansion.rows_x)
    count, now = len(model.scale_kva), point.kva.view(float)

    near = 1e-4 * model.scale_kva
    outwards = np.where(helps[:count] > 0, now >= units.high - near, now <= units.low + near)
    on_circle = np.repeat(np.abs(point.kva) >= units.kva * (1 - 1e-4), 2) & (
        helps[:count] * now > 0
    )
    with np.errstate(invalid="ignore"):
        slope = np.where(helps[1:count:2] > 0, units.supply_slope, -units.absorb_slope)
        on_line = np.repeat(
            np.abs(point.kva.imag - slope * np.abs(point.kva.real)) <= near[1::2], 2
        )
    found: list[tuple[float, str, str]] = []
    for row in np.flatnonzero(outwards | on_circle | on_line):
        side = f"{'highest' if helps[row] > 0 else 'lowest'} {('kW', 'kvar')[row % 2]}"
        limit = "kVA rating" if on_circle[row] else side if outwards[row] else "power factor limit"
        found.append((abs(helps[row]), units.element[row // 2], limit))
    for variable, position, slope in zip(
        integers, model.problem.setting(solution.positions), helps[count:], strict=True
    ):
        if position == (variable.high if slope > 0 else variable.low):
            limit = f"{'highest' if slope > 0 else 'lowest'} position"
            found += [(abs(slope), name, limit) for name in variable.elements]
    least = HELPFUL * max((effect for effect, _, _ in found), default=0)
    named: dict[str, str] = {}
    for effect, name, limit in sorted(found, reverse=True):
        if effect > least:
            named.setdefault(name, limit)
    return list(named.items())


def affordable(model: Model, nearest: Solution) -> Solution:
    """The solution that breaks the limits least, or a far cheaper one that is barely worse.

    That one breaks no other limit, and none by more than the units do where they stand.
    """
    point = nearest.point
    if point.feasible or not model.scale_kva.any():
        return nearest
    least = np.where(point.excess > FEASIBLE, point.excess + PRECISION, 0)
    price, best = BARELY * model.problem.worth, nearest
    merit = point.objective - model.problem.negligible
    with suppress(NoPowerFlow):
        standing = model.evaluate(model.problem.start_kva, point).excess + PRECISION
        most = np.where(least > 0, np.maximum(least, standing), 0)
        # If the units also do some real good, only the last part of it is given up.
        partly = np.minimum(most, least * (1 + LAST_PART))
        for allowance in (most, partly) if (partly < most).any() else (most,):
            found = solve_local(model.loosened(allowance), point.kva, insist=False)
            excess = found.point.excess + allowance
            cost = found.point.objective + price * (excess - np.maximum(point.excess, 0)).max()
            if found.point.feasible and cost < merit:
                best, merit = replace(found, point=replace(found.point, excess=excess)), cost
    return best


def least_worst(model: Model, solution: Solution) -> Solution:
    """Setpoints, at the same positions, whose worst excess of each kind is as small as can be.

    If easing one kind of limit alone is enough, the others are kept as they are.
    """
    model, kinds = model.at(solution.positions), model.problem.limits.kinds
    excess = solution.point.excess
    broken = list(dict.fromkeys(kinds[np.argsort(-excess)[: np.count_nonzero(excess > FEASIBLE)]]))
    if len(broken) > 1:
        tried = (_least_easing(model, solution, kinds == kind, 0 * excess) for kind in broken[:2])
        if alone := [found for found in tried if found]:
            return min(alone, key=lambda found: found.point.excess.max())
    for kind in broken:
        others = _worst_by_kind(kinds, solution.point.excess)
        solution = _least_easing(model, solution, kinds == kind, others) or solution
    return solution


def _least_easing(model: Model, start: Solution, own: ndarray, others: ndarray) -> Solution | None:
    """The least worst excess over the rows `own`, with the rest held to `others`, if they can be.

    The least total excess falls convexly as those rows are eased. Newton's method finds, from
    below, the easing at which it vanishes.
    """
    held = (start.point.excess - others)[~own].max(initial=0) <= PRECISION
    best, worst = (start, start.point.excess[own].max()) if held else (None, np.inf)
    easing, kva = 0.0, start.point.kva
    for _ in range(MAX_TRIES if len(model.scale_kva) <= DENSE_VARIABLES else MAX_TRIES // 3):
        allowance = np.where(own, easing, others)
        eased = solve_local(model.loosened(allowance), kva, insist=False)
        kva, excess = eased.point.kva, eased.point.excess
        if excess[~own].max(initial=0) <= PRECISION and excess[own].max() + easing < worst:
            best = replace(eased, point=replace(eased.point, excess=excess + allowance))
            worst = excess[own].max() + easing
        pressing = np.maximum(
            eased.multipliers / (WEIGHTS[0] * model.problem.worth), excess > FEASIBLE
        )
        if eased.point.feasible or pressing[own].sum() < 1e-3:
            break
        easing += violation(excess) / pressing[own].sum() + PRECISION / 3
        if worst - easing < PRECISION:
            break
    return best


def _worst_by_kind(kinds: ndarray, excess: ndarray) -> ndarray:
    """For each row, the worst excess among the rows of its kind, or 0."""
    worst = np.zeros(len(excess))
    for kind in set(kinds):
        worst[kinds == kind] = excess[kinds == kind].max(initial=0)
    return worst

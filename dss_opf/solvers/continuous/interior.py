"""A primal-dual interior-point method for one step's convex program.

    minimise  gᵀx + ½ xᵀHx + weight Σ max(0, offset + R x)   over a `Region`

Clarabel gives the same answers where H and R are dense, but takes ten times as long and more from
a few hundred variables on (`validation/step_solvers.py`). Where they are sparse, it would hold the
power flow only to its own tolerance, which a switch's admittance defeats.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy import ndarray

from dss_opf.solvers.continuous.region import Region

# Ten to twenty iterations are usual; this only ends a start that goes nowhere.
MAX_ITERATIONS = 80
# A good start is nearly done by this iteration, so one that has made little headway is given up.
CRAWLING = 8
# If rounding stops the method short, a point within this factor of the tolerance serves: the line
# search judges the step on the exact power flow anyway.
NEAR_ENOUGH = 100.0
# Rows are in per unit, and a whole step moves them by about a hundredth of that.
ROW_SCALE = 100.0
# The region's rows are elastic too, so that two opposed rows leave an interior; this much dearer.
REGION_WEIGHT = 1e3


class QuadraticProgram(Protocol):
    """g, H and the chosen rows of R."""

    gradient: ndarray

    def rows(self, x: ndarray) -> ndarray:
        """R x."""

    def pull(self, x: ndarray | None, duals: ndarray) -> ndarray:
        """H x + Rᵀ duals."""

    def factor(
        self, theta: ndarray, index: tuple[ndarray, ndarray], values: ndarray
    ) -> Callable[[ndarray], ndarray]:
        """A solver for H + Rᵀ diag(theta) R, with `values` added at `index`."""


@dataclass(frozen=True, eq=False)
class QPSolution:
    """The minimiser, and the multipliers of the chosen rows and of the region's."""

    x: ndarray
    duals: ndarray
    region_duals: ndarray
    converged: bool


def minimise(
    program: QuadraticProgram,
    offset: ndarray,
    region: Region,
    weight: float,
    tolerance: float,
    warm: QPSolution | None = None,
) -> QPSolution:
    """Solve the program to within `tolerance`. `warm` holds the multipliers of a similar one.

    A start with small multipliers is quick if the rows can be met, and crawls if they cannot.
    """
    broken = warm is not None and warm.duals.max(initial=0) > 0.5 * weight
    for start in [] if broken else [warm, None] if warm else [None]:
        answer = _iterate(program, offset, region, weight, tolerance, start, False)
        if answer.converged:
            return answer
    return _iterate(program, offset, region, weight, tolerance, None, True)


def _iterate(
    program: QuadraticProgram,
    offset: ndarray,
    region: Region,
    weight: float,
    tolerance: float,
    warm: QPSolution | None,
    pessimistic: bool,
) -> QPSolution:
    """Mehrotra's predictor and corrector.

    Each row has a slack s with dual z, and an excess t with dual y = weight - z.
    """
    size, count, index = region.size, len(offset), region.index
    flat, bent = index.ravel(), region.bend.any()
    entries = np.repeat(index, 2, axis=0).ravel(), np.tile(index, (2, 1)).ravel()
    typical = float(np.abs(program.gradient).mean()) + 100 * tolerance / size
    cap = np.full(count + index.shape[1], weight / ROW_SCALE)
    cap[count:] *= REGION_WEIGHT
    values = np.append(ROW_SCALE * offset, region.offset)

    # One array holds s, t, z and y, so that one ratio test serves all four.
    state = np.empty((4, len(cap)))
    s, t, z, y = state
    if warm is None:
        s[:] = np.maximum(-values, 0.5)
        product = max(typical, weight / ROW_SCALE) if pessimistic else typical
        z[:] = np.minimum(0.5 * product / s, cap / 2)
    else:
        s[:] = np.maximum(-values, 1e-2)
        z[:] = np.append(warm.duals / ROW_SCALE, warm.region_duals)
        z[:] = np.clip(z, 1e-4 * typical / s, cap * (1 - 1e-6))
    y[:] = cap - z
    t[:] = s * z / y
    s += np.maximum(t - values - s, 0)
    x, moved, remaining = np.zeros(size), np.zeros(count), 1.0
    nearest, best = np.inf, QPSolution(x, moved, np.zeros(len(cap) - count), False)

    for iteration in range(MAX_ITERATIONS):
        at = x[index]
        slope = region.slope + 2 * region.bend * at
        values[:count] = ROW_SCALE * (offset + moved)
        values[count:] = region.offset + ((region.slope + region.bend * at) * at).sum(axis=0)
        residual = values + s - t
        products = state[:2] * state[2:]
        gap = float(products.sum())
        dual = program.gradient + program.pull(x, ROW_SCALE * z[:count])
        dual += np.bincount(flat, (slope * z[count:]).ravel(), size)
        # Where rows stay broken, their price sets how precisely the cost can be known.
        enough = tolerance + 1e-9 * float(cap[:count] @ np.maximum(values[:count], 0))
        if gap < enough and np.abs(residual).max() < 1e-8:
            settled = np.abs(dual).max() < 1e-6 * (typical + z.max()) + enough
            if settled or remaining < 1e-12:
                return QPSolution(x, ROW_SCALE * z[:count], z[count:].copy(), True)
        if max(gap / enough, 1e8 * np.abs(residual).max()) < nearest:
            nearest = max(gap / enough, 1e8 * np.abs(residual).max())
            best = QPSolution(x, ROW_SCALE * z[:count], z[count:].copy(), nearest < NEAR_ENOUGH)
        elif nearest < NEAR_ENOUGH:
            break  # Rounding in the factorisation has taken over.
        if (
            iteration >= CRAWLING
            and remaining > 0.3 * 0.8 ** (iteration - CRAWLING)
            and not pessimistic
        ):
            break

        theta = 1 / (s / z + t / y)
        added = theta[count:] * slope[:, None] * slope[None, :]
        added[(0, 1), (0, 1)] += 2 * region.bend * z[count:]
        solve = program.factor(ROW_SCALE**2 * theta[:count], entries, added.ravel())

        target, step = -products, np.empty_like(state)
        for corrected in (False, True):
            push = target / state[2:]
            lack = theta * (residual + push[0] - push[1])
            right = dual + program.pull(None, ROW_SCALE * lack[:count])
            dx = solve(-right - np.bincount(flat, (slope * lack[count:]).ravel(), size))
            shift, along = program.rows(dx), dx[index]
            step[2] = lack + theta * np.append(ROW_SCALE * shift, (slope * along).sum(axis=0))
            step[3] = -step[2]
            step[:2] = push - state[:2] * step[2:] / state[2:]
            reach = 1 / max(float((-step / state).max()), 1e-9)
            if not corrected:
                length = min(1.0, reach)
                after = state + length * step
                centring = max(float(np.vdot(after[:2], after[2:])) / gap, 0.0) ** 3
                aim = max(centring * gap, 0.05 * enough) / products.size
                target = aim - products - length * step[:2] * step[2:]
                if bent:
                    residual[count:] += length**2 * (region.bend * along**2).sum(axis=0)
        if not np.isfinite(dx).all():
            break
        length = min(1.0, 0.995 * reach)
        state += length * step
        x, moved, remaining = x + length * dx, moved + length * shift, remaining * (1 - length)
    return best

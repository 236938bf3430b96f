"""One step's dense program by DAQP's dual active-set method, where its limits can be met.

That takes a tenth of the interior-point method's time, and a hundredth when only the bounds have
changed, as in branch and bound. It takes linear rows alone, so a circle is held by its tangents.
"""

from __future__ import annotations

import daqp
import numpy as np
from numpy import ndarray

from dss_opf.solvers.continuous.interior import ROW_SCALE, QPSolution
from dss_opf.solvers.continuous.programs import DenseProgram
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.point import FEASIBLE

# The method needs some curvature in every direction: this share of the model's largest entry.
RIDGE = 1e-7
# Rows join this many at a time, the most broken first. Each costs time at every iteration.
ROWS_AT_ONCE = 16
# Newton's method on the circles needs three or four rounds, and the rows a few more.
MAX_ROUNDS = 16
# By how much of its radius an exact answer may pass a circle, and how far it may lie from the
# point of its tangent. The error in the objective goes as the square of the latter.
OUTSIDE, ALONG = 1e-9, 1e-5
_FAR, _SOLVED, _INFEASIBLE, _EQUALITY = 1e30, 1, -1, 5


class Unsolved(Exception):
    """The method lost its way, so nothing is known of the program."""


class ActiveSet:
    """Minimises a program within a region, with `excess + R x ≤ 0`, for one box after another.

    The rows `first` are likely to bind. With `slack`, circles may be passed by that share.
    """

    def __init__(
        self,
        program: DenseProgram,
        excess: ndarray,
        region: Region,
        first: ndarray,
        slack: float = 0.0,
    ) -> None:
        self.program, self.excess, self.region, self._slack = program, excess, region, slack
        size, lines = region.size, len(region.line_norm) - region.opposed
        self.high, self.low = -region.offset[:size], region.offset[size : 2 * size].copy()
        self._circles = _Circles(region, self.low, self.high)
        own = slice(2 * size, 2 * size + lines)
        self._lines = _dense(region.index[:, own], region.slope[:, own], size), -region.offset[own]
        self._scale = max(np.abs(program.gradient).max(), program.hessian.diagonal().max(), 1e-300)
        # A setpoint with no choice changes nothing, and is left out.
        used = program.hessian.any(axis=0) | program.every.any(axis=0) | (program.gradient != 0)
        used |= self._lines[0].any(axis=0) | self._circles.reached
        self._free = np.flatnonzero(used)
        self._hessian = program.hessian[self._free][:, self._free] / self._scale
        self._chosen = first.copy()
        self._choose(excess, -program.margin)
        self._solver: daqp.Model | None = None

    def _choose(self, excess: ndarray, above: float) -> None:
        fresh = np.flatnonzero((excess > above) & ~self._chosen)
        most = max(ROWS_AT_ONCE, int(self._chosen.sum()) // 2)
        self._chosen[fresh[np.argsort(-excess[fresh])[:most]]] = True
        self.rows = np.flatnonzero(self._chosen)

    def _set_up(self, gradient: ndarray) -> daqp.Model:
        free, (tangents, room) = self._free, self._circles.tangents()
        matrix = np.vstack([ROW_SCALE * self.program.every[self.rows], self._lines[0], tangents])
        self._matrix = np.ascontiguousarray(matrix[:, free])
        self._upper = np.concatenate(
            [self.high[free], -ROW_SCALE * self.excess[self.rows], self._lines[1], room]
        )
        self._lower = np.append(self.low[free], np.full(len(matrix), -_FAR))
        end, sense = len(self._upper) - len(room), np.zeros(len(self._upper), np.intc)
        equal = slice(end - self.region.opposed, end)
        self._lower[equal], sense[equal] = self._upper[equal], _EQUALITY
        bend, self._pull = self._circles.curvature()
        hessian = self._hessian + np.diag(RIDGE + bend[free] / self._scale)
        self._gradient, solver = gradient, daqp.Model()
        solver.settings = {
            "primal_tol": 1e-9,
            "eps_prox": 0.0,
            "iter_limit": 20 * len(self._upper),
            "eq_reduction": daqp.EQ_REDUCTION_ON if self.region.opposed else daqp.EQ_REDUCTION_OFF,
        }
        slope = (gradient + self._pull)[free] / self._scale
        self._flag = solver.setup(hessian, slope, self._matrix, self._upper, self._lower, sense)[0]
        return solver

    def _run(self, gradient: ndarray) -> tuple[ndarray, ndarray, int]:
        free = self._free
        if self._solver is None:
            self._solver = self._set_up(gradient)
        else:
            self._upper[: len(free)], self._lower[: len(free)] = self.high[free], self.low[free]
            slope = None
            if gradient is not self._gradient:
                self._gradient, slope = gradient, (gradient + self._pull)[free] / self._scale
            self._flag = self._solver.update(f=slope, bupper=self._upper, blower=self._lower)
        if self._flag < 0:
            self._solver = None
            return gradient, gradient, self._flag
        found, _, flag, more = self._solver.solve()
        x = np.clip(0.0, self.low, self.high)
        x[free] = found
        return x, more["lam"], flag

    def solve(self, gradient: ndarray) -> tuple[ndarray, ndarray] | None:
        """The best x from `low` to `high`, and the excess there; None if the rows cannot be met."""
        if not len(self._free):
            raise Unsolved
        for _ in range(MAX_ROUNDS):
            fresh = self._solver is None
            x, self._duals, flag = self._run(gradient)
            if flag == _INFEASIBLE:
                return None
            after = self.excess + self.program.every @ x
            broken = not after.max(initial=0) <= FEASIBLE / 10
            if flag != _SOLVED or (broken and not after[self.rows].max(initial=0) <= FEASIBLE / 10):
                if fresh:
                    break
            elif broken:
                self._choose(after, FEASIBLE / 10)
            elif self._circles.hold(x, self._slack):
                return x, after
            else:
                self._circles.move(x, self._scale * self._duals[len(self._duals) - self._cuts :])
            self._solver = None
        raise Unsolved

    @property
    def _cuts(self) -> int:
        return 3 * len(self._circles.offset)

    def answer(self, x: ndarray) -> QPSolution:
        """The last solution, with the multipliers of `rows` and of the region."""
        counts = np.cumsum([len(self._free), len(self.rows), len(self._lines[1])])
        of_bounds, of_rows, of_lines, _ = np.split(self._scale * self._duals, counts)
        bounds = np.zeros((2, self.region.size))
        bounds[:, self._free] = np.maximum([of_bounds, -of_bounds], 0)
        opposed = -of_lines[len(of_lines) - self.region.opposed :]
        own = np.append(bounds, np.maximum(np.append(of_lines, opposed), 0))
        own = np.append(own, np.zeros(len(self.region.offset) - len(own)))
        return QPSolution(x, ROW_SCALE * np.maximum(of_rows, 0), own, True)


def _dense(index: ndarray, slope: ndarray, size: int) -> ndarray:
    """Rows of two entries each, as a matrix."""
    matrix, each = np.zeros((index.shape[1], size)), np.arange(index.shape[1])
    matrix[each, index[0]] = slope[0]
    matrix[each, index[1]] += slope[1]
    return matrix


class _Circles:
    """A region's circles, as |point|² ≤ 1 with point = centre + radius x.

    Each has tangents where the unit's highest kW meets it, which are all that an inverter at full
    output needs, and one that follows the solution.
    """

    def __init__(self, region: Region, low: ndarray, high: ndarray) -> None:
        """A circle that only one variable can reach narrows `low` and `high` instead."""
        own = slice(2 * region.size + len(region.line_norm), None)
        index, radius = region.index[:, own], np.sqrt(2 * region.bend[:, own])
        centre = region.slope[:, own] / np.where(radius > 0, radius, np.inf)
        both = radius.all(axis=0)
        part, at = np.nonzero((radius > 0) & ~both)
        reach = np.sqrt(np.maximum(centre[part, at] ** 2 - 2 * region.offset[own][at], 0))
        ends = (np.array([-reach, reach]) - centre[part, at]) / radius[part, at]
        narrowed = index[part, at]
        low[narrowed], high[narrowed] = np.clip(ends, low[narrowed], high[narrowed])

        self.size, self.offset = region.size, region.offset[own][both]
        self.index, self.radius, self.centre = index[:, both], radius[:, both], centre[:, both]
        self.reached = np.zeros(region.size, bool)
        self.reached[self.index] = True
        kw = np.clip(self._points(high)[0], -1, 1)
        kvar = np.sqrt(1 - kw**2)
        self._corners = np.array([[kw, kw], [kvar, -kvar]]).reshape(2, -1)
        # A tangent at the centre is no row at all.
        self._touch, self._duals = np.zeros_like(self.centre), np.zeros(len(kw))

    def _points(self, x: ndarray) -> ndarray:
        return self.centre + self.radius * x[self.index]

    def tangents(self) -> tuple[ndarray, ndarray]:
        """A x ≤ b."""
        normal = np.hstack([self._corners, self._touch])
        index, radius, centre = (np.tile(a, 3) for a in (self.index, self.radius, self.centre))
        return _dense(index, normal * radius, self.size), 1 - (normal * centre).sum(axis=0)

    def curvature(self) -> tuple[ndarray, ndarray]:
        """What the circles add to the Hessian's diagonal and to the gradient."""
        bend, pull = np.zeros((2, self.size))
        bend[self.index] = self._duals * self.radius**2
        pull[self.index] = self._duals * self.radius * (self.centre - self._touch)
        return bend, pull

    def hold(self, x: ndarray, slack: float) -> bool:
        """Whether x is within the circles, and so near the tangents' points that it is optimal."""
        if not len(self.offset):
            return True
        points = self._points(x)
        if np.hypot(*points).max() > 1 + OUTSIDE + slack:
            return False
        return bool(slack or (np.abs(points - self._touch) * (self._duals > 0)).max() < ALONG)

    def move(self, x: ndarray, duals: ndarray) -> None:
        """Newton's step: touch each circle that x reaches where it is nearest."""
        points = self._points(x)
        length, of_tangent = np.hypot(*points), duals.reshape(3, -1)[2]
        near = (length > 1 + OUTSIDE) | self._touch.any(axis=0)
        self._touch = near * points / np.maximum(length, 1e-300)
        self._duals = np.maximum(of_tangent, 0)

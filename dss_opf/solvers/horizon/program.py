"""The horizon's quadratic program: every step's model, joined by the couplings' rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import Sparse
from dss_opf.problem.coupling.base import LinearRows, Powers
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.continuous.interior import ROW_SCALE
from dss_opf.solvers.continuous.programs import DenseProgram
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point

# Few limits bind at one step, and each row taken in is dense. Any that are missed come later.
ROWS_AT_ONCE = 25


@dataclass(frozen=True, eq=False)
class Move:
    """The best step at one step, with the multipliers of the whole program."""

    kva: ndarray
    change: float  # of the objective
    excess: ndarray
    multipliers: ndarray
    line_duals: ndarray
    source_kw: float  # its change


class StepModel:
    """One step's model, over its free setpoints, in a trust region of `reach` times their size."""

    def __init__(
        self, model: Model, point: Point, multipliers: ndarray, source_price: float, reach: float
    ) -> None:
        self.model, self.point, self.reach = model, point, reach
        # A coupling's price on the sources' power is part of the Lagrangian, and so of its bend.
        # The slope is left to the coupling's rows.
        expansion = Expansion(model.priced(0.0, source_price) if source_price else model, point)
        self.program = DenseProgram(expansion, expansion.curvature(multipliers))
        self.source_slope = expansion.source_gradients[0] @ self.program.sensitivity
        self.program.gradient -= source_price * self.source_slope
        self.free = np.flatnonzero(model.scale_kva)
        self.chosen = multipliers > 0
        self.add_rows(point.excess)

    def add_rows(self, excess: ndarray) -> None:
        """Take in the limits that are nearest to being broken."""
        fresh = np.flatnonzero((excess > -self.program.margin) & ~self.chosen)
        most = max(ROWS_AT_ONCE, int(self.chosen.sum()))
        self.chosen[fresh[np.argsort(-excess[fresh])[:most]]] = True

    def costs(self, weight: float) -> tuple[ndarray, ndarray]:
        """The Hessian and gradient over the free setpoints, then over the chosen rows' excess."""
        count, free = int(self.chosen.sum()), self.free
        slope = np.append(self.program.gradient[free], np.full(count, weight / ROW_SCALE))
        return np.triu(self.program.hessian[free][:, free]), slope

    def linear(self) -> tuple[ndarray, ndarray]:
        """A x ≤ b: the chosen limits, the units' lines, no negative excess, the box."""
        units, free, rows = self.model.problem.units, self.free, np.flatnonzero(self.chosen)
        now, scale = self.point.kva.view(float), self.model.scale_kva[free]
        (index, weight), count, box = units.lines, len(rows), np.eye(len(free))
        lines = np.zeros((index.shape[1], len(now)))
        np.add.at(lines, (np.arange(len(lines)), index), weight)
        limits = ROW_SCALE * self.program.with_rows(rows).chosen[:, free]
        by_setpoints = np.vstack([limits, lines[:, free] * scale, 0 * limits, box, -box])
        height = len(by_setpoints)
        by_excess = -np.eye(height, count) - np.eye(height, count, -count - len(lines))
        room = np.minimum(
            np.array([units.high - now, now - units.low])[:, free] / scale, self.reach
        )
        limit = -ROW_SCALE * self.point.excess[rows], -lines @ now, np.zeros(count), *room
        return np.hstack([by_setpoints, by_excess]), np.concatenate(limit)

    def circles(self) -> tuple[ndarray, ndarray]:
        """b - A x in a cone of three rows, for each unit whose box reaches past its circle."""
        units, scale = self.model.problem.units, self.model.scale_kva
        corner = np.maximum(np.abs(units.low), np.abs(units.high)).view(complex)
        unit = np.flatnonzero((np.abs(corner) > units.kva) & scale.reshape(-1, 2).any(axis=1))
        matrix = np.zeros((len(unit), 3, len(scale)))
        limit = np.ones((len(unit), 3))
        for part in (0, 1):
            at = 2 * unit + part
            matrix[np.arange(len(unit)), 1 + part, at] = -scale[at] / units.kva[unit]
            limit[:, 1 + part] = self.point.kva.view(float)[at] / units.kva[unit]
        return matrix.reshape(3 * len(unit), len(scale))[:, self.free], limit.ravel()

    def powers(self, coupling: Powers) -> tuple[ndarray, ndarray]:
        """The change of a coupling's powers with the free setpoints, and their present values."""
        kva, point = np.diag(self.model.scale_kva)[self.free].view(complex), self.point
        now = coupling.powers(point.kva, point.source_kva.real)
        return coupling.powers(kva, self.source_slope[self.free]).T, now

    def move(self, x_free: ndarray, duals: ndarray) -> Move:
        """Read this step's part of the answer."""
        program, rows = self.program, np.flatnonzero(self.chosen)
        x = np.zeros(len(program.gradient))
        x[self.free] = x_free[: len(self.free)]
        excess = self.point.excess + program.all_rows(x)
        multipliers = np.zeros(len(excess))
        multipliers[rows] = np.where(excess[rows] > -1e-5, ROW_SCALE * duals[: len(rows)], 0.0)
        return Move(
            (x * self.model.scale_kva).view(complex),
            float((program.gradient + program.hessian @ x / 2) @ x),
            excess,
            multipliers,
            duals[len(rows) :][: self.model.problem.units.lines[0].shape[1]],
            float(self.source_slope @ x),
        )


Coupled = list[tuple[Powers, LinearRows]]
# Each step's move, and for each coupling the prices that its rows put on its powers.
Moves = tuple[list[Move], dict[str, ndarray]]


def best_moves(steps: list[StepModel], coupled: Coupled, weight: float) -> Moves | None:
    """The best moves, with each unit of excess costing `weight`; None if a coupling cannot hold."""
    while (found := _solve(steps, coupled, weight)) is not None:
        missed = [
            (step, move)
            for step, move in zip(steps, found[0], strict=True)
            if (move.excess[~step.chosen] > FEASIBLE / 10).any()
        ]
        if not missed:
            break
        for step, move in missed:
            step.add_rows(move.excess)
    return found


def _stacked(
    blocks: Iterable[tuple[ndarray, ndarray]], starts: ndarray
) -> tuple[Sparse, list[ndarray]]:
    """The steps' rows below each other, each in its own columns. Only one is dense at a time."""
    entries, limits, height = [], [], 0
    for (block, limit), start in zip(blocks, starts, strict=False):
        row, column = np.nonzero(block)
        entries.append((block[row, column], row + height, column + start))
        limits.append(limit)
        height += len(limit)
    value, row, column = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((value, (row, column)), shape=(height, starts[-1])), limits


def _solve(steps: list[StepModel], coupled: Coupled, weight: float) -> Moves | None:
    import clarabel

    starts = np.cumsum([0, *(len(step.free) + step.chosen.sum() for step in steps)])
    hessian, slopes = _stacked((step.costs(weight) for step in steps), starts)
    linear, linear_limits = _stacked((step.linear() for step in steps), starts)
    circles, circle_limits = _stacked((step.circles() for step in steps), starts)
    own = [rows.own for _, rows in coupled]
    by_setpoints = [
        rows.by_kw @ _stacked((step.powers(coupling) for step in steps), starts)[0]
        for coupling, rows in coupled
    ]
    matrix = sparse.block_array(
        [[linear, None], [sparse.vstack(by_setpoints), sparse.block_diag(own)], [circles, None]],
        format="csc",
    )
    straight_limits = [*linear_limits, *(rows.limit for _, rows in coupled)]
    limit = np.concatenate([*straight_limits, *circle_limits])
    row_starts = np.cumsum([0, *map(len, straight_limits)])
    straight, extra = row_starts[-1], matrix.shape[1] - starts[-1]
    typical = max(np.abs(step.program.gradient).max(initial=0) for step in steps) + 1e-9 * weight
    hessian = sparse.block_diag([hessian, sparse.coo_array((extra, extra))], "csc")
    slope = np.concatenate([*slopes, *(rows.own_costs for _, rows in coupled)])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.NonnegativeConeT(int(straight))]
    cones += [clarabel.SecondOrderConeT(3)] * ((len(limit) - straight) // 3)
    answer = clarabel.DefaultSolver(
        hessian / typical, slope / typical, matrix, limit, cones, settings
    ).solve()
    x, duals = np.array(answer.x), typical * np.array(answer.z)
    # At these tolerances it often stops just short, so the answer is judged by what it breaks.
    if not (matrix @ x - limit)[:straight].max() < 1e-5 or "Infeasible" in str(answer.status):
        return None
    prices = {
        coupling.name: (duals[at:][: len(rows.limit)] @ rows.by_kw).reshape(len(steps), -1)
        for (coupling, rows), at in zip(coupled, row_starts[len(steps) :], strict=False)
    }
    places = zip(steps, starts, row_starts, strict=False)
    return [step.move(x[column:], duals[row:]) for step, column, row in places], prices

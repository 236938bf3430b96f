"""One step of the horizon's solver: every instant's quadratic model, joined by stored energy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import Sparse
from dss_opf.solvers.expansion import Expansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point
from dss_opf.solvers.programs import DenseProgram

# The limits' rows are in per unit, and a whole step moves them by about a hundredth of that.
ROW_SCALE = 100.0
ROWS_AT_ONCE = 25


@dataclass(frozen=True, eq=False)
class EnergyRows:
    """Linear limits on the stored energy, in kWh. Arrays are (instants, batteries).

    The true gain is the least of the `slopes`' two lines, which keeps the floor exact and convex.
    The ceiling is held either on that same account, which lets a battery throw energy away, or on
    a second one that follows the line `chosen`, which can only overstate what is stored.
    """

    unit: ndarray  # each battery's row among the units
    away_kw: ndarray  # the present power, above that at which the energy holds
    slopes: tuple[ndarray, ndarray]  # kWh lost over an instant for each kW
    chosen: ndarray | None
    start_kwh: ndarray
    floor_kwh: ndarray
    ceiling_kwh: ndarray
    size_kwh: ndarray


@dataclass(frozen=True, eq=False)
class Move:
    """The best step at one instant, with the multipliers of the whole program."""

    kva: ndarray
    change: float  # of the objective
    excess: ndarray
    multipliers: ndarray
    line_duals: ndarray
    battery_price: ndarray  # what the energy limits charge for each battery's kW


class Instant:
    """One instant's model, over its free setpoints. None moves by more than `reach` of its size."""

    def __init__(self, model: Model, point: Point, multipliers: ndarray, reach: float) -> None:
        self.model, self.point, self.reach = model, point, reach
        expansion = Expansion(model, point)
        self.program = DenseProgram(expansion, expansion.curvature(multipliers))
        self.free = np.flatnonzero(model.scale_kva)
        self.chosen = multipliers > 0
        self.add_rows(point.excess)

    def add_rows(self, excess: ndarray) -> None:
        """Take in the limits that are nearest to being broken."""
        fresh = np.flatnonzero((excess > -self.program.margin) & ~self.chosen)
        most = max(ROWS_AT_ONCE, int(self.chosen.sum()))
        self.chosen[fresh[np.argsort(-excess[fresh])[:most]]] = True

    def costs(self, weight: float) -> tuple[Sparse, ndarray]:
        """The Hessian and gradient over the free setpoints, then over the chosen rows' excess."""
        count, free = int(self.chosen.sum()), self.free
        hessian = np.pad(np.triu(self.program.hessian[np.ix_(free, free)]), (0, count))
        slope = np.append(self.program.gradient[free], np.full(count, weight / ROW_SCALE))
        return sparse.coo_array(hessian), slope

    def linear(self) -> tuple[Sparse, ndarray]:
        """A x ≤ b: the chosen limits, the units' lines, no negative excess, the box."""
        units, free, rows = self.model.problem.units, self.free, np.flatnonzero(self.chosen)
        now, scale = self.point.kva.view(float), self.model.scale_kva[free]
        lines, count, box = units.linear_rows().toarray(), len(rows), np.eye(len(free))
        limits = ROW_SCALE * self.program.with_rows(rows).chosen[:, free]
        matrix = np.pad(
            np.vstack([limits, lines[:, free] * scale, 0 * limits, box, -box]), ((0, 0), (0, count))
        )
        matrix[:count, len(free) :] = -np.eye(count)
        matrix[count + len(lines) :][:count, len(free) :] = -np.eye(count)
        room = np.minimum(
            np.array([units.high - now, now - units.low])[:, free] / scale, self.reach
        )
        limit = -ROW_SCALE * self.point.excess[rows], -lines @ now, np.zeros(count), *room
        return sparse.coo_array(matrix), np.concatenate(limit)

    def circles(self) -> tuple[Sparse, ndarray]:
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
        matrix = matrix.reshape(-1, len(scale))[:, self.free]
        return sparse.coo_array(np.pad(matrix, ((0, 0), (0, self.chosen.sum())))), limit.ravel()

    def move(self, x_free: ndarray, duals: ndarray, battery_price: ndarray) -> Move:
        """Read this instant's part of the answer."""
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
            battery_price,
        )


def best_moves(instants: list[Instant], energy: EnergyRows, weight: float) -> list[Move] | None:
    """The best step, with each unit of excess costing `weight`; None if the energy cannot hold."""
    while True:
        moves = _solve(instants, energy, weight)
        if moves is None:
            return None
        missed = [
            (instant, move)
            for instant, move in zip(instants, moves, strict=True)
            if (move.excess[~instant.chosen] > FEASIBLE / 10).any()
        ]
        if not missed:
            return moves
        for instant, move in missed:
            instant.add_rows(move.excess)


def _battery_kw(instants: list[Instant], unit: ndarray, starts: ndarray) -> Sparse:
    """The change of every battery's kW at every instant, from all the variables."""
    scale = np.array([instant.model.scale_kva[2 * unit] for instant in instants])
    column = starts[:-1, None] + [np.searchsorted(i.free, 2 * unit) for i in instants]
    rows = np.flatnonzero(scale)
    entries = scale.ravel()[rows], (rows, column.ravel()[rows])
    return sparse.csr_array(entries, shape=(scale.size, starts[-1]))


def _energy_rows(energy: EnergyRows) -> tuple[Sparse, Sparse, ndarray]:
    """A x ≤ b over the changes of kW and the accounts of energy, which are shares of the size."""
    instants, count = energy.away_kw.shape
    size, every = np.tile(energy.size_kwh, instants), sparse.eye_array(instants * count)
    rise = every - sparse.eye_array(instants * count, k=-count) if instants > 1 else every
    start = np.pad(energy.start_kwh, (0, count * (instants - 1))) / size
    away, nothing = energy.away_kw.ravel(), sparse.csr_array(every.shape)
    floor, ceiling = energy.floor_kwh.ravel() / size, energy.ceiling_kwh.ravel() / size
    rates = [slope.ravel() / size for slope in energy.slopes]
    power = [*map(sparse.diags_array, rates), nothing, nothing]
    limit = [*(start - rate * away for rate in rates), -floor, ceiling]
    if energy.chosen is None:
        accounts = sparse.vstack([rise, rise, -every, every])
    else:
        rate = energy.chosen.ravel() / size
        power.append(sparse.diags_array(-rate))
        limit.append(rate * away - start)
        accounts = sparse.block_array(
            [[rise, None], [rise, None], [-every, None], [None, every], [None, -rise]]
        )
    return sparse.vstack(power, format="csr"), accounts, np.concatenate(limit)


def _solve(instants: list[Instant], energy: EnergyRows, weight: float) -> list[Move] | None:
    import clarabel

    costs = [instant.costs(weight) for instant in instants]
    linear = [instant.linear() for instant in instants]
    circles = [instant.circles() for instant in instants]
    starts = np.cumsum([0, *(len(slope) for _, slope in costs)])
    by_power, accounts, energy_limit = _energy_rows(energy)
    matrix = sparse.block_array(
        [
            [sparse.block_diag([rows for rows, _ in linear]), None],
            [by_power @ _battery_kw(instants, energy.unit, starts), accounts],
            [sparse.block_diag([rows for rows, _ in circles]), None],
        ],
        format="csc",
    )
    limit = np.concatenate([*(b for _, b in linear), energy_limit, *(b for _, b in circles)])
    row_starts = np.cumsum([0, *(len(b) for _, b in linear)])
    straight, extra = row_starts[-1] + len(energy_limit), accounts.shape[1]
    typical = max(np.abs(instant.program.gradient).max() for instant in instants) + 1e-9 * weight
    hessian = sparse.block_diag([*(h for h, _ in costs), sparse.coo_array((extra, extra))], "csc")
    slope = np.concatenate([*(slope for _, slope in costs), np.zeros(extra)])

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
    prices = (duals[row_starts[-1] : straight] @ by_power).reshape(energy.away_kw.shape)
    return [
        instant.move(x[starts[at] :], duals[row_starts[at] :], prices[at])
        for at, instant in enumerate(instants)
    ]

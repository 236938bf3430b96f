"""The semidefinite program in CVXPY: a few large constraints, compiled once for every λ."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import Sparse
from dss_opf.problem.objectives import Terms
from dss_opf.solvers.relaxation import conic
from dss_opf.solvers.relaxation.anchors import Anchors
from dss_opf.solvers.relaxation.equations import build_equations
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.rows import interleaved, square

# The per-unit cost is scaled up by this, which gains Clarabel about two digits of rank.
COST_SCALE = 30.0
# A limit that the controls cannot bring further than this past its bound, as at a stiff source
# set to the upper limit, would only rob the program of its interior.
SETTLED = 1e-7
# The names of the variables that a user's expressions are made of.
BLOCKS, SETPOINTS = "relaxation_blocks", "relaxation_setpoints"


@dataclass(frozen=True, eq=False)
class ConicSolution:
    """One solution of the program."""

    x: ndarray  # the blocks' variables
    kva: ndarray
    penalty: float
    cost: float
    drift_kw: float  # how far the load curves and the anchors that it was solved with are off
    multipliers: ndarray
    port_prices: ndarray
    solution: Any  # CVXPY's own


class ConicProgram:
    """A relaxation, ready to be solved for any λ."""

    def __init__(self, layout: Layout, *, rho_cap: bool) -> None:
        import cvxpy as cp

        self.layout, self.equations = layout, build_equations(layout)
        self.anchors, self.rho_cap = Anchors(layout), rho_cap
        objective, demand = layout.problem.objective, layout.demand
        # The objective's worth of 1 kW, so that λ means the same whatever the prices.
        slopes = np.abs(objective.units.slope).max(initial=0)
        self.kw_worth = max(objective.losses, abs(objective.source.slope[0, 0])) or slopes or 1.0
        # The same of one unit of the program's own objective.
        self.unit = self.kw_worth * layout.base_kva / COST_SCALE
        self.bent = np.flatnonzero(demand.spread)

        self.x = cp.Variable(layout.width, name=BLOCKS)
        # A spare entry, held at zero, keeps the variable from being empty.
        self.setpoints = cp.Variable(2 * len(layout.problem.units) + 1, name=SETPOINTS)
        self.penalty = cp.Parameter(nonneg=True, name="penalty")
        self.pull = cp.Parameter(len(self.anchors.columns))
        self.curve = [cp.Parameter(len(self.bent)) for _ in range(3)]
        nominal_pu = layout.problem.limits.voltage.nominal_pu[layout.ports.row]
        self.w = sparse.diags_array(nominal_pu**2) @ self.equations.squares[layout.ports.row]
        constraints = [*self._cones(), *self._controls()]
        constraints.append(self.equations.ties @ self.x == self.equations.tied)
        self.port_power = interleaved(self.equations.port_power)
        self.balance = self.port_power @ self.x - self._port_demand(constraints) == 0
        self.limit_rows, self.limits, self.limit_gain = self._limits()
        constraints += [self.balance, *self.limits]
        if rho_cap and layout.deltas:
            constraints.append(self._cap())
        cost = self._cost()
        self.problem = cp.Problem(cp.Minimize(COST_SCALE * self._penalised(cost)), constraints)
        slopes = sum((t.slope * t.centre).sum() for t in (objective.source, objective.units))
        # Both in the objective's unit: the cost without any penalty, and what a user added to it.
        self.objective = layout.base_kva * cost + (objective.constant - slopes)
        self.extra_cost: Any = None

    def extended(self, constraints: Sequence[Any], extra_cost: Any = None) -> ConicProgram:
        """The program with more constraints, and a further cost. It shares the variables."""
        import cvxpy as cp

        other, goal = copy(self), self.problem.objective
        if extra_cost is not None:
            goal = goal + cp.Minimize(extra_cost / self.unit)
            other.objective = self.objective + extra_cost
            earlier = self.extra_cost
            other.extra_cost = extra_cost if earlier is None else earlier + extra_cost
        other.problem = cp.Problem(goal, [*self.problem.constraints, *constraints])
        return other

    def unscaled(self) -> Any:
        """The CVXPY problem in the objective's unit, in which solvers may lose a few digits."""
        import cvxpy as cp

        penalties = COST_SCALE * self.unit * self._penalised(0.0)
        return cp.Problem(cp.Minimize(self.objective + penalties), self.problem.constraints)

    def solve(
        self, solver: str, penalty: float, near: ConicSolution | None = None
    ) -> ConicSolution:
        """Solve for one λ."""
        self.pose(penalty, near)
        conic.run(self.problem, solver)
        return self.read(self.problem, solver, self.unit)

    def pose(self, penalty: float, near: ConicSolution | None = None) -> None:
        """Set the parameters. With `near`, load curves are their tangents there, not hulls."""
        layout, demand = self.layout, self.layout.demand
        offset, slope, spread = demand.offset, demand.slope, demand.spread
        if near is not None:
            (offset, slope), spread = demand.tangent(self.w @ near.x), 0 * spread
        for parameter, value in zip(self.curve, (offset, slope, spread), strict=True):
            if parameter.size:
                parameter.value = value.ravel()[self.bent] / layout.base_kva
        if self.pull.size:
            self.pull.value = self.anchors.pull(None if near is None else near.x)
        self.penalty.value = penalty

    def read(self, solved: Any, solver: str, unit: float) -> ConicSolution:
        """The solution of a CVXPY problem, one unit of whose objective is worth `unit`.

        With a `unit` of 0 it has no multipliers.
        """
        layout = self.layout
        x = np.array(self.x.value)
        kva = np.array(self.setpoints.value[:-1] * layout.base_kva).view(complex)
        if not (np.isfinite(x).all() and np.isfinite(kva).all()):
            raise conic.RelaxationFailed(f"The conic solver ({solver}) stopped without a point.")
        multipliers, prices = np.zeros(len(self.limit_gain)), np.zeros(self.balance.size)
        if unit and self.balance.dual_value is not None:
            for constraint in self.limits:
                multipliers[self.limit_rows] = np.maximum(constraint.dual_value, 0)
            multipliers *= self.limit_gain * unit
            prices = np.array(self.balance.dual_value * unit / layout.base_kva)
        cost = self.cost(x, kva) + (0.0 if self.extra_cost is None else self.extra_cost.value)
        return ConicSolution(
            x,
            kva,
            self.penalty_in(solved),
            float(cost),
            self._drift_kw(x),
            multipliers,
            prices.view(complex),
            solved.solution,
        )

    def penalty_in(self, solved: Any) -> float:
        """The λ of a CVXPY problem. A user's own objective may have none."""
        has = any(each is self.penalty for each in solved.objective.parameters())
        return float(self.penalty.value) if has else 0.0

    def keep(self, answer: ConicSolution) -> None:
        """Leave an earlier solution in the variables, and its duals in the objective's unit."""
        solution = copy(answer.solution)
        solution.dual_vars = {
            key: None if dual is None else self.unit * np.asarray(dual)
            for key, dual in (solution.dual_vars or {}).items()
        }
        self.problem.unpack(solution)

    def _drift_kw(self, x: ndarray) -> float:
        base, drift_kw = self.layout.base_kva, 0.0
        if len(self.bent):
            offset, slope, spread = (base * parameter.value for parameter in self.curve)
            w = self.w @ x
            at_zero, rise = (each.ravel()[self.bent] for each in self.layout.demand.tangent(w))
            astray = at_zero - offset + (rise - slope) * w[self.bent // 2]
            drift_kw = max(np.abs(astray).max(), spread.max())
        if self.pull.size:
            drift_kw = max(drift_kw, self.pull.value @ x[self.anchors.columns] * base)
        return drift_kw

    def cost(self, x: ndarray, kva: ndarray) -> float:
        """The objective, without any penalty."""
        rows, base = self.equations, self.layout.base_kva
        losses_kw, source_kva = base * (rows.losses @ x)[0], base * (rows.source @ x)[0]
        return float(self.layout.problem.objective.value(losses_kw, source_kva, kva))

    def _cones(self) -> list[Any]:
        import cvxpy as cp

        blocks = [part.block for part in (*self.layout.branches, *self.layout.deltas.values())]
        cones = []
        for order in sorted({block.order for block in blocks}):
            starts = np.array([block.start for block in blocks if block.order == order])
            entries = starts[:, None, None] + square(2 * order)
            picked = _picker(entries.ravel(order="F"), self.layout.width) @ self.x
            cones.append(cp.PSD(cp.reshape(picked, entries.shape, order="F")))
        return cones

    def _controls(self) -> list[Any]:
        import cvxpy as cp

        units, base, chosen = self.layout.problem.units, self.layout.base_kva, self.setpoints
        low, high = np.append(units.low, 0) / base, np.append(units.high, 0) / base
        fixed = high - low < 1e-12
        constraints = [chosen[np.flatnonzero(fixed)] == low[fixed]]
        for sign, bound in ((-1, low), (1, high)):
            if len(free := np.flatnonzero(~fixed & np.isfinite(bound))):
                constraints.append(sign * chosen[free] <= sign * bound[free])
        corner = np.hypot(*np.maximum(-units.low, units.high).reshape(-1, 2).T)
        if len(round_ := np.flatnonzero(corner > units.kva)):
            pairs = cp.vstack([chosen[2 * round_], chosen[2 * round_ + 1]])
            constraints.append(cp.SOC(units.kva[round_] / base, pairs))
        if (rows := units.linear_rows()).shape[0]:
            rows = sparse.diags_array(1 / abs(rows).sum(axis=1)) @ rows
            constraints.append(rows @ chosen[:-1] <= 0)
        return constraints

    def _port_demand(self, constraints: list[Any]) -> Any:
        """Each port's kW and kvar in turn, in per unit. The curves' hulls join `constraints`."""
        import cvxpy as cp

        layout, demand = self.layout, self.layout.demand
        (owner, share), legs = layout.problem.leg_owners, layout.problem.set_legs
        shape = len(layout.ports.row), len(layout.problem.units)
        follows = sparse.coo_array((share[legs], (layout.ports.of_leg[legs], owner[legs])), shape)
        follows = sparse.kron(follows, sparse.eye_array(2), format="csr")
        follows.resize(2 * shape[0], self.setpoints.size)
        w = self.w[np.repeat(np.arange(shape[0]), 2)]
        straight = (demand.spread == 0).ravel() / layout.base_kva
        drawn = follows @ self.setpoints + straight * demand.offset.ravel()
        drawn += (sparse.diags_array(straight * demand.slope.ravel()) @ w) @ self.x
        if not len(self.bent):
            return drawn
        w, departure = cp.Variable(len(self.bent)), cp.Variable(len(self.bent))
        constraints.append(w == self.w[self.bent // 2] @ self.x)
        for tilt, low, high in zip(*(each.T for each in demand.hull()), strict=True):
            height = departure - cp.multiply(tilt, w)
            constraints += [height >= low, height <= high]
        offset, slope, spread = self.curve
        curve = offset + cp.multiply(slope, w) + cp.multiply(spread, departure)
        return drawn + _picker(self.bent, 2 * shape[0]).T @ curve

    def _limits(self) -> tuple[ndarray, list[Any], ndarray]:
        """The limits that can bind, their constraint, and each row's change per unit of excess."""
        rows, limits, base = self.equations, self.layout.problem.limits, self.layout.base_kva
        _, weights, per_source, per_setpoint, offset = limits.rows
        source = sparse.csr_array(base * per_source) @ interleaved(rows.source)
        # Doubled, a voltage's row reads as its square, like the blocks' own entries.
        gain = np.full(len(offset), 2.0)
        matrix, bound = (2 * (weights @ rows.squares + source)).tocsr(), -2 * offset
        known = np.zeros(self.layout.width)
        for part in self.layout.branches:
            if part.station == 0:
                part.block.write(known, np.diag(np.eye(part.block.order)[0]))
        reach = abs(matrix) @ (known == 0)
        if per_setpoint is not None:
            reach += base * abs(per_setpoint).sum(axis=1)
        kept = np.flatnonzero((reach > SETTLED) | (matrix @ known > bound + SETTLED))
        if not len(kept):
            return kept, [], gain
        value = matrix[kept] @ self.x
        if per_setpoint is not None and per_setpoint.nnz:
            value += 2 * base * per_setpoint[kept] @ self.setpoints[:-1]
        return kept, [value <= bound[kept]], gain

    def _cap(self) -> Any:
        """ρ_φφ = |s|²/w lies under the secant of 1/w at the largest |s|, and under the secants of
        |s|² at the least w. The voltage limits hold w, so both are valid at any feasible point.
        """
        layout = self.layout
        bounded = np.isfinite(layout.high_kva - layout.low_kva).all(axis=1)
        port = np.flatnonzero(layout.ports.delta & bounded)
        low, high = layout.low_kva[port] / layout.base_kva, layout.high_kva[port] / layout.base_kva
        w_low, w_high = layout.ports.low[port], layout.ports.high[port]
        # The margin leaves an interior where a port's power is fixed.
        largest = (np.maximum(-low, high) ** 2).sum(axis=1) * (1 + 1e-6) + 1e-8
        rho, power = self.equations.rho[port], self.equations.port_power[port]
        by = sparse.diags_array
        in_w = by(1 / largest) @ rho + by(1 / (w_low * w_high)) @ self.w[port]
        chords = by((low + high)[:, 0]) @ power.real + by((low + high)[:, 1]) @ power.imag
        in_s = by(1 / largest) @ (by(w_low) @ rho - chords)
        bounds = np.append(
            1 / w_low + 1 / w_high, 1e-6 + (1e-8 - (low * high).sum(axis=1)) / largest
        )
        return sparse.vstack([in_w, in_s], format="csr") @ self.x <= bounds

    def _cost(self) -> Any:
        import cvxpy as cp

        objective, rows, base = self.layout.problem.objective, self.equations, self.layout.base_kva

        def terms(each: Terms, power: Any) -> Any:
            total = each.slope.ravel() @ power
            if len(curved := np.flatnonzero(each.weight)):
                offset = power[curved] - each.centre.ravel()[curved] / base
                root = np.sqrt(each.weight.ravel()[curved] * base)
                total += cp.sum_squares(cp.multiply(root, offset))
            return total

        cost = objective.losses * rows.losses.toarray()[0] @ self.x
        source = interleaved(rows.source) @ self.x
        cost += terms(objective.source, source)
        if objective.source.below < 0:
            cost -= objective.source.below * cp.neg(source[0])
        if len(self.layout.problem.units):
            cost += terms(objective.units, self.setpoints[:-1])
        if squares := objective.squares:
            sums = squares.by_source @ source + squares.offset / base
            if squares.by_setpoints.nnz:
                sums += squares.by_setpoints @ self.setpoints[:-1]
            cost += cp.sum_squares(np.sqrt(base) * sums)
        return cost

    def _penalised(self, cost: Any) -> Any:
        cost = cost / self.kw_worth + self.penalty * (self.equations.rho.sum(axis=0) @ self.x)
        if self.pull.size:
            cost += self.pull @ self.x[self.anchors.columns]
        return cost


def _picker(entries: ndarray, width: int) -> Sparse:
    count = len(entries)
    return sparse.csr_array((np.ones(count), entries, np.arange(count + 1)), (count, width))

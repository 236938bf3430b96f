"""Solve many instants of one small feeder at once, with no call into a library for each.

A quasi-Newton method on the KKT conditions: the gradients are exact, and one constant
Hessian serves every instant. It has no safeguards, so an instant counts as solved only if it
ends at an exact power flow that meets every limit and those conditions. The rest are for
`solve_local`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.problem.objectives import Objective
from dss_opf.problem.problem import Problem
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.batch.network import BatchNetwork, LegStates
from dss_opf.solvers.continuous.batch.step import Box, Quadratics, careful_step, newton_step
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution

# The matrices are dense, legs by legs and setpoints by setpoints, and factorising them grows as the
# cube. Larger feeders are left to `solve_local`, which can keep them sparse.
MAX_LEGS, MAX_UNITS = 400, 100
# A constant Hessian converges only linearly: this allows a digit in two rounds. An instant that is
# slower goes to `solve_local`, so the cap decides only the speed.
MAX_ROUNDS = 16
# How often an instant may turn to the interior-point method. That takes one instant at a time, so
# more would cost about what `solve_local` does.
MAX_HELPED = 2
# The last sweep's change; what is left is a tenth of it or less, and so well inside FEASIBLE.
FLOW_PU = 1e-9


@dataclass(frozen=True, eq=False)
class Batch:
    """A row for each instant. Only the rows that are `solved` mean anything."""

    solved: ndarray
    kva: ndarray
    objective: ndarray
    multipliers: ndarray
    legs: LegStates
    kept_v_pu: ndarray
    adjoint: ndarray  # the Lagrangian's whole gradient by each leg's current
    instants: Instants

    def take(self, rows: ndarray) -> Batch:
        """Some of the instants."""
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, ndarray)}
        legs = LegStates(*(part[rows] for part in self.legs))
        return Batch(legs=legs, instants=self.instants.take(rows), **arrays)


def suits(model: Model) -> bool:
    """Whether the batch solver takes the instants of a model."""
    problem = model.problem
    units = problem.units
    return (
        0 < len(problem.network.legs) <= MAX_LEGS
        and len(units) <= MAX_UNITS
        and bool((problem.limits.leg_row >= 0).all())
        and not problem.network.curves.cutoff.any()
        and model.rows.per_setpoint is None
        and _has_one_price(problem.objective)
        and not (np.isfinite(units.supply_slope) | np.isfinite(units.absorb_slope)).any()
    )


def _has_one_price(objective: Objective) -> bool:
    """Whether all that the sources cost is a price on their kW, and no square ties powers."""
    source = objective.source
    return not (source.weight.any() or source.slope[0, 1] or source.below or objective.squares)


@dataclass(frozen=True, eq=False)
class Instants:
    """What differs between the instants. The setpoints' arrays hold kW and kvar in turn."""

    nominal_kva: ndarray  # of the legs without a setpoint
    box: Box
    centre: ndarray
    slope: ndarray
    weight: ndarray
    source_price: ndarray
    loss_price: ndarray  # with the source's, since it supplies the losses too
    constant: ndarray
    start_kva: ndarray

    @classmethod
    def of(cls, problems: list[Problem]) -> Instants:
        """Stack some problems."""
        first, count = problems[0], len(problems)

        def stack(items: list[object], *names: str) -> list[ndarray]:
            return [np.array([getattr(i, n) for i in items]).reshape(count, -1) for n in names]

        objectives = [problem.objective for problem in problems]
        kw, kvar = stack([problem.network.devices for problem in problems], "kw", "kvar")
        nominal = (kw + 1j * kvar)[:, first.network.legs.device] * first.network.leg_share
        nominal[:, first.set_legs] = 0
        names = "kw_min", "kvar_min", "kw_max", "kvar_max", "kva", "kw", "kvar"
        *ranges, kw, kvar = stack([problem.units for problem in problems], *names)
        box = Box(*ranges)
        source_slope, source_centre = stack([o.source for o in objectives], "slope", "centre")
        losses, constant = stack(list(objectives), "losses", "constant")
        terms: list[object] = [objective.units for objective in objectives]
        centre, slope, weight = stack(terms, "centre", "slope", "weight")
        price = source_slope[:, :1]
        return cls(
            nominal,
            box,
            centre,
            slope,
            weight,
            price,
            losses + price,
            (constant - price * source_centre[:, :1])[:, 0],
            box.project(kw + 1j * kvar)[0],
        )

    def take(self, rows: ndarray) -> Instants:
        """Some of the instants."""
        parts = {name: value[rows] for name, value in vars(self).items() if name != "box"}
        return Instants(box=Box(*(side[rows] for side in self.box)), **parts)

    def own_cost(self, kva: ndarray) -> tuple[ndarray, ndarray]:
        """The part of the objective that is not the network's, and its gradient."""
        offset = kva.view(float) - self.centre
        value = ((self.slope + self.weight * offset) * offset).sum(axis=1) + self.constant
        return value, (self.slope + 2 * self.weight * offset).view(complex)


class BatchSolver:
    """Solves instants that share a model's grid, limits and units."""

    def __init__(self, model: Model) -> None:
        problem = model.problem
        self.model, self.network = model, BatchNetwork.of(model)
        (owner, share), legs = problem.leg_owners, problem.set_legs
        self.shares = np.zeros((len(problem.units), len(owner)), complex)
        self.shares[owner[legs], legs] = share[legs]
        # How the currents follow the kW and kvar, at the voltages of the unloaded feeder.
        per_kw = self.shares / self.network.leg_u.at_rest.conj()
        currents = np.stack([per_kw, -1j * per_kw], axis=1).reshape(-1, len(owner))
        self._hessian = (
            2 * (currents @ self.network.loss_slope.per_current @ currents.conj().T).real
        )
        # A row that weighs one measure alone can join the active set; any other is only checked.
        weights = model.rows.weights
        first = np.minimum(weights.indptr[:-1], weights.nnz - 1)
        self._measure = weights.indices[first]
        self._weight = weights.data[first] * (np.diff(weights.indptr) == 1)
        self._row_steps = (currents @ self.network.measures.per_current).T[self._measure]

    def solve(self, problems: list[Problem]) -> Batch:
        """A local optimum of each problem, where the method finds one."""
        every, count = Instants.of(problems), len(problems)
        kva, multipliers = every.start_kva.copy(), np.zeros((count, len(self.model.rows.offset)))
        state = LegStates(*np.zeros((4, *every.nominal_kva.shape), complex))
        adjoint, objective = np.zeros_like(state.j), np.zeros(count)
        solved, gains, helped = np.zeros(count, bool), np.full(count, np.inf), np.zeros(count, int)
        # Equal shares of curtailment tie the units together, and a negative price is not convex.
        plain = np.array([not problem.units.shares_curtailment.any() for problem in problems])
        plain &= [_has_one_price(problem.objective) for problem in problems]
        todo = np.flatnonzero(plain & (every.loss_price[:, 0] > 0))
        for _ in range(MAX_ROUNDS):
            if not len(todo):
                break
            some, x, nu = every.take(todo), kva[todo], multipliers[todo]
            # The power flow need be no nearer its solution than the setpoints are to theirs.
            sweeps = 6 if np.median(gains[todo]) < 1e3 or not x.size else 3
            nominal_kva = some.nominal_kva + x @ self.shares
            legs, moved_pu = self.network.flow(nominal_kva, state.j[todo], FLOW_PU, sweeps)
            value, excess, z = self.evaluate(some, x, legs)
            gradient, whole, change = self._gradient(some, x, nu, legs, z, adjoint[todo])
            for kept, new in zip((*state, adjoint, objective), (*legs, whole, value), strict=True):
                kept[todo] = new

            model = self._quadratics(some, gradient, nu, excess, z)
            new_kva, new_nu, settled = newton_step(some.box, x, model)
            step, every_one = (new_kva - x).view(float), np.arange(len(todo))
            gain = np.abs(((model.gradient + model.bend(every_one, step) / 2) * step).sum(axis=1))
            precision = local.TOLERANCE * np.maximum(np.abs(value), 1e-3 * model.worth[:, 0])
            gains[todo] = (gain + np.abs(nu * excess).sum(axis=1)) / precision
            done = settled & (gains[todo] < 1) & (excess.max(axis=1) <= FEASIBLE)
            done &= (moved_pu <= FLOW_PU) & (change < 1e-5 * some.loss_price[:, 0])
            solved[todo[done]] = True

            helped[todo[~settled]] += 1
            for at in np.flatnonzero(~settled & (helped[todo] <= MAX_HELPED) & (moved_pu < 1e-2)):
                if found := careful_step(problems[todo[at]].units, x[at], model, int(at)):
                    new_kva[at], new_nu[at], settled[at] = *found, True
            going = settled & ~done & np.isfinite(gains[todo])
            todo = todo[going]
            kva[todo], multipliers[todo] = new_kva[going], new_nu[going]
        kept_v_pu = self.network.kept_v(state.j)
        return Batch(solved, kva, objective, multipliers, state, kept_v_pu, adjoint, every)

    def at(self, problems: list[Problem], solutions: list[Solution]) -> Batch:
        """Solutions that were found otherwise, as a batch."""
        every, flows = Instants.of(problems), [solution.point.flow for solution in solutions]
        kva = np.array([solution.point.kva for solution in solutions])
        multipliers = np.array([solution.multipliers for solution in solutions])
        j = np.array([flow.current - self.network.admittance * flow.u_pu for flow in flows])
        legs, moved_pu = self.network.flow(every.nominal_kva + kva @ self.shares, j, FLOW_PU, 3)
        value, _, z = self.evaluate(every, kva, legs)
        adjoint = np.zeros_like(j)
        for _ in range(MAX_ROUNDS):
            _, adjoint, change = self._gradient(every, kva, multipliers, legs, z, adjoint)
            if not (change > 1e-6 * every.loss_price[:, 0]).any():
                break
        solved = (moved_pu <= 10 * FLOW_PU) & (every.loss_price[:, 0] > 0)
        kept_v_pu = self.network.kept_v(legs.j)
        return Batch(solved, kva, value, multipliers, legs, kept_v_pu, adjoint, every)

    def _quadratics(
        self, some: Instants, gradient: ndarray, multipliers: ndarray, excess: ndarray, z: ndarray
    ) -> Quadratics:
        # Two units on the same conductors would leave the Hessian singular.
        floor = 1e-7 * some.loss_price * np.trace(self._hessian) / max(len(self._hessian), 1)
        return Quadratics(
            gradient.view(float),
            multipliers,
            self._hessian,
            some.loss_price,
            2 * some.weight + floor + 1e-18,
            excess,
            2 * self._weight * z[:, self._measure].conj(),
            self._row_steps,
            self.model.problem.limits.size_kva * some.loss_price,
        )

    def evaluate(
        self, some: Instants, kva: ndarray, legs: LegStates
    ) -> tuple[ndarray, ndarray, ndarray]:
        """The objective, every row's excess, and the measures."""
        rows, losses_kw = self.model.rows, self.network.losses_kw(legs.j)
        drawn_kw, z = legs.power_kva.real.sum(axis=1), self.network.measures(legs.j)
        value = some.loss_price[:, 0] * losses_kw + some.source_price[:, 0] * drawn_kw
        excess = (rows.weights @ (z.real**2 + z.imag**2).T).T + rows.offset
        return (
            value + some.own_cost(kva)[0],
            excess + np.outer(losses_kw + drawn_kw, rows.per_source[:, 0]),
            z,
        )

    def _gradient(
        self,
        some: Instants,
        kva: ndarray,
        multipliers: ndarray,
        legs: LegStates,
        z: ndarray,
        start: ndarray,
    ) -> tuple[ndarray, ndarray, ndarray]:
        """The Lagrangian's gradient by the setpoints, then what `BatchNetwork.adjoint` gives."""
        network, u = self.network, legs.u_pu
        by_j = 2 * some.loss_price * network.loss_slope(legs.j)
        if multipliers.any():
            by_j += network.measures.back(2 * z * (self.model.rows.weights_t @ multipliers.T).T)
        by_u = some.source_price * legs.slope_kva.real / u.conj()
        whole, change = network.adjoint(legs, by_j, by_u, start, 3)
        by_power = np.conj(whole / u) + some.source_price
        return by_power @ self.shares.T + some.own_cost(kva)[1], whole, change

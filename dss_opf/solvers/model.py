"""A problem as exact functions of the setpoints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.grid import Grid, incidence
from dss_opf.network.parts import GROUND
from dss_opf.network.powerflow import Flow, nearest_flow, solve_flow
from dss_opf.network.realform import Factors, Sparse, real_matrix
from dss_opf.problem.controls import Units
from dss_opf.problem.limits import NEGATIVE, POSITIVE, Limits
from dss_opf.problem.problem import Problem
from dss_opf.solvers.point import Point


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Every limit in one form: weights |z|² + export P₀ + offset ≤ 0, where z = measure V.

    Near its limit a row equals the excess of `Limits`. P₀ is the sources' real power.
    """

    measure: Sparse
    weights: Sparse
    export: ndarray
    offset: ndarray
    first_current: int  # where the currents begin in z

    @classmethod
    def of(cls, limits: Limits, grid: Grid) -> LimitRows:
        """The rows of some limits on a grid."""
        voltage, current, phases = limits.voltage, limits.current, limits.phases
        count, pairs, amps, buses = len(grid.network.nodes), len(voltage), len(current), len(phases)
        across = incidence(voltage.node_a, voltage.node_b, count) @ grid.expand
        measures = [sparse.diags_array(1 / voltage.nominal_pu) @ across]
        if amps:
            through = grid.conductor_amps[current.conductor] @ grid.coordinates
            measures.append(sparse.diags_array(1 / current.amps) @ through)
        if buses:
            each = incidence(phases.ravel(), np.full(3 * buses, GROUND), count) @ grid.expand
            eye = sparse.eye_array(buses)
            measures += [sparse.kron(eye, [s / 3]) @ each for s in (NEGATIVE, POSITIVE)]

        low, high, k = voltage.low_pu, voltage.high_pu, limits.max_unbalance or 1.0
        unbalance = 2 * pairs + amps + np.arange(buses)
        rows = np.concatenate([np.arange(2 * pairs + amps), unbalance, unbalance])
        columns = np.append(np.arange(pairs), np.arange(pairs + amps + 2 * buses))
        others = np.repeat([0.05, 0.5 / k, -0.5 * k], [amps, buses, buses])
        shape = sum(limits.counts), pairs + amps + 2 * buses
        values = np.concatenate([-0.5 / low, 0.5 / high, others])
        offset, export = np.zeros((2, shape[0]))
        offset[: 2 * pairs + amps] = np.concatenate([low / 2, -high / 2, np.full(amps, -0.05)])
        if limits.max_export_kw is not None:
            export[-1], offset[-1] = -1 / limits.size_kva, -limits.max_export_kw / limits.size_kva
        return cls(
            sparse.vstack(measures, format="csr").astype(complex),
            sparse.csr_array((values, (rows, columns)), shape=shape),
            export,
            offset,
            pairs,
        )

    @cached_property
    def measure_real(self) -> Sparse:
        """`measure` in real form."""
        return real_matrix(self.measure)

    @cached_property
    def measure_h(self) -> Sparse:
        """The conjugate transpose of `measure`."""
        return self.measure.conj().T.tocsr()

    @cached_property
    def weights_t(self) -> Sparse:
        """The transpose of `weights`."""
        return self.weights.T.tocsr()

    def excess(self, v_pu: ndarray, source_kw: float) -> ndarray:
        """The value of every row."""
        squares = np.abs(self.measure @ v_pu) ** 2
        return self.weights @ squares + self.export * source_kw + self.offset


@dataclass(frozen=True, eq=False)
class Model:
    """A problem on its grid, at one set of positions.

    The grid and the rows do not depend on what the devices draw, so `replace(model,
    problem=...)` poses another instant of the same feeder without building them again.
    """

    problem: Problem
    grid: Grid
    rows: LimitRows
    positions: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> Model:
        """The model, with every dial where it stands."""
        positions = problem.positions(dial.position for dial in problem.dials)
        grid = Grid.of(problem.network, problem.dial_elements).at(positions)
        return cls(problem, grid, LimitRows.of(problem.limits, grid), positions)

    def at(self, positions: Mapping[str, int]) -> Model:
        """The model with the dials' elements at other positions."""
        if positions == self.positions:
            return self
        grid, limits = self.grid.at(positions), self.problem.limits
        rows = self.rows
        if len(limits.current):
            rows = replace(LimitRows.of(limits, grid), offset=rows.offset)
        return Model(self.problem, grid, rows, dict(positions))

    def with_units(self, units: Units) -> Model:
        """The model with other ranges for its units."""
        return replace(self, problem=replace(self.problem, units=units))

    def loosened(self, allowance: ndarray | float) -> Model:
        """The model with each row allowed some more excess (or less, if negative)."""
        return replace(self, rows=replace(self.rows, offset=self.rows.offset - allowance))

    @cached_property
    def scale_kva(self) -> ndarray:
        """The size of each unit's kW and kvar in turn; 0 where there is no choice."""
        units = self.problem.units
        size = np.maximum(np.abs(units.low), np.abs(units.high)).reshape(-1, 2).max(axis=1)
        return np.repeat(size, 2) * (units.high > units.low)

    @cached_property
    def _prices(self) -> ndarray:
        """What the objective charges for a kW or a kvar, wherever it charges anything."""
        objective = self.problem.objective
        slopes = [
            (np.abs(terms.slope) + terms.weight * np.abs(terms.centre)).ravel()
            for terms in (objective.source, objective.units)
        ]
        prices = np.append(np.concatenate(slopes), abs(objective.losses))
        return prices[prices > 0] if prices.any() else np.ones(1)

    @cached_property
    def worth(self) -> float:
        """The objective's own size: all the feeder's power at the highest price."""
        return self.problem.limits.size_kva * float(self._prices.max())

    @property
    def negligible(self) -> float:
        """An objective that is next to nothing, even at the lowest price."""
        return 1e-5 * self.problem.limits.size_kva * float(self._prices.min())

    def evaluate(self, kva: ndarray, near: Point | None = None) -> Point:
        """Solve the power flow at some setpoints, starting from a point `near` them."""
        start = (near.flow.v_pu, near.factors) if near else (None, None)
        if near and near.flow.grid.blocks is not self.grid.blocks:
            # A moved tap puts the old voltages across a very small impedance.
            start = None, None
        flow, factors = solve_flow(self.grid, self.problem.loading(kva), *start)
        return self._point(kva, flow, factors)

    def reconciled(self, point: Point, witness_v_pu: ndarray) -> Point:
        """The point, on whichever of its power flows is nearest to OpenDSS's node voltages."""
        flow = nearest_flow(point.flow, self.problem.loading(point.kva), witness_v_pu)
        return point if flow is point.flow else self._point(point.kva, flow, point.factors)

    def _point(self, kva: ndarray, flow: Flow, factors: Factors) -> Point:
        losses_kva = self.grid.losses_kva(flow.v_pu)
        source_kva = losses_kva + complex(flow.power_kva.sum())
        objective = self.problem.objective.value(losses_kva.real, source_kva, kva)
        excess = self.rows.excess(flow.v_pu, source_kva.real)
        return Point(kva, flow, losses_kva.real, source_kva, objective, excess, factors)

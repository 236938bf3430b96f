"""A problem as exact functions of the setpoints."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import NoPowerFlow
from dss_opf.network.conventions import GROUND
from dss_opf.network.grid import Grid
from dss_opf.network.powerflow import Flow, nearest_flow, solve_flow
from dss_opf.network.realform import Factors, Sparse, real_matrix
from dss_opf.problem.controls import Units
from dss_opf.problem.integers import IntegerVariable
from dss_opf.problem.limits.base import Currents, Phasors
from dss_opf.problem.limits.table import Limits
from dss_opf.problem.problem import Problem
from dss_opf.solvers.point import Point


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Every limit in the form of `QuadraticRows`, with z = measure V.

    Near its limit a row equals the excess of `Limits`.
    """

    measure: Sparse
    weights: Sparse
    per_source: ndarray
    per_setpoint: Sparse | None
    offset: ndarray

    @classmethod
    def of(cls, limits: Limits, grid: Grid) -> LimitRows:
        """The rows of some limits on a grid."""
        measures = [_measure(each, grid) for each in limits.rows.phasors]
        return cls(sparse.vstack(measures, format="csr").astype(complex), *limits.rows[1:])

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

    def shifted(self, offset: ndarray) -> LimitRows:
        """The rows with another offset. They share all that is derived from the rest."""
        rows = copy(self)
        shared = {name: getattr(self, name) for name in ("measure_real", "measure_h", "weights_t")}
        vars(rows).update(shared, offset=offset)
        return rows

    def excess(self, v_pu: ndarray, source_kva: complex, kva: ndarray) -> ndarray:
        """The value of every row."""
        excess = self.weights @ np.abs(self.measure @ v_pu) ** 2 + self.offset
        excess += self.per_source @ [source_kva.real, source_kva.imag]
        if self.per_setpoint is not None:
            excess += self.per_setpoint @ np.ascontiguousarray(kva, complex).view(float)
        return excess


def _measure(phasors: Phasors, grid: Grid) -> Sparse:
    if isinstance(phasors, Currents):
        through = grid.conductor_amps[phasors.conductor] @ grid.coordinates
        return sparse.diags_array(1 / phasors.amps) @ through
    row, column = np.nonzero(phasors.node != GROUND)
    entries = phasors.weight[row, column], (row, phasors.node[row, column])
    return sparse.csr_array(entries, shape=(len(phasors), grid.expand.shape[0])) @ grid.expand


@dataclass(frozen=True, eq=False)
class Model:
    """A problem on its grid, at one set of positions.

    The grid and the rows do not depend on what the devices draw, so `posing` takes another step
    of the same feeder without building them again.
    """

    problem: Problem
    grid: Grid
    rows: LimitRows
    positions: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, grid: Grid | None = None) -> Model:
        """The model, with every variable where it stands. Its `grid` may be known already."""
        positions = problem.positions(variable.position for variable in problem.integers)
        grid = (grid or Grid.of(problem.network, problem.discrete_elements)).at(positions)
        return cls(problem, grid, LimitRows.of(problem.limits, grid), positions)

    def at(self, positions: Mapping[str, int]) -> Model:
        """The model with the discrete controls at other positions."""
        if positions == self.positions:
            return self
        grid, limits = self.grid.at(positions), self.problem.limits
        rows = self.rows
        if any(isinstance(each, Currents) for each in limits.rows.phasors):
            rows = replace(rows, measure=LimitRows.of(limits, grid).measure)
        return Model(self.problem, grid, rows, dict(positions))

    def posing(self, problem: Problem) -> Model:
        """The model of another problem on the same grid, whose limits have the same places."""
        rows = self.rows
        if problem.limits is not self.problem.limits:
            rows = LimitRows(rows.measure, *problem.limits.rows[1:])
        return replace(self, problem=problem, rows=rows)

    def with_limits(self, limits: Limits) -> Model:
        """The model with other bounds on its limits."""
        return self.posing(replace(self.problem, limits=limits))

    def within(self, unit: ndarray, low_kw: ndarray | float, high_kw: ndarray) -> Model:
        """The model with some units' kW in narrower ranges, or as near to those as they can be."""
        units = self.problem.units
        kw_min, kw_max = units.kw_min.copy(), units.kw_max.copy()
        kw_max[unit] = np.clip(high_kw, kw_min[unit], kw_max[unit])
        kw_min[unit] = np.clip(low_kw, kw_min[unit], kw_max[unit])
        return self.with_units(replace(units, kw_min=kw_min, kw_max=kw_max))

    def held(self, unit: ndarray, kw: ndarray) -> Model:
        """The model with some units' kW fixed."""
        return self.within(unit, kw, kw)

    def priced(self, per_kw: ndarray | float, per_source_kw: float) -> Model:
        """The model with a further cost on each unit's kW, and on the sources'."""
        objective, terms = self.problem.objective, {}
        constant = objective.constant
        for name, price in (("units", per_kw), ("source", per_source_kw)):
            own = getattr(objective, name)
            terms[name] = replace(own, slope=own.slope + np.outer(price, [1.0, 0.0]))
            constant += float((price * own.centre[:, 0]).sum())
        objective = replace(objective, constant=constant, **terms)
        return replace(self, problem=replace(self.problem, objective=objective))

    def over(self, integers: tuple[IntegerVariable, ...]) -> Model:
        """The model with other ranges for its integers."""
        return replace(self, problem=replace(self.problem, integers=integers))

    def pinned(self) -> Model:
        """The model with its integers held where they are."""
        return self.over(())

    def with_units(self, units: Units) -> Model:
        """The model with other ranges for its units."""
        return replace(self, problem=replace(self.problem, units=units))

    def loosened(self, allowance: ndarray | float) -> Model:
        """The model with each row allowed some more excess (or less, if negative)."""
        return replace(self, rows=self.rows.shifted(self.rows.offset - allowance))

    @cached_property
    def scale_kva(self) -> ndarray:
        """The size of each unit's kW and kvar in turn; 0 where there is no choice."""
        units = self.problem.units
        size = np.maximum(np.abs(units.low), np.abs(units.high)).reshape(-1, 2).max(axis=1)
        return np.repeat(size, 2) * (units.high > units.low)

    @cached_property
    def position_ranges(self) -> ndarray:
        """(2, integers): each variable's lowest and highest position."""
        return np.array([(v.low, v.high) for v in self.problem.integers], float).reshape(-1, 2).T

    def stepped(self, kva: ndarray, x: ndarray) -> ndarray:
        """The setpoints after a step, whose first entries are in shares of `scale_kva`."""
        moved = (x[: len(self.scale_kva)] * self.scale_kva).view(complex)
        return self.problem.units.clip(kva + moved)

    def evaluate(self, kva: ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        """Solve the power flow at some setpoints, starting from a point `near` them.

        A `rough` one is only to take a model at, and is soon given up.
        """
        flow_from = partial(solve_flow, self.grid, self.problem.loading(kva), rough=rough)
        if near and near.flow.grid.blocks is self.grid.blocks:
            return self._point(kva, *flow_from(near.flow.v_pu, near.factors))
        if near:
            # A moved tap changes a very large admittance, so the old factors are of no use.
            try:
                return self._point(kva, *flow_from(near.flow.v_pu))
            except NoPowerFlow:
                if rough:
                    raise
        return self._point(kva, *flow_from())

    def reconciled(self, point: Point, witness_v_pu: ndarray) -> Point:
        """The point, on whichever of its power flows is nearest to OpenDSS's node voltages."""
        flow = nearest_flow(point.flow, self.problem.loading(point.kva), witness_v_pu)
        return point if flow is point.flow else self._point(point.kva, flow, point.factors)

    def _point(self, kva: ndarray, flow: Flow, factors: Factors) -> Point:
        losses_kva = self.grid.losses_kva(flow.v_pu)
        source_kva = losses_kva + complex(flow.power_kva.sum())
        objective = self.problem.objective.value(losses_kva.real, source_kva, kva)
        excess = self.rows.excess(flow.v_pu, source_kva, kva)
        return Point(kva, flow, losses_kva.real, source_kva, objective, excess, factors)

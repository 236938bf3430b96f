"""The Lagrangian around one point, with multipliers that make that point stationary."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.parts import Loading
from dss_opf.network.realform import Sparse, hermitian_part
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """L = cost + Σ ν row + Σ [Re(m (u ī - s)) + κ (|u|² - w) + ε (|i|² - |s|²/w)], at ε = 0.

    A positive ε changes m and κ as `device_terms` says, and then adds Σ ε |j|² to the network's
    part, where j = di - (i/u) du is a leg's departure from its present admittance.
    """

    model: Model
    point: Point
    value: float  # at the point
    price: ndarray  # m
    kappa: ndarray
    limit_slope: ndarray  # what the voltage limits across each leg add to κ
    unit_slope: ndarray  # (units, 2): what the units' lines and the rows of sums add
    box_kva: ndarray  # (2, units, 2): their lowest and highest kW and kvar
    form: Sparse  # the network's part is dVᴴ form dV + Re(m du j̄) + Re(leftoverᴴ dV)
    leftover: ndarray

    @classmethod
    def of(
        cls, model: Model, point: Point, multipliers: ndarray, line_duals: ndarray
    ) -> Lagrangian:
        """Any multipliers give a valid bound, and the optimal ones a tight one."""
        grid, rows, flow, limits = model.grid, model.rows, point.flow, model.problem.limits
        multipliers, u, current = np.maximum(multipliers, 0), flow.u_pu, flow.current
        expansion = Expansion(model, point)
        adjoint = expansion.adjoint(multipliers)
        price = -(grid.legs @ adjoint) / u
        kappa = -(price * flow.slope_kva).real / (2 * np.abs(u) ** 2)

        gradient = (expansion.gradient_v + multipliers @ expansion.rows_v).view(complex)
        drawn = grid.gather @ (grid.blocks.T @ (grid.coordinates @ adjoint.conj()))
        leftover = gradient + (drawn + grid.source_y.T @ adjoint.conj()).conj()
        leftover += grid.legs_t @ (price.conj() * current + 2 * kappa * u)

        weights = rows.weights_t @ multipliers
        across = kappa + (price * np.conj(current / u)).real
        form = (
            model.problem.objective.losses * grid.loss_form
            - expansion.source_price(multipliers) * grid.source_y
            + rows.measure_h @ (sparse.diags_array(weights) @ rows.measure)
            + grid.legs_t @ (sparse.diags_array(across) @ grid.legs)
        )
        # A limit across a leg is held by that leg's box, which is tighter than pricing it.
        voltage, limit_slope = limits.voltage, np.zeros(len(u))
        boxed = voltage.leg >= 0
        limit_slope[voltage.leg[boxed]] = (weights[: len(voltage)] / voltage.nominal_pu**2)[boxed]
        priced = multipliers.copy()
        priced[: 2 * len(voltage)] *= np.tile(~boxed, 2)

        line_duals = np.maximum(line_duals, 0)
        index, weight = model.problem.units.lines
        lines = (weight * point.kva.view(float)[index]).sum(axis=0)
        unit_slope = np.bincount(index.ravel(), (weight * line_duals).ravel(), 2 * len(point.kva))
        box_kva, ranges = _narrowed(model, point)
        priced[ranges] = 0.0
        if rows.per_setpoint is not None:
            unit_slope = unit_slope + priced @ rows.per_setpoint
        # The point's own current balance is met only to rounding.
        balance = np.vdot(adjoint, grid.mismatch(flow.v_pu, current)).real
        value = point.objective + priced @ point.excess + line_duals @ lines - abs(balance)
        return cls(
            model,
            point,
            value,
            price,
            kappa,
            limit_slope,
            unit_slope.reshape(-1, 2),
            box_kva,
            hermitian_part(form),
            leftover,
        )

    @cached_property
    def loading(self) -> Loading:
        """What the legs draw at the point."""
        return self.model.problem.loading(self.point.kva)

    def device_terms(self, epsilon: ndarray) -> tuple[ndarray, ndarray]:
        """The m and κ of each leg's own term, -Re(m s) - κ w - ε |s|²/w."""
        admittance = self.point.flow.current / self.point.flow.u_pu
        kappa = self.kappa + self.limit_slope + epsilon * np.abs(admittance) ** 2
        return self.price - 2 * epsilon * admittance, kappa


def _narrowed(model: Model, point: Point) -> tuple[ndarray, ndarray]:
    """The units' box, within each row that bounds one setpoint and holds at the point; those rows.

    As with a leg's voltage, the box is tighter than a price on the row.
    """
    rows, units = model.rows, model.problem.units
    low, high, alone = units.low, units.high, np.zeros(0, int)
    if (matrix := rows.per_setpoint) is not None:
        single = (np.diff(matrix.indptr) == 1) & ~rows.per_source.any(axis=1)
        alone = np.flatnonzero(single & (point.excess <= FEASIBLE))
        column, weight = matrix.indices[matrix.indptr[alone]], matrix.data[matrix.indptr[alone]]
        end = -rows.offset[alone] / weight
        np.minimum.at(high, column[weight > 0], end[weight > 0])
        np.maximum.at(low, column[weight < 0], end[weight < 0])
    return np.sort([low, high], axis=0).reshape(2, -1, 2), alone

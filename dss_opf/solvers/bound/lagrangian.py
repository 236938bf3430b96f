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
from dss_opf.solvers.point import Point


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
    line_duals: ndarray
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
            line_duals,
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

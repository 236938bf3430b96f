"""First and second derivatives of a problem at one point.

A step x holds each unit's change of kW and kvar, over `Model.scale_kva`. It moves the kept
nodes' voltages by dV, in real form, where  jacobian dV + columns x = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import (
    Factors,
    Sparse,
    factorise,
    hermitian_part,
    real_diagonal,
    real_matrix,
)
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Point


@dataclass(frozen=True, eq=False)
class Hessian:
    """The Hessian of the Lagrangian, in blocks over dV and x."""

    vv: Sparse
    vx: Sparse
    xx: Sparse


@dataclass(frozen=True, eq=False)
class Expansion:
    """The derivatives by the continuous setpoints."""

    model: Model
    point: Point

    @cached_property
    def jacobian(self) -> Sparse:
        """Of the current balance, by V."""
        return self.point.flow.jacobian()

    @cached_property
    def factors(self) -> Factors:
        """Of `jacobian`."""
        return factorise(self.jacobian)

    @cached_property
    def leg_power(self) -> Sparse:
        """The change of each leg's power with x."""
        (owner, share), scale = self.model.problem.leg_owners, self.model.scale_kva
        rows = (2 * self.model.problem.set_legs[:, None] + np.arange(2)).ravel()
        columns = 2 * owner[rows // 2] + rows % 2
        values = share[rows // 2] * scale[columns]
        starts = np.searchsorted(rows, np.arange(2 * len(owner) + 1))
        return sparse.csr_array((values, columns, starts), shape=(2 * len(owner), len(scale)))

    @cached_property
    def columns(self) -> Sparse:
        """Of the current balance, by x."""
        u = self.point.flow.u_pu
        currents = real_diagonal(np.zeros_like(u), 1 / u.conj()) @ self.leg_power
        return self.model.grid.legs_real_t @ currents

    @cached_property
    def source_gradients(self) -> ndarray:
        """Of the sources' real and reactive power, by V: two rows, zero away from the sources."""
        grid, v = self.model.grid, self.point.flow.v_pu
        out = grid.source_current - grid.source_y @ v
        back = (grid.source_y.T @ v.conj()).conj()
        return np.array([out - back, 1j * (out + back)]).view(float)

    @cached_property
    def source_slope(self) -> complex:
        """The objective's slope in the sources' real and reactive power."""
        return complex(self.model.problem.objective.source.gradient(self.point.source_kva)[0])

    @cached_property
    def gradient_v(self) -> ndarray:
        """Of the objective, by V."""
        slope, objective = self.source_slope, self.model.problem.objective
        gradient = np.array([slope.real, slope.imag]) @ self.source_gradients
        if objective.losses:
            losses = self.model.grid.loss_gradient(self.point.flow.v_pu)
            gradient += objective.losses * losses.view(float)
        return gradient

    @cached_property
    def gradient_x(self) -> ndarray:
        """Of the objective, by x at fixed V."""
        gradient = self.model.problem.objective.units.gradient(self.point.kva)
        return gradient.view(float) * self.model.scale_kva

    @cached_property
    def rows_v(self) -> Sparse:
        """Of the limits' rows, by V."""
        rows = self.model.rows
        z = (rows.measure @ self.point.flow.v_pu).view(float)
        pattern = np.arange(len(z)), np.arange(0, len(z) + 1, 2)
        squares = sparse.csr_array((2 * z, *pattern), shape=(len(z) // 2, len(z)))
        gradients = rows.weights @ (squares @ rows.measure_real)
        if rows.per_source_kw.any():
            real_power = sparse.csr_array(self.source_gradients[:1])
            gradients = gradients + sparse.csr_array(rows.per_source_kw[:, None]) @ real_power
        return gradients

    @cached_property
    def rows_x(self) -> Sparse:
        """Of the limits' rows, by x at fixed V: setpoints reach them only through V."""
        return sparse.csr_array((len(self.point.excess), len(self.model.scale_kva)))

    @property
    def loss_price(self) -> float:
        """About what one more kW of losses costs."""
        return abs(self.model.problem.objective.losses) + abs(self.source_slope)

    def source_price(self, multipliers: ndarray) -> complex:
        """The Lagrangian's slope in the sources' real and reactive power."""
        return self.source_slope + float(multipliers @ self.model.rows.per_source_kw)

    def adjoint(self, multipliers: ndarray) -> ndarray:
        """λ, for which the Lagrangian with Re(λᴴ current balance) is stationary in V."""
        gradient = self.gradient_v + multipliers @ self.rows_v
        return -self.factors.solve(gradient, trans="T").view(complex)

    def curvature(self, multipliers: ndarray) -> Hessian:
        """The exact Hessian."""
        grid, rows, flow = self.model.grid, self.model.rows, self.point.flow
        u, s, slope = flow.u_pu, flow.power_kva, flow.slope_kva
        # Each leg adds Re(k s) to the Lagrangian, with k = λ/u across it.
        k = (grid.legs @ self.adjoint(multipliers)) / u
        radial = (k * (flow.bend_kva - slope)).real / 2
        legs = real_diagonal(
            radial / np.abs(u) ** 2 + 0j, np.conj((k * (2 * s - slope) + radial) / u**2)
        )
        vv = grid.legs_real_t @ (legs @ grid.legs_real)
        if losses := self.model.problem.objective.losses:
            vv = vv + (2 * losses) * grid.loss_form_real
        if price := self.source_price(multipliers):
            vv = vv - 2 * real_matrix(hermitian_part(price * grid.source_y))
        weights = rows.weights_t @ multipliers
        if weights.any():
            measure = rows.measure_real[np.flatnonzero(np.repeat(weights, 2))]
            bend = sparse.diags_array(np.repeat(2 * weights[weights != 0], 2))
            vv = vv + measure.T @ (bend @ measure)
        cross = real_diagonal(np.zeros_like(u), -np.conj(k / u)) @ self.leg_power
        return self._with_own_terms(vv, grid.legs_real_t @ cross)

    def safe_curvature(self) -> Hessian:
        """A Gauss-Newton stand-in that is never indefinite."""
        vv = (2 * self.loss_price) * self.model.grid.loss_form_real
        return self._with_own_terms(vv, sparse.csr_array((vv.shape[0], self.leg_power.shape[1])))

    def _with_own_terms(self, vv: Sparse, vx: Sparse) -> Hessian:
        objective = self.model.problem.objective
        if objective.source.weight.any():
            gradients = sparse.csr_array(self.source_gradients)
            vv = vv + gradients.T @ sparse.diags_array(2 * objective.source.weight[0]) @ gradients
        own = 2 * objective.units.weight.ravel() * self.model.scale_kva**2
        return Hessian(vv, vx, sparse.diags_array(own))

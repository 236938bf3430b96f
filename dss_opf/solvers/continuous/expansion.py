"""First and second derivatives of a problem at one point.

A step x holds each unit's change of kW and kvar, over `Model.scale_kva`. It moves the kept
nodes' voltages by dV, in real form, where  jacobian dV + columns x = 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.assembly import Entries
from dss_opf.network.realform import Factors, Sparse, factorise
from dss_opf.problem.objectives import Objective
from dss_opf.problem.sums import PosedSums
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Point


@dataclass(frozen=True, eq=False)
class Hessian:
    """The Hessian of the Lagrangian, in blocks over dV and x."""

    nodal: Sparse  # by dV twice, but for the two kinds of square below
    measure_weights: ndarray  # on the square of each entry of `LimitRows.measure_real` dV
    source_weights: ndarray  # on the square of each row of `Expansion.source_gradients` dV
    vx: Entries
    xx: ndarray  # its diagonal, which is all that it has but for the squares below
    squares: PosedSums | None = None  # twice those of these rows, in x and in the sources' power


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

    def _by_setpoints(self, conjugate: ndarray) -> Entries:
        """The nodes' currents by x, if a leg draws `conjugate` times its power's conjugate."""
        (owner, share), scale = self.model.problem.leg_owners, self.model.scale_kva
        leg, node, sign, (_, count) = self.model.grid.nodal.legs
        own = owner[leg] >= 0
        leg, node, sign = leg[own], node[own], sign[own]
        by_kw = (sign.conj() * conjugate[leg] * share[leg])[:, None]
        values = np.hstack([by_kw, -1j * by_kw]).view(float)
        columns = 2 * owner[leg, None] + [0, 0, 1, 1]
        rows = 2 * node[:, None] + [0, 1, 0, 1]
        values *= scale[columns]
        return Entries(rows.ravel(), columns.ravel(), values.ravel(), (2 * count, len(scale)))

    @cached_property
    def column_entries(self) -> Entries:
        """Of the current balance, by x."""
        return self._by_setpoints(1 / self.point.flow.u_pu.conj())

    @cached_property
    def columns(self) -> Sparse:
        """The same, as a matrix."""
        return self.column_entries.sparse()

    @cached_property
    def source_gradients(self) -> ndarray:
        """Of the sources' real and reactive power, by V: two rows, zero away from the sources."""
        grid, v = self.model.grid, self.point.flow.v_pu
        out = grid.source_current - grid.source_y @ v
        back = grid.nodal.source_y_h @ v
        return np.array([out - back, 1j * (out + back)]).view(float)

    @cached_property
    def _tangent(self) -> Objective:
        return self.model.problem.objective.tangent(self.point.source_kva, self.point.kva)

    @cached_property
    def source_slope(self) -> complex:
        """The objective's slope in the sources' real and reactive power."""
        return complex(self._tangent.source.gradient(self.point.source_kva)[0])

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
        gradient = self._tangent.units.gradient(self.point.kva)
        return gradient.view(float) * self.model.scale_kva

    @cached_property
    def measures(self) -> ndarray:
        """The z of the limits' rows."""
        return self.model.rows.measure @ self.point.flow.v_pu

    @cached_property
    def rows_v(self) -> Sparse:
        """Of the limits' rows, by V."""
        rows, z = self.model.rows, self.measures.view(float)
        pattern = np.arange(len(z)), np.arange(0, len(z) + 1, 2)
        squares = sparse.csr_array((2 * z, *pattern), shape=(len(z) // 2, len(z)))
        gradients = rows.weights @ (squares @ rows.measure_real)
        if rows.per_source.any():
            gradients += sparse.csr_array(rows.per_source) @ sparse.csr_array(self.source_gradients)
        return gradients

    def weighted_rows_v(self, multipliers: ndarray) -> ndarray:
        """`multipliers @ rows_v`, without that matrix."""
        rows = self.model.rows
        gradient = rows.measure_h @ (2 * self.measures * (rows.weights_t @ multipliers))
        return gradient.view(float) + multipliers @ rows.per_source @ self.source_gradients

    @cached_property
    def row_entries(self) -> Entries:
        """Of the limits' rows, by x at fixed V."""
        if (per_setpoint := self.model.rows.per_setpoint) is not None:
            direct = Entries.of(per_setpoint)
            return direct._replace(value=direct.value * self.model.scale_kva[direct.column])
        none = np.zeros(0, int)
        shape = len(self.point.excess), len(self.model.scale_kva)
        return Entries(none, none, np.zeros(0), shape)

    @cached_property
    def rows_x(self) -> Sparse:
        """The same, as a matrix."""
        return self.row_entries.sparse()

    @property
    def loss_price(self) -> float:
        """About what one more kW of losses costs."""
        return abs(self.model.problem.objective.losses) + abs(self.source_slope)

    def source_price(self, multipliers: ndarray) -> complex:
        """The Lagrangian's slope in the sources' real and reactive power."""
        return self.source_slope + complex(*multipliers @ self.model.rows.per_source)

    def adjoint(self, multipliers: ndarray) -> ndarray:
        """λ, for which the Lagrangian with Re(λᴴ current balance) is stationary in V."""
        gradient = self.gradient_v + self.weighted_rows_v(multipliers)
        return -self.factors.solve(gradient, trans="T").view(complex)

    def curvature(self, multipliers: ndarray) -> Hessian:
        """The exact Hessian."""
        return self._curvature(multipliers, self.adjoint(multipliers))

    def _curvature(self, multipliers: ndarray, adjoint: ndarray) -> Hessian:
        grid, flow = self.model.grid, self.point.flow
        u, s, slope, nodal = flow.u_pu, flow.power_kva, flow.slope_kva, grid.nodal
        # Each leg adds Re(k s) to the Lagrangian, with k = λ/u across it.
        k = (grid.legs @ adjoint) / u
        radial = (k * (flow.bend_kva - slope)).real / 2
        values = 2 * self.model.problem.objective.losses * grid.loss_form.data
        if price := self.source_price(multipliers):
            values -= 2 * nodal.pattern.hermitian(price * nodal.source_y)
        legs = radial / np.abs(u) ** 2, np.conj((k * (2 * s - slope) + radial) / u**2)
        return self._hessian(nodal.real_form(values, *legs), multipliers, -np.conj(k / u))

    def safe_curvature(self) -> Hessian:
        """A Gauss-Newton stand-in that is never indefinite."""
        grid = self.model.grid
        losses = grid.nodal.pattern.real_form(2 * self.loss_price * grid.loss_form.data, 0.0)
        return self._hessian(losses, 0 * self.point.excess, 0 * self.point.flow.u_pu)

    def _hessian(self, nodal: Sparse, multipliers: ndarray, cross: ndarray) -> Hessian:
        objective = self.model.problem.objective
        if squares := objective.squares:
            by_x = squares.by_setpoints @ sparse.diags_array(self.model.scale_kva)
            squares = replace(squares, by_setpoints=by_x)
        return Hessian(
            nodal,
            np.repeat(2 * (self.model.rows.weights_t @ multipliers), 2),
            2 * objective.source.weight[0],
            self._by_setpoints(cross),
            2 * objective.units.weight.ravel() * self.model.scale_kva**2,
            squares,
        )

"""A small feeder reduced to its legs, whose power flow is solved for many instants at once.

Each leg is a fixed admittance and a further current j, so that all else is linear in j. Arrays
have a row for each instant, and a gradient g of a complex z means a change of Re(conj(g) dz).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import impedance_matrix
from dss_opf.network.realform import factorise
from dss_opf.solvers.model import Model


class Affine(NamedTuple):
    """Some quantities as `at_rest + j @ per_current`."""

    at_rest: ndarray
    per_current: ndarray

    def __call__(self, j: ndarray) -> ndarray:
        return self.at_rest + j @ self.per_current

    def back(self, gradient: ndarray) -> ndarray:
        """The gradient by j, from that by these quantities."""
        return (gradient.conj() @ self.per_current.T).conj()


class LegStates(NamedTuple):
    """The legs at some voltages, with |u| ds/d|u| as `slope_kva`."""

    j: ndarray
    u_pu: ndarray
    power_kva: ndarray
    slope_kva: ndarray


@dataclass(frozen=True, eq=False)
class BatchNetwork:
    """A model's grid, curves and measures, for any nominal powers."""

    model: Model
    admittance: ndarray
    kept_v: Affine
    leg_u: Affine
    measures: Affine  # the z of the model's rows
    loss_slope: Affine  # half the gradient of the losses
    loss_at_rest_kw: float
    rated_pu: ndarray
    edges_pu: ndarray  # (3, legs)
    terms: ndarray  # (P or Q, term, legs × pieces)
    exponents: ndarray  # (P or Q, legs), of the last term

    @classmethod
    def of(cls, model: Model) -> BatchNetwork:
        """Reduce a model. Its curves must have no cut-off."""
        grid, loading = model.grid, model.problem.loading(model.problem.start_kva)
        # Only enough admittance to hold down what nothing else does.
        light = type(loading)(1e-3 * np.abs(loading.nominal_kva), loading.rated_pu, loading.curves)
        matrix, admittance = impedance_matrix(grid, light)
        factors = factorise(matrix)
        injected = np.column_stack([grid.source_current, -grid.legs_t.toarray()])
        v = factors.solve(injected)
        # Refined in the branches' own coordinates, which a switch does not round away.
        for _ in range(2):
            drawn = grid.gather @ (grid.blocks @ (grid.coordinates @ v)) + grid.source_y @ v
            v += factors.solve(
                injected - drawn - grid.legs_t @ (admittance[:, None] * (grid.legs @ v))
            )
        volts = grid.coordinates @ v
        losses = volts.conj().T @ (grid.lossy_blocks @ volts)

        def affine(columns: ndarray) -> Affine:
            return Affine(columns[:, 0].copy(), np.ascontiguousarray(columns[:, 1:].T))

        curves = loading.curves
        return cls(
            model,
            admittance,
            affine(v),
            affine(grid.legs @ v),
            affine(model.rows.measure @ v),
            affine(losses[1:]),
            float(losses[0, 0].real),
            loading.rated_pu,
            np.ascontiguousarray(curves.edges.T),
            np.ascontiguousarray(curves.coefficients.reshape(-1, 2, 4).transpose(1, 2, 0)),
            np.ascontiguousarray(curves.exponents[:, :, 3].T),
        )

    def sweep(self, nominal_kva: ndarray, j: ndarray) -> tuple[LegStates, ndarray]:
        """The legs at the voltages that `j` gives, and the j that they then draw."""
        u = self.leg_u(j)
        v = np.sqrt(u.real**2 + u.imag**2) / self.rated_pu
        entry = 4 * np.arange(v.shape[1]) + (v > self.edges_pu[0])
        entry += v > self.edges_pu[1]
        entry += v > self.edges_pu[2]
        power, slope = np.empty_like(u), np.empty_like(u)
        for part, terms, exponent in zip(("real", "imag"), self.terms, self.exponents, strict=True):
            linear, square = terms[1][entry] * v, terms[2][entry] * v * v
            value, rise = terms[0][entry] + linear + square, linear + 2 * square
            if terms[3].any():
                free = terms[3][entry] * v**exponent
                value, rise = value + free, rise + exponent * free
            setattr(power, part, value * getattr(nominal_kva, part))
            setattr(slope, part, rise * getattr(nominal_kva, part))
        return LegStates(j, u, power, slope), np.conj(power / u) - self.admittance * u

    def flow(
        self, nominal_kva: ndarray, j: ndarray, tolerance_pu: float, most: int
    ) -> tuple[LegStates, ndarray]:
        """Sweep from `j`: the legs, and how far each instant's voltages moved in the last sweep."""
        legs, j = self.sweep(nominal_kva, j)
        for _ in range(most):
            before, (legs, j) = legs.u_pu, self.sweep(nominal_kva, j)
            moved_pu = np.abs((legs.u_pu - before).view(float)).max(axis=1)
            if not (moved_pu > tolerance_pu).any():
                break
        return legs, moved_pu

    def losses_kw(self, j: ndarray) -> ndarray:
        """What all the branches take."""
        both = self.loss_slope(j) + self.loss_slope.at_rest
        return self.loss_at_rest_kw + (both.conj() * j).real.sum(axis=1)

    def adjoint(
        self, legs: LegStates, by_j: ndarray, by_u: ndarray, start: ndarray, sweeps: int
    ) -> tuple[ndarray, ndarray]:
        """A function's whole gradient by the currents drawn, and its change in the last sweep.

        `by_j` and `by_u` are the partial gradients.
        """
        u, slope = legs.u_pu, legs.slope_kva
        direct = slope / (2 * (u.real**2 + u.imag**2)) - self.admittance.conj()
        mirrored = np.conj((slope / 2 - legs.power_kva) / (u * u))
        whole = start
        for _ in range(sweeps):
            start = whole
            whole = by_j + self.leg_u.back(by_u + direct * start + mirrored * start.conj())
        return whole, np.abs((whole - start).view(float)).max(axis=1)

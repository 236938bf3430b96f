"""The Lagrangian of `solvers.bound` for each instant of a batch, in the legs' currents.

    L = cost + Σ ν row + Σ [Re(m (u ī - s)) + κ (|u|² - w) + ε (|i|² - |s|²/w)]

It is its value at the point, a Hermitian form Q in the change of j, a leftover slope, and a term
of each device's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.network.parts import spans
from dss_opf.solvers.bound.devices import least_in_disc, least_of_powers
from dss_opf.solvers.continuous.batch.solver import Batch, BatchSolver


@dataclass(frozen=True, eq=False)
class Lagrangians:
    """The multipliers that make each point stationary, at ε = 0."""

    solver: BatchSolver
    batch: Batch
    value: ndarray
    price: ndarray  # m
    kappa: ndarray
    admittance: ndarray  # i/u
    measure_weights: ndarray  # of each |z|²
    leftover: ndarray  # the gradient by j

    @classmethod
    def of(cls, solver: BatchSolver, batch: Batch) -> Lagrangians:
        """Any multipliers and adjoint give a valid bound; the optimal ones a tight one."""
        network, legs, instants, rows = (
            solver.network,
            batch.legs,
            batch.instants,
            solver.model.rows,
        )
        u, multipliers = legs.u_pu, np.maximum(batch.multipliers, 0) * ~rows.per_source.any(axis=1)
        current, price = legs.j + network.admittance * u, -batch.adjoint / u
        kappa = ((instants.source_price - price) * legs.slope_kva).real / (2 * np.abs(u) ** 2)
        weights = (rows.weights_t @ multipliers.T).T
        cost, excess, z = solver.evaluate(instants, batch.kva, legs)
        by_u = 2 * kappa * u + price.conj() * current + network.admittance.conj() * price * u
        leftover = 2 * instants.loss_price * network.loss_slope(legs.j) + price * u
        leftover += network.leg_u.back(by_u) + network.measures.back(2 * weights * z)
        balance = (price * (u * current.conj() - legs.power_kva)).real.sum(axis=1)
        value = cost + (multipliers * excess).sum(axis=1) + balance
        return cls(solver, batch, value, price, kappa, current / u, weights, leftover)

    def take(self, rows: ndarray) -> Lagrangians:
        """Some of the instants."""
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, ndarray)}
        return replace(self, batch=self.batch.take(rows), **arrays)

    def falls(self, epsilon: ndarray, box_pu: ndarray) -> ndarray:
        """How far each leg's own term can fall, with |u| in its box. A unit's legs share theirs."""
        batch, owns = self.batch, (self.solver.shares != 0) * 1.0
        # The term is Re(price s) - kappa w - epsilon |s|²/w.
        price = batch.instants.source_price - self.price + 2 * epsilon * self.admittance
        kappa = self.kappa + epsilon * np.abs(self.admittance) ** 2
        s, w = batch.legs.power_kva, np.abs(batch.legs.u_pu) ** 2
        here = (price * s).real - kappa * w - epsilon * np.abs(s) ** 2 / w
        terms = price, kappa, epsilon, box_pu
        units = here @ owns.T - self._least_set(*terms)
        shared = units @ (owns / owns.sum(axis=1, keepdims=True))
        return np.where(owns.any(axis=0), shared, here - self._least_fixed(*terms))

    def _least_fixed(
        self, price: ndarray, kappa: ndarray, epsilon: ndarray, box_pu: ndarray
    ) -> ndarray:
        """The least term of each leg that follows its own curve."""
        network, fixed = self.solver.network, self.solver.model.problem.leg_owners[0] < 0
        edges = np.pad(network.edges_pu.T, ((0, 0), (1, 1)), constant_values=(0, np.inf))
        low, high = (box_pu / network.rated_pu)[..., None]
        low, high = np.maximum(edges[:, :-1], low), np.minimum(edges[:, 1:], high)
        at, leg, piece = np.nonzero((low <= high) & fixed[:, None])
        low, high, rated = low[at, leg, piece], high[at, leg, piece], network.rated_pu[leg]
        now = np.clip(np.abs(self.batch.legs.u_pu[at, leg]) / rated, low, high)

        # On each piece of a curve, the term is a sum of the powers of v from -2 to 2.
        nominal, price = self.batch.instants.nominal_kva[at, leg], price[at, leg]
        parts = np.array([nominal.real, nominal.imag])[:, None]
        p, q = network.terms[:, :3, 4 * leg + piece] * parts
        powers, damping = np.zeros((5, len(leg))), epsilon[at, leg] / rated**2
        powers[2:] = price.real * p - price.imag * q
        powers[4] -= kappa[at, leg] * rated**2
        for power in range(3):
            powers[power : power + 3] -= damping * (p[power] * p + q[power] * q)
        lowest = least_of_powers(powers.T, np.arange(-2.0, 3.0), np.array([low, now, high]))
        least = np.full(kappa.shape, np.inf)
        np.minimum.at(least, (at, leg), lowest)
        return least

    def _least_set(
        self, price: ndarray, kappa: ndarray, epsilon: ndarray, box_pu: ndarray
    ) -> ndarray:
        """The least of each unit's legs' terms and the change of its own cost, over its range."""
        problem, shares, instants = (
            self.solver.model.problem,
            self.solver.shares,
            self.batch.instants,
        )
        owner, box = problem.leg_owners[0], instants.box
        legs = problem.set_legs[np.argsort(owner[problem.set_legs], kind="stable")]
        place = np.zeros(len(owner), int)
        place[legs] = spans(np.bincount(owner[legs]))[1]
        own = instants.slope - 2 * instants.weight * instants.centre
        slope = (own + (price.conj() @ shares.T).view(float)).reshape(*box.kva.shape, 2)
        low, high = np.stack(box[:2], axis=-1), np.stack(box[2:4], axis=-1)
        now, own, weight = (
            part.reshape(slope.shape) for part in (self.batch.kva.view(float), own, instants.weight)
        )
        # The term is concave in each leg's w, so its least is at a corner of the boxes.
        corners = 2 ** (shares != 0).sum(axis=1)
        unit, corner = spans(corners)
        upper = corner[:, None] >> place & 1
        square = shares.real[unit] ** 2
        bend, level = np.zeros((2, len(kappa), len(unit)))
        for w, side in zip(box_pu**2, (1 - upper, upper), strict=True):
            bend += (epsilon / w) @ (square * side).T
            level += (kappa * w) @ ((square > 0) * side).T
        parts = slope[:, unit], weight[:, unit] - bend[:, :, None], low[:, unit], high[:, unit]
        slopes, bends, lows, highs, near = (part.reshape(-1, 2) for part in (*parts, now[:, unit]))
        lowest = least_in_disc(slopes, bends, lows, highs, box.kva[:, unit].ravel(), near)
        starts = np.cumsum(corners) - corners
        least = np.minimum.reduceat(lowest.reshape(level.shape) - level, starts, axis=1)
        return least - ((own + weight * now) * now).sum(axis=2)

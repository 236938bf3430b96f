"""Lower bounds for the instants of a batch. The argument is that of `solvers.bound`.

For most instants, one small Cholesky factorisation shows that Q exceeds a share of a matrix common
to them all, so that what takes a solve for each leg is done only once. The others get an ε of
their own, and what still falls short is left to `prove`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import blas, lapack

from dss_opf.solvers.bound.proof import MARGIN
from dss_opf.solvers.continuous.batch.lagrangian import Lagrangians
from dss_opf.solvers.continuous.batch.solver import Batch, BatchSolver

# The share of the common matrix that Q is shown to exceed. More gives smaller boxes, but fewer
# instants pass; a half widens the boxes by only √2.
SHARE = 0.5
# About what an ε adds to the gap before the boxes are tightened, as a share of the objective. The
# one that is common to all instants takes a tenth of the default --gap, so it needs no tightening.
COMMON_BUDGET = 1e-4
# Those from which each instant chooses. They are few, as each try is a factorisation, and go far
# past any useful gap, as tightening wins most of it back.
LEVELS = np.array([1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.6, 2.0, 10.0, 100.0])
# What a measured ε may really add: from COMMON_BUDGET to about twice the objective.
BUDGETS = 1e-4 * 3.0 ** np.arange(10)
# Taken off a matrix's diagonal, as a share of it, so that no proof rests on rounding. Cholesky's
# own error, about the order times 1e-16, is some hundred times less at the most legs of a batch.
ROUNDING = 1e-11
# Few, since an instant that is still open goes to `prove`, which tries harder.
MAX_ROUNDS, MAX_SHRINKS = 3, 8
# All the corners of a unit's boxes are held at once, for every instant. Three phases make eight.
MAX_LEGS_IN_UNIT = 3


@dataclass(eq=False)
class _Proofs:
    """Each instant's best bound so far, and boxes that hold every point as cheap as its own."""

    lagrangians: Lagrangians
    enough: ndarray
    bound: ndarray
    box_pu: ndarray

    @property
    def open(self) -> ndarray:
        return (self.bound < self.enough) & (self.box_pu[0] <= self.box_pu[1]).all(axis=1)

    def shrink(self, rows: ndarray, epsilon: ndarray, spread: ndarray, charge: ndarray) -> None:
        """Use an ε that makes Q convex at some instants.

        `spread` is the most |du|² at Q = 1, and `charge` the most that the leftover can gain.
        """
        own, going = np.full(len(rows), -np.inf), np.arange(len(rows))
        for _ in range(MAX_SHRINKS):
            if not len(going):
                return
            at, before = rows[going], own[going]
            some = self.lagrangians.take(at)
            falls = some.falls(epsilon[going], self.box_pu[:, at]).sum(axis=1)
            own[going] = np.fmax(before, some.value - charge[going] - falls)
            self.bound[at] = np.maximum(self.bound[at], own[going])
            # A point as cheap as ours has a quadratic part no larger than the gap.
            gap, here_pu = some.batch.objective - own[going], np.abs(some.batch.legs.u_pu)
            reach = np.sqrt(np.maximum(gap, 0)) + np.sqrt(charge[going])
            radius_pu = np.sqrt(spread[going]) * reach[:, None] + 1e-9
            self.box_pu[0, at] = np.fmax(self.box_pu[0, at], here_pu - radius_pu)
            self.box_pu[1, at] = np.fmin(self.box_pu[1, at], here_pu + radius_pu)
            going = going[self.open[at] & (gap < 0.8 * (some.batch.objective - before))]


def prove_batch(solver: BatchSolver, batch: Batch, goal: float) -> ndarray:
    """Each solved instant's bound, or NaN. Work stops once their sum is within the share `goal`."""
    problem, bounds = solver.model.problem, np.full(len(batch.solved), np.nan)
    if not len(problem.units):
        return np.where(batch.solved, batch.objective, np.nan)  # There is nothing to choose.
    many_legs = (np.bincount(problem.leg_owners[0] + 1)[1:] > MAX_LEGS_IN_UNIT).any()
    # A CVR exponent is no whole power of the voltage.
    if many_legs or solver.network.terms[:, 3].any() or not batch.solved.any():
        return bounds
    solved = np.flatnonzero(batch.solved)
    batch, limits = batch.take(solved), problem.limits
    objective, price = batch.objective, batch.instants.loss_price
    losses_kw = np.maximum(solver.network.losses_kw(batch.legs.j), 1e-5 * limits.size_kva)
    scale = np.maximum(np.abs(objective), price[:, 0] * losses_kw)
    voltage = limits.voltage.take(limits.leg_row)
    box_pu = np.array([voltage.low_pu, voltage.high_pu])[:, None] * voltage.nominal_pu
    proofs = _Proofs(
        Lagrangians.of(solver, batch),
        objective - 0.8 * goal * np.abs(objective),
        np.full(len(solved), -np.inf),
        np.repeat(box_pu, len(solved), axis=1),
    )
    share, shape = _shares(solver, batch)
    _try_together(proofs, COMMON_BUDGET * np.median(scale / price[:, 0]) * shape)
    for number in range(MAX_ROUNDS):
        # It is the sum of the bounds that counts, so tight ones make up for a few loose ones.
        if proofs.open.any() and proofs.bound.sum() < proofs.enough.sum():
            _try_apart(proofs, scale, share, shape, measured=number > 0)
    found = np.minimum(proofs.bound, objective) - MARGIN * scale
    bounds[solved] = np.where(np.isfinite(found), found, np.nan)
    return bounds


def near_enough(bounds: ndarray, objective: ndarray, allowed_gap: ndarray) -> ndarray:
    """The bounds, with NaN for the loosest until the rest together keep the gap allowed to them."""
    spare = np.nan_to_num(bounds - objective + allowed_gap, nan=-np.inf)
    order, kept = np.argsort(-spare, kind="stable"), np.zeros(len(spare), bool)
    kept[order] = np.cumsum(spare[order]) >= 0
    return np.where(kept, bounds, np.nan)


def _shares(solver: BatchSolver, batch: Batch) -> tuple[ndarray, ndarray]:
    """Each leg's share of the feeder, and an ε that costs about that. Any would be valid."""
    box, legs = batch.instants.box, solver.model.problem.set_legs
    reach_kva = np.abs(np.array(box[:4])).max(axis=(0, 1)) @ np.abs(solver.shares)
    size_kva, swing = np.abs(batch.legs.power_kva).max(axis=0), np.full(len(reach_kva), 0.2)
    size_kva[legs], swing[legs] = reach_kva[legs], 1.0
    size_kva = np.maximum(size_kva, 1e-2 * size_kva.mean() + 1e-6)
    share = size_kva / size_kva.sum()
    return share, share * (np.abs(batch.legs.u_pu[0]) / (swing * size_kva)) ** 2


def _weighted(rows: ndarray, weights: ndarray) -> ndarray:
    """The form Σ weight |row @ dj|²."""
    rows, weights = rows[weights != 0], weights[weights != 0]
    return rows.conj().T @ (weights[:, None] * rows)


def _cross(z: ndarray, price: ndarray) -> ndarray:
    """The form Σ Re(price du conj(dj)), where du = z @ dj."""
    half = price[:, None] / 2 * z
    return half + half.conj().T


def _factor(form: ndarray) -> ndarray | None:
    """L with L Lᴴ below the form, if it is positive definite. It reads the lower triangle."""
    form = np.array(form, order="F")
    np.einsum("ii->i", form)[:] *= 1 - ROUNDING
    factor, failed = lapack.zpotrf(form, lower=1, clean=0, overwrite_a=1)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


def _inverse_forms(factor: ndarray, z: ndarray, leftover: ndarray) -> tuple[ndarray, ndarray]:
    """`spread` and `charge`, for the form with this factor."""
    solved = blas.ztrsm(1.0, factor, np.vstack([z.conj(), leftover]).T, lower=1)
    forms = 1.01 * (solved.real**2 + solved.imag**2).sum(axis=0)
    return forms[: len(z)], forms[len(z) :] / 4


def _try_together(proofs: _Proofs, epsilon: ndarray) -> None:
    """One ε for all instants. It, and every form here, is over the instant's price of losses."""
    own = proofs.lagrangians
    network, price = own.solver.network, own.batch.instants.loss_price
    z, prices = network.leg_u.per_current.T, own.price / price
    # With di = dj + y₀ du:  ε |di - y du|² ≥ ε |dj|²/2 - ε |y - y₀|² |du|².
    on_u = own.kappa / price + (prices * network.admittance.conj()).real
    on_u -= epsilon * np.abs(own.admittance - network.admittance) ** 2
    usual = np.median(prices.real, axis=0) + 1j * np.median(prices.imag, axis=0)
    common = network.loss_slope.per_current.T + np.diag(epsilon / 2) + _cross(z, usual)
    common += _weighted(z, on_u.min(axis=0))
    common += _weighted(network.measures.per_current.T, (own.measure_weights / price).min(axis=0))
    if (factor := _factor(common)) is None:
        return
    rest = (1 - SHARE) * common
    rows = np.flatnonzero([_factor(rest + _cross(z, m)) is not None for m in prices - usual])
    spread, charge = _inverse_forms(factor, z, own.leftover[rows])
    price = price[rows]
    proofs.shrink(rows, price * epsilon, spread / (SHARE * price), charge / (SHARE * price[:, 0]))


def _try_apart(
    proofs: _Proofs, scale: ndarray, share: ndarray, shape: ndarray, measured: bool
) -> None:
    """For each open instant, the cheapest of some ε that makes its own Q convex."""
    rows = np.flatnonzero(proofs.open)
    own, choices = (
        proofs.lagrangians.take(rows),
        np.outer(LEVELS, shape)[:, None] * scale[rows, None],
    )
    if measured:
        choices = _measured(own, choices, proofs.box_pu[:, rows], share * scale[rows, None])
    network, found = own.solver.network, []
    z, last = network.leg_u.per_current.T, len(choices) // 2
    for at, row in enumerate(rows):
        form = own.batch.instants.loss_price[at] * network.loss_slope.per_current.T
        form += _cross(z, own.price[at]) + _weighted(
            network.measures.per_current.T, own.measure_weights[at]
        )
        form += _weighted(z, own.kappa[at] + (own.price[at] * network.admittance.conj()).real)
        departure = np.eye(len(z)) - (own.admittance[at] - network.admittance)[:, None] * z
        failed, enough, factor = -1, len(choices), None
        while enough - failed > 1:
            # Neighbouring instants mostly need the same level.
            near = [level for level in (last, last - 1, last + 1) if failed < level < enough]
            middle = near[0] if near else (failed + enough) // 2
            rooted = np.sqrt(choices[middle, at])[:, None] * departure
            tried = _factor(blas.zherk(1.0, rooted, 1.0, form, trans=2, lower=1))
            if tried is None:
                failed = middle
            else:
                enough, factor = middle, tried
        last = enough
        if factor is not None:
            spread, charge = _inverse_forms(factor, z, own.leftover[at])
            found.append((row, choices[enough, at], spread, charge[0]))
    if found:
        proofs.shrink(*map(np.array, zip(*found, strict=True)))


def _measured(own: Lagrangians, choices: ndarray, box_pu: ndarray, allowance: ndarray) -> ndarray:
    """For each budget, the largest of some ε that each leg's allowance really buys."""
    every = np.tile(np.arange(choices.shape[1]), len(choices))
    costs = own.take(every).falls(np.vstack(list(choices)), box_pu[:, every]).reshape(choices.shape)
    costs = np.maximum.accumulate(costs - costs[0])
    levels = [np.maximum((costs <= budget * allowance).sum(axis=0) - 1, 0) for budget in BUDGETS]
    return np.take_along_axis(choices, np.array(levels), axis=0)

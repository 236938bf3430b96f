"""The best step on many small quadratic models at once, by a semismooth Newton method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.problem.controls import Units
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.programs import DenseProgram
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.continuous.step import best_step
from dss_opf.solvers.point import FEASIBLE

# Newton's method ends at once on the right active set, and each iteration adds at most one row to
# it. An instant that needs more than this is likely cycling, and goes to `careful_step`.
MAX_ITERATIONS = 12
# Every instant's KKT system is padded to the largest active set, so one must not swell them all.
MAX_HELD_ROWS = 12


class Box(NamedTuple):
    """Each unit's range at each instant: a box, cut by a circle."""

    kw_min: ndarray
    kvar_min: ndarray
    kw_max: ndarray
    kvar_max: ndarray
    kva: ndarray

    def project(self, wanted: ndarray) -> tuple[ndarray, ndarray]:
        """The nearest setpoints, and their derivatives: kW by kW, the mixed one, kvar by kvar."""
        kw = np.minimum(np.maximum(wanted.real, self.kw_min), self.kw_max)
        kvar = np.minimum(np.maximum(wanted.imag, self.kvar_min), self.kvar_max)
        free_kw = (kw == wanted.real) & (self.kw_min < self.kw_max)
        free_kvar = (kvar == wanted.imag) & (self.kvar_min < self.kvar_max)
        nearest, slopes = kw + 1j * kvar, np.array([free_kw, 0 * kw, free_kvar])
        outside = np.nonzero(kw * kw + kvar * kvar > self.kva**2)
        if len(outside[0]):
            own, far = Box(*(side[outside] for side in self)), wanted[outside]
            shrink = own.kva / np.abs(far)
            arc = far * shrink
            kw = np.clip(arc.real, own.kw_min, own.kw_max)
            kvar = np.clip(arc.imag, own.kvar_min, own.kvar_max)
            cut_kw, cut_kvar = kw != arc.real, kvar != arc.imag
            # Where the box cuts the arc, the nearest point is their corner.
            across = np.sqrt(np.maximum(own.kva**2 - np.where(cut_kw, kw, kvar) ** 2, 0))
            kvar = np.where(cut_kw, np.copysign(across, far.imag), kvar)
            kw = np.where(cut_kvar & ~cut_kw, np.copysign(across, far.real), kw)
            nearest[outside] = kw + 1j * np.clip(kvar, own.kvar_min, own.kvar_max)
            along = 1j * far / np.abs(far)
            products = np.array([along.real**2, along.real * along.imag, along.imag**2])
            slopes[:, outside[0], outside[1]] = products * shrink * ~(cut_kw | cut_kvar)
        return nearest, slopes


class Quadratics(NamedTuple):
    """Each instant's model, over a change x of the kW and kvar in turn."""

    gradient: ndarray  # of the Lagrangian, at `multipliers`
    multipliers: ndarray
    shared_hessian: ndarray  # the Hessian is `price` times this, with `diagonal` added
    price: ndarray
    diagonal: ndarray
    excess: ndarray  # each row's changes by Re(row_slopes × row_steps @ x)
    row_slopes: ndarray
    row_steps: ndarray
    worth: ndarray  # the objective's own size

    def bend(self, at: ndarray, x: ndarray) -> ndarray:
        """The Hessians of some instants, times their x."""
        return self.price[at] * (x @ self.shared_hessian) + self.diagonal[at] * x


def newton_step(box: Box, kva: ndarray, model: Quadratics) -> tuple[ndarray, ndarray, ndarray]:
    """The best setpoints and their multipliers, and the instants at which they were found.

    The best setpoints are their own projection after a step down the gradient.
    """
    count, size = model.gradient.shape
    settled, nu, x = np.zeros(count, bool), model.multipliers.copy(), np.zeros((count, size))
    if not size:
        return kva, nu, model.excess.max(axis=1) < 1e-3
    stride = 1 / (model.price * model.shared_hessian.diagonal() + model.diagonal)[:, ::2]
    pull, after, todo = model.gradient.copy(), model.excess.copy(), np.arange(count)
    scale = np.maximum(np.maximum(box.kw_max, -box.kw_min), box.kvar_max).max(axis=1) + 1e-9
    for _ in range(MAX_ITERATIONS):
        here, each = kva[todo] + x[todo].view(complex), np.arange(len(todo))
        own = Box(*(side[todo] for side in box))
        target, slopes = own.project(here - stride[todo] * pull[todo].view(complex))
        held = nu[todo] > 0
        worst = np.where(held, -np.inf, after[todo]).argmax(axis=1)
        broken = (after[todo, worst] > FEASIBLE / 10) & ~held[each, worst]
        rest = (np.abs(target - here).max(axis=1) < 1e-8 * scale[todo]) & ~broken
        rest &= (np.abs(after[todo]) * held).max(axis=1) < FEASIBLE / 1e4
        settled[todo[rest]] = True
        held[each, worst] |= broken
        going = ~rest & (held.sum(axis=1) <= MAX_HELD_ROWS) & np.isfinite(target).all(axis=1)
        todo, held, miss = todo[going], held[going], (target - here)[going].view(float)
        if not len(todo):
            break

        # The active rows come first, and rows of zeros make up the number.
        order = np.argsort(~held, axis=1, kind="stable")[:, : held.sum(axis=1).max()]
        at, real = (todo[:, None], order), np.take_along_axis(held, order, axis=1)
        rows = ((model.row_slopes[at] * real)[:, :, None] * model.row_steps[order]).real
        dx, d_nu = _solve(model, todo, rows, slopes[:, going], stride[todo], miss, after[at] * real)
        # Stop where a multiplier reaches zero, and let none leap.
        most = nu[at].sum(axis=1, keepdims=True) + 0.3 * model.worth[todo]
        room = np.where((d_nu < 0) & (nu[at] > 0), nu[at] * (1 + 1e-9), most)
        length = (room / (np.abs(d_nu) + 1e-300)).min(axis=1, initial=1.0, keepdims=True)
        dx, d_nu = length * dx, np.maximum(length * d_nu, -nu[at]) * real
        x[todo] += dx
        nu[at] += d_nu
        pull[todo] += model.bend(todo, dx) + (d_nu[:, None] @ rows)[:, 0]
        after[todo] += (model.row_slopes[todo] * (dx @ model.row_steps.T)).real
    return box.project(kva + x.view(complex))[0], nu, settled


def _solve(
    model: Quadratics,
    at: ndarray,
    rows: ndarray,
    slopes: ndarray,
    stride: ndarray,
    miss: ndarray,
    excess: ndarray,
) -> tuple[ndarray, ndarray]:
    """The KKT system on the active set, with P from `slopes`.

    (I - P) dx + P stride (H dx + Rᵀ dν) = miss and R dx = -excess.
    """
    count, held, _ = rows.shape
    stride = np.repeat(stride, 2, axis=1)
    own = np.stack([slopes[0], slopes[2]], axis=-1).reshape(count, -1)
    # A setpoint that is pinned at every instant just takes its miss, and is left out.
    free = np.flatnonzero(own.any(axis=0))
    dx, size, other = miss.copy(), len(free), free ^ 1
    dx[:, free] = 0
    own, mixed, bent = own[:, free], slopes[1][:, free // 2], model.bend(at, dx)
    pushed, crossed, price = own * stride[:, free], mixed * stride[:, free], model.price[at]

    matrix = np.empty((count, size + held, size + held))
    corner, hessian = matrix[:, :size, :size], model.shared_hessian
    np.multiply((price * pushed)[:, :, None], hessian[np.ix_(free, free)], out=corner)
    np.einsum("tii->ti", corner)[:] += 1 - own + pushed * model.diagonal[at][:, free]
    # On a circle, kW and kvar move together.
    instant, place = np.nonzero(mixed)
    partner, cross = np.searchsorted(free, other[place]), crossed[instant, place]
    corner[instant, place] += (price[instant, 0] * cross)[:, None] * hessian[other][:, free][place]
    corner[instant, place, partner] += (
        cross * model.diagonal[at[instant], other[place]] - mixed[instant, place]
    )
    pulls = pushed[:, None] * rows[:, :, free] + crossed[:, None] * rows[:, :, other]
    matrix[:, :size, size:], matrix[:, size:, :size] = pulls.transpose(0, 2, 1), rows[:, :, free]
    # A row that no free setpoint reaches gets a multiplier large enough to free some.
    reach = (rows**2 * stride[:, None]).sum(axis=2)
    matrix[:, size:, size:] = -np.where(reach > 0, 1e-9 * reach, 1.0)[:, None] * np.eye(held)
    right = np.hstack(
        [
            miss[:, free] - pushed * bent[:, free] - crossed * bent[:, other],
            -excess - (rows @ dx[:, :, None])[:, :, 0],
        ]
    )
    solved = np.linalg.solve(matrix, right[:, :, None])[:, :, 0]
    dx[:, free] = solved[:, :size]
    return dx, solved[:, size:]


class _OneProgram(DenseProgram):
    """One instant's model, in the form that the interior-point method takes."""

    def __init__(self, model: Quadratics, at: int, scale_kva: ndarray) -> None:
        self.every = (model.row_slopes[at, :, None] * model.row_steps).real * scale_kva
        self.gradient = model.gradient[at] * scale_kva - model.multipliers[at] @ self.every
        hessian = model.price[at] * model.shared_hessian + np.diag(model.diagonal[at])
        self.hessian = hessian * np.outer(scale_kva, scale_kva)
        self.chosen = self.every[:0]


def careful_step(
    units: Units, kva: ndarray, model: Quadratics, at: int
) -> tuple[ndarray, ndarray] | None:
    """One instant's step, where Newton's method cycles; None if the model's limits cannot hold."""
    size = np.maximum(np.abs(units.low), np.abs(units.high)).reshape(-1, 2).max(axis=1)
    scale_kva, worth = np.repeat(size, 2) * (units.high > units.low), float(model.worth[at, 0])
    if not scale_kva.any():
        return None
    program, region = _OneProgram(model, at, scale_kva), Region.around(units, kva, scale_kva)
    step = best_step(program, model.excess[at], region, local.WEIGHTS[0] * worth, 1e-10 * worth)
    if step.excess.max() > FEASIBLE:
        return None
    multipliers = step.multipliers * (step.excess > -1e-6)
    return units.clip(kva + (step.x * scale_kva).view(complex)), multipliers

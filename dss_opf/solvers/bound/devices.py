"""How far each device's own term of the Lagrangian can fall below its value at the point.

Nothing here samples: every figure is a bound that holds over the whole box. Any ε or τ may have a
row for each of several choices, and so then has the answer.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.network.parts import spans
from dss_opf.solvers.bound.lagrangian import Lagrangian


def _at_point(lagrangian: Lagrangian, epsilon: ndarray) -> ndarray:
    price, kappa = lagrangian.device_terms(epsilon)
    s, w = lagrangian.point.flow.power_kva, np.abs(lagrangian.point.flow.u_pu) ** 2
    return -(price * s).real - kappa * w - epsilon * np.abs(s) ** 2 / w


def fixed_leg_falls(
    lagrangian: Lagrangian, epsilon: ndarray, box_pu: ndarray, tau: ndarray | None = None
) -> ndarray:
    """For each leg that follows its own curve, with |u| in its box; 0 for the others.

    `tau` adds τ (|u| - its value at the point)² to the term.
    """
    flow, loading = lagrangian.point.flow, lagrangian.loading
    fixed = lagrangian.model.problem.leg_owners[0] < 0
    epsilon, tau = np.broadcast_arrays(epsilon, 0.0 if tau is None else tau)

    # Cut each box at the curve's edges and at the point. Both sides of a jump are then covered.
    edges = np.column_stack([0 * fixed, loading.curves.edges, np.full(len(fixed), np.inf)])
    low = np.maximum(edges[:, :-1], (box_pu[0] / loading.rated_pu)[:, None])
    high = np.minimum(edges[:, 1:], (box_pu[1] / loading.rated_pu)[:, None])
    leg, piece = np.nonzero((low <= high) & fixed[:, None])
    low, high, rated = low[leg, piece], high[leg, piece], loading.rated_pu[leg]
    knots = np.array([low, np.clip(np.abs(flow.u_pu[leg]) / rated, low, high), high])

    # On each piece the term is a sum of powers of v.
    price, kappa = lagrangian.device_terms(epsilon)
    nominal = loading.nominal_kva.view(float).reshape(-1, 2)[leg]
    power = loading.curves.coefficients[leg, piece] * nominal[:, :, None]
    used = power.any(axis=(0, 1))
    power, exponents = power[:, :, used], loading.curves.exponents[leg][:, :, used]
    linear = power * np.stack([-price.real, price.imag], axis=-1)[..., leg, :, None]
    square = (power[..., None] * power[:, :, None]).reshape(len(leg), 2 * used.sum() ** 2)
    doubled = exponents[..., None] + exponents[:, :, None] - 2
    own_tau, here = tau[..., leg], np.abs(flow.u_pu[leg])
    own = own_tau * here**2, -2 * own_tau * here * rated, (own_tau - kappa[..., leg]) * rated**2
    coefficients = [
        linear.reshape(*own_tau.shape, 2 * used.sum()),
        square * (-epsilon[..., leg] / rated**2)[..., None],
        np.stack(own, axis=-1),
    ]
    powers = [
        exponents.reshape(len(leg), 2 * used.sum()),
        doubled.reshape(square.shape),
        np.broadcast_to([0.0, 1.0, 2.0], (len(leg), 3)),
    ]
    least = least_of_powers(np.concatenate(coefficients, axis=-1), np.hstack(powers), knots)
    falls = np.where(fixed, -np.inf, 0 * epsilon)
    np.maximum.at(falls.T, leg, (_at_point(lagrangian, epsilon)[..., leg] - least).T)
    return falls


def least_of_powers(coefficients: ndarray, exponents: ndarray, knots: ndarray) -> ndarray:
    """A lower bound on Σ coefficient v^exponent, for v from the first positive knot to the last.

    Each term's second derivative is monotone, so its ends bound it. Between two knots the sum
    then lies above its chord less the parabola of that largest second derivative.
    """
    basis = knots[:, :, None] ** exponents
    bends = basis * (exponents * (exponents - 1)) / knots[:, :, None] ** 2

    def total(factors: ndarray, at_knots: ndarray) -> ndarray:
        return np.einsum("...lt,klt->k...l", factors, at_knots)

    values, width = total(coefficients, basis), np.diff(knots, axis=0)[:, :, None] ** 2 / 2
    sag = total(np.maximum(coefficients, 0), width * np.maximum(bends[:-1], bends[1:]))
    sag += total(np.minimum(coefficients, 0), width * np.minimum(bends[:-1], bends[1:]))
    rise = np.abs(values[1:] - values[:-1])
    dip = np.maximum(sag - rise, 0) ** 2 / (4 * np.maximum(sag, 1e-300))
    return (np.minimum(values[:-1], values[1:]) - dip).min(axis=0)


def unit_falls(lagrangian: Lagrangian, epsilon: ndarray, box_pu: ndarray) -> ndarray:
    """For each unit, over all its setpoints and all its legs' boxes."""
    problem, kva = lagrangian.model.problem, lagrangian.point.kva
    units, terms, count = problem.units, problem.objective.units, len(problem.units)
    if not count:
        return epsilon[..., :0]
    owner, share = problem.leg_owners
    legs = problem.set_legs[np.argsort(owner[problem.set_legs], kind="stable")]
    sizes = np.bincount(owner[legs], minlength=count)
    first_leg, share = np.cumsum(sizes) - sizes, share[legs]
    price, kappa = (part[..., legs] for part in lagrangian.device_terms(epsilon))

    own = terms.slope - 2 * terms.weight * terms.centre + lagrangian.unit_slope
    pull = np.add.reduceat(price * share, first_leg, axis=-1)
    slope, now = own + np.stack([-pull.real, pull.imag], axis=-1), kva.view(float).reshape(-1, 2)
    here = np.add.reduceat(_at_point(lagrangian, epsilon)[..., legs], first_leg, axis=-1)
    here += ((own + terms.weight * now) * now).sum(axis=1)

    # The term is concave in each leg's w, so its least is at a corner of the boxes. The bits of a
    # corner's number say at which end each leg is.
    unit, number = spans(2**sizes)
    corner, place = spans(sizes[unit])
    leg, first = first_leg[unit[corner]] + place, np.flatnonzero(place == 0)
    w = box_pu[number[corner] >> place & 1, legs[leg]] ** 2
    softening = np.add.reduceat(epsilon[..., legs[leg]] * share[leg] ** 2 / w, first, axis=-1)
    low, high = lagrangian.box_kva[:, unit]
    bend = terms.weight[unit] - softening[..., None]
    lowest = least_in_disc(slope[..., unit, :], bend, low, high, units.kva[unit], now[unit])
    lowest -= np.add.reduceat(kappa[..., leg] * w, first, axis=-1)
    return here - np.minimum.reduceat(lowest, np.flatnonzero(number == 0), axis=-1)


def least_in_disc(
    slope: ndarray, bend: ndarray, low: ndarray, high: ndarray, radius: ndarray, near: ndarray
) -> ndarray:
    """A lower bound on Σ slope x + bend x², for x in a box and a disc. Arrays end in (units, 2).

    Adding η (|x|² - radius²) lowers the cost inside the disc for any η ≥ 0, and leaves two
    parabolas over the box. The η tried are those at which the minimum could touch the circle.
    """
    round_ = np.isfinite(radius) & (radius > 0)
    radius = np.where(round_, radius, 0.0)
    # With kW and kvar on the first axis, the last one is long, which is far quicker.
    slope, bend, low, high, near = (
        np.moveaxis(each, -1, 0).copy()
        for each in np.broadcast_arrays(slope, bend, low, high, near)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        on_arc = np.hypot(*slope) / (2 * radius) - bend
        at_sides = [
            np.abs(slope) / (2 * np.sqrt(radius**2 - side[::-1] ** 2)) - bend
            for side in (low, high)
        ]
        tried = np.concatenate([0 * bend[:1], -bend, on_arc, *at_sides, -slope / (2 * near) - bend])
        eta = np.where(np.isfinite(tried) & round_ & (tried > 0), tried, 0)
        curved = bend + eta[:, None]
        vertex = np.where(curved > 0, np.minimum(np.maximum(-slope / 2 / curved, low), high), low)
    parabolas = np.minimum(*((slope + curved * x) * x for x in (vertex, high)))
    return (parabolas[:, 0] + parabolas[:, 1] - eta * radius**2).max(axis=0)

"""How far each device's own term of the Lagrangian can fall below its value at the point.

Nothing here samples: every figure is a bound that holds over the whole box.
"""

from __future__ import annotations

from itertools import product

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
    problem, flow = lagrangian.model.problem, lagrangian.point.flow
    loading = problem.loading(lagrangian.point.kva)
    fixed = problem.leg_owners[0] < 0

    # Cut each box at the curve's edges and at the point. Both sides of a jump are then covered.
    edges = np.pad(loading.curves.edges, ((0, 0), (1, 1)), constant_values=(0, np.inf))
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
    linear = power * np.column_stack([-price.real, price.imag])[leg, :, None]
    square = power[..., None] * power[:, :, None] * (-epsilon[leg] / rated**2)[:, None, None, None]
    doubled = exponents[..., None] + exponents[:, :, None] - 2

    def flat(*parts: ndarray) -> ndarray:
        return np.hstack(
            [part.reshape(len(leg), np.prod(part.shape[1:], dtype=int)) for part in parts]
        )

    own_tau, here = 0 * rated if tau is None else tau[leg], np.abs(flow.u_pu[leg])
    own = np.column_stack(
        [own_tau * here**2, -2 * own_tau * here * rated, (own_tau - kappa[leg]) * rated**2]
    )
    powers = flat(exponents, doubled, np.tile([0.0, 1.0, 2.0], (len(leg), 1)))
    least = least_of_powers(flat(linear, square, own), powers, knots)
    falls = np.where(fixed, -np.inf, 0.0)
    np.maximum.at(falls, leg, _at_point(lagrangian, epsilon)[leg] - least)
    return falls


def least_of_powers(coefficients: ndarray, exponents: ndarray, knots: ndarray) -> ndarray:
    """A lower bound on Σ coefficient v^exponent, for v from the first positive knot to the last.

    Each term's second derivative is monotone, so its ends bound it. Between two knots the sum
    then lies above its chord less the parabola of that largest second derivative.
    """
    terms = coefficients * knots[:, :, None] ** exponents
    bends = terms * (exponents * (exponents - 1)) / knots[:, :, None] ** 2
    values = terms.sum(axis=2)
    sag = np.maximum(bends[:-1], bends[1:]).sum(axis=2) * np.diff(knots, axis=0) ** 2 / 2
    rise = np.abs(np.diff(values, axis=0))
    dip = np.maximum(sag - rise, 0) ** 2 / (4 * np.maximum(sag, 1e-300))
    return (np.minimum(values[:-1], values[1:]) - dip).min(axis=0)


def unit_falls(lagrangian: Lagrangian, epsilon: ndarray, box_pu: ndarray) -> ndarray:
    """For each unit, over all its setpoints and all its legs' boxes."""
    problem, kva = lagrangian.model.problem, lagrangian.point.kva
    units, terms, count = problem.units, problem.objective.units, len(problem.units)
    if not count:
        return np.zeros(0)
    owner, share = problem.leg_owners
    legs = problem.set_legs[np.argsort(owner[problem.set_legs], kind="stable")]
    unit, place = spans(np.bincount(owner[legs], minlength=count))
    price, kappa = (part[legs] for part in lagrangian.device_terms(epsilon))

    def total(values: ndarray) -> ndarray:
        return np.bincount(unit, values, count)

    index, weight = units.lines
    own = terms.slope - 2 * terms.weight * terms.centre
    own += np.bincount(index.ravel(), (weight * lagrangian.line_duals).ravel(), 2 * count).reshape(
        -1, 2
    )
    slope = own + np.column_stack(
        [total(-price.real * share[legs]), total(price.imag * share[legs])]
    )
    now = kva.view(float).reshape(-1, 2)
    here = ((own + terms.weight * now) * now).sum(axis=1) + total(
        _at_point(lagrangian, epsilon)[legs]
    )

    # The term is concave in each leg's w, so its least is at a corner of the boxes.
    corners = np.array([*product((0, 1), repeat=place.max() + 1)])
    ws = box_pu[corners[:, place], legs] ** 2
    bend = np.vstack(
        [terms.weight - total(epsilon[legs] * share[legs] ** 2 / w)[:, None] for w in ws]
    )
    each = np.tile(np.arange(count), len(corners))
    low, high = units.low.reshape(-1, 2)[each], units.high.reshape(-1, 2)[each]
    lowest = least_in_disc(slope[each], bend, low, high, units.kva[each], now[each])
    return here - (lowest.reshape(-1, count) - [total(kappa * w) for w in ws]).min(axis=0)


def least_in_disc(
    slope: ndarray, bend: ndarray, low: ndarray, high: ndarray, radius: ndarray, near: ndarray
) -> ndarray:
    """A lower bound on Σ slope x + bend x², for x in a box and a disc. Arrays are (units, 2).

    Adding η (|x|² - radius²) lowers the cost inside the disc for any η ≥ 0, and leaves two
    parabolas over the box. The η tried are those at which the minimum could touch the circle.
    """
    round_ = np.isfinite(radius) & (radius > 0)
    radius = np.where(round_, radius, 0.0)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        on_arc = np.hypot(*slope.T)[:, None] / (2 * radius) - bend
        at_sides = [
            np.abs(slope) / (2 * np.sqrt(radius**2 - side[:, ::-1] ** 2)) - bend
            for side in (low, high)
        ]
        tried = np.hstack([0 * radius, -bend, on_arc, *at_sides, -slope / (2 * near) - bend])
        eta = np.where(np.isfinite(tried) & round_[:, None], np.maximum(tried, 0), 0).T[:, :, None]
        curved = bend + eta
        vertex = np.clip(np.where(curved > 0, -slope / (2 * curved), low), low, high)
    parabolas = np.minimum(*((slope + curved * x) * x for x in (vertex, high)))
    return (parabolas.sum(axis=2) - (eta * radius**2)[:, :, 0]).max(axis=0)

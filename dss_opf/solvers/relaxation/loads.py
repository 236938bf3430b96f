"""The legs as the relaxations see them: ports, the hull of each voltage curve, the cap on ρ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.parts import Loading
from dss_opf.problem.problem import Problem
from dss_opf.solvers.relaxation.tree import OTHER_METHOD, Tree

# 128 intervals. A smooth curve's sag falls as the square of the spacing, so the hull misses under
# 1e-4 of its whole bend. Kinks and jumps get samples of their own.
SAMPLES = 129
# A curve this near a straight line in |u|², over the leg's power, is that line: well above the
# samples' rounding, and a hull so thin would leave the program no interior.
STRAIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Ports:
    """Pairs of conductors that devices stand across. Parallel legs share one port and one current.

    A port to ground is the paper's wye connection. Any other is its delta connection, which
    here covers a leg to an explicit neutral too.
    """

    row: ndarray  # of `Limits.voltage`
    station: ndarray
    across: list[ndarray]  # each port's voltage from its station's
    delta: ndarray
    of_leg: ndarray  # -1 for a leg that is not live
    low: ndarray  # the limits on |u|²
    high: ndarray

    def total(self, per_leg: ndarray) -> ndarray:
        """Sum a value over each port's legs."""
        sums = np.zeros((len(self.row), *per_leg.shape[1:]), per_leg.dtype)
        np.add.at(sums, self.of_leg[self.of_leg >= 0], per_leg[self.of_leg >= 0])
        return sums

    def on_legs(self, per_port: ndarray, dead: float = 0.0) -> ndarray:
        """Give each leg its port's value."""
        return np.append(per_port, dead)[self.of_leg]


def find_ports(problem: Problem, tree: Tree) -> Ports:
    """The ports of the live legs."""
    pairs, leg_row = problem.limits.voltage, problem.limits.leg_row
    row = np.unique(leg_row[leg_row >= 0])
    located = [tree.across(pairs.node_a[r], pairs.node_b[r]) for r in row]
    return Ports(
        row,
        np.array([station for station, _ in located], int),
        [across for _, across in located],
        np.array([np.count_nonzero(across) == 2 for _, across in located], bool),
        np.where(leg_row >= 0, np.searchsorted(row, leg_row), -1),
        (np.maximum(pairs.low_pu, 1e-3) * pairs.nominal_pu)[row] ** 2,
        (pairs.high_pu * pairs.nominal_pu)[row] ** 2,
    )


def stray_legs(problem: Problem, tree: Tree) -> list[tuple[int, ndarray, complex]]:
    """Station, voltage row and admittance of each leg on an open conductor.

    At so low a voltage every OpenDSS model is an impedance.
    """
    legs, devices = problem.network.legs, problem.network.devices
    for leg in problem.set_legs[~legs.live[problem.set_legs]][:1]:
        name = devices.name[legs.device[leg]]
        raise InputError(
            f"{name} has a leg on an open conductor, so the relaxations cannot give it a setpoint. "
            f"Exclude it in the study file. {OTHER_METHOD}",
            element=name,
        )
    probe = 0.01 * legs.rated_pu
    admittance = np.conj(problem.network.loading.power_kva(probe)[0]) / probe**2 / tree.base_kva
    return [
        (*tree.across(legs.node_a[leg], legs.node_b[leg]), admittance[leg])
        for leg in np.flatnonzero(~legs.live)
    ]


@dataclass(frozen=True, eq=False)
class Demand:
    """What the legs without a setpoint draw at each port, in kW and kvar, against w = |u|².

    Between the voltage limits it is `offset + slope w`, give or take `spread` where the curve
    bends. Arrays have a row for each port and the columns kW and kvar.
    """

    ports: Ports
    loading: Loading
    w: ndarray  # (ports, samples)
    samples: ndarray  # (ports, 2, samples)
    offset: ndarray
    slope: ndarray
    spread: ndarray

    @classmethod
    def of(cls, problem: Problem, ports: Ports) -> Demand:
        """Sample every curve between its port's limits."""
        loading = problem.loading(np.zeros(len(problem.units), complex))
        w = np.linspace(ports.low, ports.high, SAMPLES, axis=1)
        live = np.flatnonzero(ports.of_leg >= 0)
        # A curve may turn or jump at an edge, so the samples on both sides move onto it.
        edges = (loading.curves.edges * loading.rated_pu[:, None])[live] ** 2
        port = np.broadcast_to(ports.of_leg[live, None], edges.shape)
        inside = (edges > ports.low[port]) & (edges < ports.high[port])
        edges, port = edges[inside], port[inside]
        below = ((edges - ports.low[port]) / (w[port, 1] - w[port, 0])).astype(int)
        below = np.clip(below, 1, SAMPLES - 3)
        w[port, below], w[port, below + 1] = edges * (1 - 1e-12), edges * (1 + 1e-12)

        u = np.sqrt(np.vstack([w, np.ones(SAMPLES)]))[ports.of_leg]
        nominal = loading.nominal_kva.view(float).reshape(-1, 2)
        curves = loading.curves.take(np.repeat(np.arange(len(u)), SAMPLES))
        shape = curves.evaluate((u / loading.rated_pu[:, None]).ravel())[0]
        samples = ports.total(shape.reshape(-1, SAMPLES, 2).transpose(0, 2, 1) * nominal[..., None])
        slope = (samples[..., -1] - samples[..., 0]) / (ports.high - ports.low)[:, None]
        offset = samples[..., 0] - slope * ports.low[:, None]
        spread = np.abs(samples - offset[..., None] - slope[..., None] * w[:, None]).max(axis=2)
        spread[spread <= STRAIGHT * np.abs(samples).max(axis=2)] = 0
        return cls(ports, loading, w, samples, offset, slope, spread)

    def hull(self) -> tuple[ndarray, ndarray, ndarray]:
        """For each bent curve, lines `low ≤ t - tilt w ≤ high` round its departure t.

        The departure is from `offset + slope w`, in units of `spread`. The lines, (curves, 3),
        run along the chord and along both ends of the curve.
        """
        port, part = np.nonzero(self.spread)
        w = self.w[port]
        line = self.offset[port, part, None] + self.slope[port, part, None] * w
        t = (self.samples[port, part] - line) / self.spread[port, part, None]
        quarter = SAMPLES // 4
        first = t[:, quarter] / (w[:, quarter] - w[:, 0])
        last = t[:, -quarter] / (w[:, -quarter] - w[:, -1])
        tilt = np.column_stack([np.zeros(len(t)), first, last])
        height = t[:, None] - tilt[..., None] * w[:, None]
        return tilt, height.min(axis=2), height.max(axis=2)

    def tangent(self, w: ndarray) -> tuple[ndarray, ndarray]:
        """Offset and slope of each curve at the ports' `w`."""
        w = np.clip(w, self.ports.low, self.ports.high)
        value, rise, _ = self.loading.power_kva(np.sqrt(self.ports.on_legs(w, 1.0)))
        value, rise = (self.ports.total(each).view(float).reshape(-1, 2) for each in (value, rise))
        return value - rise / 2, rise / (2 * w[:, None])


def power_ranges(problem: Problem, demand: Demand) -> tuple[ndarray, ndarray]:
    """The least and the most kW and kvar that each port can draw within the limits."""
    units, (owner, share), legs = problem.units, problem.leg_owners, problem.set_legs
    corners = np.zeros((2, len(owner), 2))
    for corner, bound in zip(corners, (units.low, units.high), strict=True):
        reach = np.clip(bound.reshape(-1, 2), -units.kva[:, None], units.kva[:, None])
        corner[legs] = reach[owner[legs]] * share[legs, None]
    low = demand.samples.min(axis=2) + demand.ports.total(corners.min(axis=0))
    return low, demand.samples.max(axis=2) + demand.ports.total(corners.max(axis=0))

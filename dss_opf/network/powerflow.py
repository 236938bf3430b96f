"""The exact power flow: Newton's method on the current balance, reusing its factorisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.network.grid import Grid
from dss_opf.network.parts import Loading
from dss_opf.network.realform import Factors, Sparse, factorise

# A tenth of what OpenDSS is asked for, so that ours is the smaller error in a comparison.
TOLERANCE_PU = 1e-11
# Rounding in a very stiff or barely grounded network can stall the iteration this high.
NOISE_PU = 1e-8
# Two solutions nearer than this are the same one.
SAME_PU = 1e-6
# Far more than Newton's method needs, since damped steps and new factorisations count too.
MAX_ITERATIONS = 80
# The tolerance of a power flow that only guides a search, and the factorisations after which it is
# given up. What the last step leaves is a quarter of the tolerance at most.
ROUGH = 3e-6, 5
# An iteration whose step has not halved in this many is going to and fro across a jump in a curve.
# Damped steps cover a whole per unit in five.
MAX_IDLE_ITERATIONS = 16
# A longer step could leap over the bends of the legs' curves, towards another solution.
MAX_STEP_PU = 0.2
# OpenDSS's iteration converges only linearly, but its rounds share one factorisation.
SUBSTITUTIONS = 500


@dataclass(frozen=True, eq=False)
class Flow:
    """The state of a grid at some voltages."""

    grid: Grid
    v_pu: ndarray  # at the kept nodes
    u_pu: ndarray  # across the legs
    power_kva: ndarray  # that each leg draws
    slope_kva: ndarray  # |u| ds/d|u|
    bend_kva: ndarray  # |u|² d²s/d|u|²

    @classmethod
    def at(cls, grid: Grid, loading: Loading, v_pu: ndarray) -> Flow:
        """The legs' state at the voltages `v_pu`, which need not be a solution."""
        u_pu = grid.legs @ v_pu
        u_pu[u_pu == 0] = 1e-30
        return cls(grid, v_pu, u_pu, *loading.power_kva(u_pu))

    @property
    def current(self) -> ndarray:
        """Through each leg, in kVA per unit."""
        return np.conj(self.power_kva / self.u_pu)

    @property
    def node_v_pu(self) -> ndarray:
        """At every node of the network."""
        return self.grid.expand @ self.v_pu

    def jacobian(self) -> Sparse:
        """The change of the current balance with V, in real form."""
        u, grid = self.u_pu, self.grid
        direct = np.conj(self.slope_kva) / (2 * np.abs(u) ** 2)
        conjugate = np.conj((self.slope_kva / 2 - self.power_kva) / u**2)
        return grid.nodal.real_form(grid.y.data, direct, conjugate)


def impedance_matrix(grid: Grid, loading: Loading) -> tuple[Sparse, ndarray]:
    """Y with each leg as the admittance of its nominal power, and those admittances."""
    # The floor ties down a node that only an idle device touches.
    admittance = (np.conj(loading.nominal_kva) + 1e-9) / loading.rated_pu**2
    return grid.nodal.pattern.matrix(grid.y.data + grid.nodal.direct @ admittance), admittance


def solve_flow(
    grid: Grid,
    loading: Loading,
    start: ndarray | None = None,
    factors: Factors | None = None,
    *,
    rough: bool = False,
) -> tuple[Flow, Factors]:
    """The power flow and a factorised Jacobian near it. Pass both back in to start warm."""
    try:
        return _newton(grid, loading, start, factors, rough=rough)
    except NoPowerFlow:
        if start is not None and not len(grid.network.floating):
            raise
    # Where no source holds a voltage, as at a floating star point or in an island of current
    # sources, Newton's method may start on a fold, and find no side.
    return _newton(grid, loading, start, None, SUBSTITUTIONS)


def _substituted(grid: Grid, loading: Loading, start: ndarray | None, count: int) -> ndarray:
    """The voltages after some rounds of OpenDSS's own iteration, on the legs' admittances."""
    factors = factorise(impedance_matrix(grid, loading)[0])
    v_pu = factors.solve(grid.source_current) if start is None else start
    for _ in range(count):
        step = factors.solve(grid.mismatch(v_pu, Flow.at(grid, loading, v_pu).current))
        v_pu = v_pu - step
        if not np.abs(step).max() > SAME_PU:
            break
    return v_pu


def _newton(
    grid: Grid,
    loading: Loading,
    start: ndarray | None,
    factors: Factors | None,
    rounds: int = 0,
    rough: bool = False,
) -> tuple[Flow, Factors]:
    if start is None or rounds:
        start = _substituted(grid, loading, start, rounds)
    flow, previous = Flow.at(grid, loading, start), np.inf
    least, idle = np.inf, 0
    tolerance_pu, left = ROUGH if rough else (TOLERANCE_PU, MAX_ITERATIONS)
    for _ in range(MAX_ITERATIONS):
        fresh = factors is None
        if factors is None:
            if (left := left - 1) < 0:
                break
            factors = factorise(flow.jacobian())
        step = factors.solve(grid.mismatch(flow.v_pu, flow.current).view(float)).view(complex)
        # The legs' voltages count in full; an ungrounded system's common mode is far noisier.
        size = max(np.abs(grid.legs @ step).max(initial=0), 1e-4 * np.abs(step).max())
        least, idle = (size, 0) if size < least / 2 else (least, idle + 1)
        if not np.isfinite(size) or idle > MAX_IDLE_ITERATIONS:
            break
        slow = size > 0.25 * previous
        if size < tolerance_pu or (slow and size < NOISE_PU):
            return Flow.at(grid, loading, flow.v_pu - step), factors
        if slow and not fresh:
            factors = None
            continue
        damping = min(1.0, MAX_STEP_PU / size) * (0.5 if size > previous else 1.0)
        flow, previous = Flow.at(grid, loading, flow.v_pu - damping * step), size
    raise NoPowerFlow("the power flow does not converge")


def nearest_flow(flow: Flow, loading: Loading, witness_v_pu: ndarray) -> Flow:
    """`flow`, or another solution of the same equations that is nearer to some node voltages.

    Where a load's curve jumps, a state on either side of the jump can be consistent, and which
    one an iteration reaches depends on where it started.
    """
    grid, start = flow.grid, witness_v_pu[flow.grid.kept]

    def distance(candidate: Flow) -> float:
        return float(np.abs(grid.legs @ (candidate.v_pu - start)).max(initial=0))

    if not distance(flow) > SAME_PU:
        return flow
    try:
        other = solve_flow(grid, loading, start)[0]
    except NoPowerFlow:
        return flow
    return other if distance(other) < distance(flow) - SAME_PU / 2 else flow

"""One choice of setpoints, with the exact power flow that follows from it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import Flow
from dss_opf.network.realform import Factors
from dss_opf.problem.controls import Units

# A limit counts as met by a solver within this excess, far inside what the validator allows.
FEASIBLE = 2e-8


def violation(excess: ndarray) -> float:
    """The total by which rows are broken."""
    return float(np.maximum(excess, 0).sum())


@dataclass(frozen=True, eq=False)
class Point:
    """Setpoints and their consequences, by our own model."""

    kva: ndarray  # each unit's kW + j kvar
    flow: Flow
    losses_kw: float
    source_kva: complex
    objective: float
    excess: ndarray  # over each limit, numbered and measured as `Limits` does
    factors: Factors  # of a Jacobian near this point, to start the next power flow

    @property
    def feasible(self) -> bool:
        """Whether every limit holds."""
        return bool(self.excess.max(initial=0) <= FEASIBLE)


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped."""

    point: Point
    positions: dict[str, int]
    multipliers: ndarray  # the objective saved for each unit of excess allowed on each limit
    steps: int
    line_duals: ndarray | None = None  # the same for each of `Units.lines`
    cover: Cover | None = None  # if inverters had to be brought into their operating ranges


@dataclass(frozen=True, eq=False)
class Schedule:
    """A solution for each of some steps."""

    solutions: list[Solution]
    # By coupling: the price on each of its powers at each step, at which the steps are stationary.
    prices: dict[str, ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cover:
    """Convex sets that between them hold all that some units deliver, each with its optimum."""

    units: Units
    parts: tuple[tuple[Units, Solution], ...]

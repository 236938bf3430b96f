"""The one rule for a result's gap and status, for an instant or a series."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

# OpenDSS's objective may lie a few last digits below our bound. This far below, a tenth of the
# default --gap, it shows that the two models differ, and the bound is dropped.
CONTRADICTION = 1e-4
CONTRADICTED = "OpenDSS finds a lower objective than our model allows"
# A bound with a wider gap than this is below zero, and says nothing.
USELESS_GAP = 1.0


class Status(StrEnum):
    """What is known of a result.

    Attributes:
        OPTIMAL: OpenDSS confirms the setpoints, and they are proved within `gap` of the optimum.
        FEASIBLE: OpenDSS confirms them, but the proved gap is larger, or there is no bound.
        INFEASIBLE: It is proved that no setpoints meet the limits.
        FAILED: Nothing valid was found, and nothing was proved.
    """

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)


class Proof(NamedTuple):
    """What is proved of our model. A bound is NaN if there is none, and infinite if no setpoints
    meet the limits."""

    bound: float = math.nan
    bound_at_positions: float = math.nan
    reason: str = ""  # why one is missing


@dataclass(frozen=True, eq=False)
class Standing:
    """How a result stands: the figures with which those of a solve and of a series begin."""

    status: Status
    objective: float  # by OpenDSS
    lower_bound: float | None
    gap: float | None
    # The same, with taps and capacitors held where this result has them.
    lower_bound_at_positions: float | None
    gap_at_positions: float | None
    reason: str  # why the status is not `optimal`


def relative_gap(objective: Any, bound: Any, negligible: float) -> Any:
    """The gap as a fraction of the objective, or of `negligible` if that is more."""
    return (objective - bound) / np.maximum(np.abs(objective), negligible)


def contradicted(objective: Any, bound: Any, negligible: float) -> Any:
    """Whether OpenDSS has confirmed an objective that the bound rules out; also for arrays."""
    return relative_gap(objective, bound, negligible) < -CONTRADICTION


def standing(
    objective: float,
    proof: Proof,
    failure: str,
    *,
    agreed: bool,
    has_positions: bool,
    goal: float,
    negligible: float,
) -> Standing:
    """Set a proof beside OpenDSS's objective.

    `failure` is empty if OpenDSS confirms the result, and else says what failed. A proof is about
    our model, so `infeasible` needs OpenDSS to have `agreed` with that model.
    """
    reason = proof.reason

    def beside(bound: float) -> tuple[float | None, float | None]:
        nonlocal reason
        if failure or math.isnan(bound):
            return (bound if math.isfinite(bound) else None), None
        if contradicted(objective, bound, negligible):
            reason = CONTRADICTED
        elif (gap := relative_gap(objective, bound, negligible)) > USELESS_GAP:
            reason = "the one found leaves a gap above 100%, which says nothing"
        else:
            return min(bound, objective), max(float(gap), 0.0)
        return None, None

    bound, gap = beside(proof.bound)
    at_positions = beside(proof.bound_at_positions) if has_positions else (None, None)
    status, words = Status.FEASIBLE, f"There is no lower bound: {reason or 'none was found'}."
    if failure:
        proved = proof.bound == math.inf and agreed
        status, words = Status.INFEASIBLE if proved else Status.FAILED, failure
    elif gap is not None and gap <= goal:
        status, words = Status.OPTIMAL, ""
    elif gap is not None:
        words = f"The proved gap is above the {goal:.4%} asked for."
    elif at_positions[1] is not None:
        words = "The bound holds only at the chosen tap and capacitor positions."
    return Standing(status, objective, bound, gap, *at_positions, words)

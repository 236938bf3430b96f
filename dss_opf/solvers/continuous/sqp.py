"""The one driver of sequential quadratic programming (SQP).

Each iteration solves a quadratic model, and searches along its step for a fall in the exact
penalty function: the objective, plus a price on the limits' total excess. What the variables are,
and how the model is solved, is a `StepProgram`'s affair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

from dss_opf.solvers.point import FEASIBLE, violation

# A step must give this share of what its model promised (Armijo's rule), or be cut to this share
# of its length. Both are the textbook's; the iteration counts hardly depend on them.
SUFFICIENT, BACKTRACK = 0.1, 0.4
# At a kink in a load's curve the model keeps promising what short steps never deliver. So the
# search ends after this many steps in a row that gain less than this share of the merit.
STALLED_STEPS, STALLED_GAIN = 3, 1e-6
# At the nose of the PV curve every step is cut short by having no power flow, so the search ends
# with one that gains less than this share, or with the third that leaves a limit broken.
COLLAPSE_GAIN = 2e-3
# Where limits stay broken, a gain below this share of their price is not worth another step.
INFEASIBLE_GAIN = 1e-5


class Evaluated(Protocol):
    """A choice of the variables, with its exact consequences."""

    @property
    def objective(self) -> float: ...

    @property
    def excess(self) -> ndarray: ...


Iterate = TypeVar("Iterate", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Proposal(Generic[Iterate]):
    """The best step on the quadratic model at one iterate, and what that model expects of it."""

    change: float  # of the objective
    excess: ndarray  # after the step
    multipliers: ndarray
    tolerance: float  # the gain that counts as none
    along: Callable[[float], Iterate | None]  # the iterate at a share of the step, if it has one
    # The second-order correction: the whole step again, given how the limits curved on the way.
    corrected: Callable[[Iterate], Iterate | None] | None = None


class StepProgram(Protocol[Iterate]):
    """Builds and solves the quadratic model. It keeps the multipliers of its last step."""

    def propose(self, at: Iterate) -> Proposal[Iterate] | None:
        """The step from an iterate; None if the model has no solution."""

    def admits(self, at: Iterate) -> bool:
        """Whether an iterate keeps the hard constraints. Any other must be left, at any cost."""


class StopRules(NamedTuple):
    """How hard the driver tries."""

    max_steps: int
    shortest: float  # the least share of a step that is tried
    noise: float  # how many tolerances the merit may rise, for its own rounding
    last_gain: float = 0.0  # a whole step that gains fewer tolerances than this is the last
    memory: int = 1  # a step must beat the worst of this many iterates


def descend(
    program: StepProgram[Iterate], at: Iterate, weight: float, worth: float, rules: StopRules
) -> Iterate:
    """A local optimum, with a unit of excess costing `weight`. `worth` is the objective's size."""
    price, stalled, collapses = 0.0, 0, 0
    recent: list[Iterate] = []
    admitted: Iterate | None = None  # the best iterate that keeps the hard constraints

    def merit(each: Iterate) -> float:
        return each.objective + price * violation(each.excess)

    for _ in range(rules.max_steps):
        if (step := program.propose(at)) is None:
            break
        # The penalty is exact at any price above the multipliers. A far higher one shortens steps,
        # but brings back steps that swing across a kink just outside a limit.
        price *= 100 if stalled >= STALLED_STEPS - 1 and not _meets(at) else 0.25
        price = min(weight, max(2 * step.multipliers.max(initial=0), price, 1e-3 * worth))
        gain = price * (violation(at.excess) - violation(step.excess)) - step.change
        forced, unmet = not program.admits(at), violation(step.excess - FEASIBLE)
        if not forced and gain <= step.tolerance and (_meets(at) or unmet):
            break
        if not forced and (admitted is None or merit(at) < merit(admitted)):
            admitted = at
        recent = [] if forced else [*recent, at][-rules.memory :]
        ceiling = max(map(merit, recent), default=np.inf) + rules.noise * step.tolerance
        found, whole, collapsed = _line_search(step, merit, ceiling, gain, rules.shortest)
        if found is None:
            break
        gained = (merit(at) - merit(found)) / (abs(merit(at)) + 1e-300)
        crawls = (
            gained < COLLAPSE_GAIN if _meets(found) else (collapses := collapses + collapsed) > 2
        )
        if collapsed and crawls and not forced:
            at = found
            break
        stalled = (stalled + 1) * (abs(gained) <= STALLED_GAIN)
        at = found
        if forced or not program.admits(at):
            continue
        if _meets(at):
            last = whole and abs(gain) < rules.last_gain * step.tolerance
        else:
            last = bool(unmet) and gain < INFEASIBLE_GAIN * (weight * unmet + abs(at.objective))
        if last or (stalled >= STALLED_STEPS and (unmet or _meets(at))):
            break
    return at if admitted is None or program.admits(at) else admitted


def _meets(at: Evaluated) -> bool:
    return bool(at.excess.max(initial=0) <= FEASIBLE)


def _line_search(
    step: Proposal[Iterate],
    merit: Callable[[Iterate], float],
    ceiling: float,
    gain: float,
    shortest: float,
) -> tuple[Iterate | None, bool, bool]:
    """The first iterate that is good enough, and whether it is that of the whole step.

    Last comes whether even a short step had no power flow.
    """

    def good(trial: Iterate | None, length: float) -> bool:
        return trial is not None and merit(trial) <= ceiling - SUFFICIENT * length * gain

    length, trial, collapsed = 1.0, step.along(1.0), False
    if good(trial, length):
        return trial, True, False
    if trial is not None and step.corrected:
        trial = step.corrected(trial)
    while not good(trial, length):
        if (length := length * BACKTRACK) < shortest:
            return None, False, collapsed
        trial = step.along(length)
        collapsed |= trial is None and length < BACKTRACK**2
    return trial, False, collapsed

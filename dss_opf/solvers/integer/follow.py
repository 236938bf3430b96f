"""The positions of a step that is much like the one before it.

One quadratic model, at the last step's setting, chooses among the settings near that. If the exact
solve bears the model out, that is all. If not, another model is taken at the best setting so far.
Only where that finds nothing within the limits does the whole search go on.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.integer.branching import Candidate, whole
from dss_opf.solvers.integer.incumbent import Incumbent
from dss_opf.solvers.integer.search import WORTHWHILE, Effort, resume, search, solve_effort
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution

# In a series, a gain below this share of --gap is not sought. That spares operations too.
SHARE_OF_GAP = 0.2
# Every setting is solved if that costs no more `solve_effort` than this: a lone regulator's worth.
ENUMERATED = 40
# How many positions a variable may move on one model. Its error in a voltage is then up to 2e-4 pu.
RADIUS = 3
# Models for one step. A setting that is further away than they reach takes the whole search.
MAX_MODELS = 5
# The model is borne out if it errs by no more than this many of those least gains.
TRUSTED = 2.0
# From here on, full output breaks the limits so far that curtailment is the better start.
OVERFULL = 0.04


def least_gain(gap: float, steps: int) -> float:
    """What a search must gain at one of a study's steps, as a share of the objective."""
    return max(SHARE_OF_GAP * gap * (steps > 1), WORTHWHILE)


def follow(
    model: Model,
    start: ndarray | None = None,
    like: Solution | None = None,
    move_cost: ndarray | float | None = None,
    worthwhile: float = WORTHWHILE,
) -> Solution:
    """As `search`, from the positions and the `start` or `like` of a similar step."""
    count, kva = model.problem.setting_count, like.point.kva if start is None and like else start
    few = count == 1 or count * solve_effort(model) <= ENUMERATED
    if kva is None or few or worthwhile <= WORTHWHILE:
        return search(model, start, like, move_cost, worthwhile)
    state = Incumbent.of(model, move_cost)
    with suppress(NoPowerFlow):
        near = _carried_over(model, kva, like)
        kva = near.point.kva
        for _ in range(MAX_MODELS):
            settled = _on_one_model(state, near, worthwhile)
            if state.best is None or not state.best.point.feasible:
                break
            if settled:
                return state.best
            near = state.best
    return resume(state, kva, like, worthwhile)


def _carried_over(model: Model, kva: ndarray, like: Solution | None) -> Solution:
    """An earlier step's setpoints at this one, with all the PV that it has if that fits."""
    units, near = model.problem.units, like.point if like else None
    full = np.where(units.kind == "pvsystem", units.kw_max + 1j * kva.imag, kva)
    full, held = units.clip(full), units.clip(kva)
    point = model.evaluate(full, near, rough=True)
    if point.excess.max(initial=0) > OVERFULL and (full != held).any():
        point = model.evaluate(held, point, rough=True)
    multipliers = like.multipliers * like.point.feasible if like else 0 * point.excess
    return Solution(point, model.positions, multipliers, 0)


def _on_one_model(state: Incumbent, near: Solution, worthwhile: float) -> bool:
    """Solve the best setting of the model at `near`, and say whether nothing more is to be had."""
    model, point, branching = state.model, near.point, state.branching(near)
    here, effort = branching.here, Effort.of(model)
    if near is state.best:
        stay = Candidate(state.merit(near) - point.objective, whole(here), np.zeros(0))
    else:
        cost, _, x, _ = branching.relax(here, here)
        stay = Candidate(cost, whole(here), x)
    size = abs(point.objective + (stay.cost if np.isfinite(stay.cost) else 0.0))
    gain, radius = worthwhile * size + 1e-3 * model.problem.negligible, min(effort.radius, RADIUS)
    low, high = np.clip([here - radius, here + radius], *model.position_ranges)
    known = {*state.merits, stay.setting}
    best = [*branching.best(low, high, stay.cost - gain, known, 1, effort.boxes, gain), stay][0]
    if best.setting in state.merits or not np.isfinite(best.cost):
        return True
    exact = state.attempt(best.setting, model.stepped(point.kva, best.x), near)
    if exact is None or np.abs(best.setting - here).max() >= radius:
        return False
    return abs(state.merit(exact) - point.objective - best.cost) <= TRUSTED * gain

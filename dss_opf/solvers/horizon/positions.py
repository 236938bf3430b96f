"""Choose the positions of many steps, freely or where operations are priced or limited.

In the latter case the cheapest path through some candidate settings is found. If there are few
settings within reach, all are candidates, and the path is the best there is. Otherwise the search
starts from the steps' own optima within reach and from settings part of the way to them, and then
adds the neighbours of the path for as long as that helps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np
from numpy import ndarray

from dss_opf.problem.coupling.base import MoveLimits
from dss_opf.solvers.horizon.candidates import Candidates, ModelAt
from dss_opf.solvers.integer.branching import whole
from dss_opf.solvers.integer.follow import follow
from dss_opf.solvers.integer.search import solve_effort
from dss_opf.solvers.point import Solution

# Every setting within reach is solved at every step if that costs no more than this many power
# flows of a small feeder, a few seconds. The dynamic program's work grows with the square of the
# second number.
BUDGET, MOST_CANDIDATES = 8000, 500
# Otherwise the search starts from this many settings, and adds as many in each of some rounds.
CANDIDATES_AT_ONCE, MAX_ROUNDS = 16, 5
# Past this many power flows, they are first estimated on a quadratic model of each step.
ESTIMATED_FROM = 4000
# Up to this many integers, every combination of single moves is a neighbour: 26 of them.
COMBINED_VARIABLES = 3


@dataclass(frozen=True)
class Horizon:
    """The steps of one plan, and how their positions are sought."""

    model_at: ModelAt  # it counts from the first step
    count: int
    home: dict[str, int]  # the positions before the first step
    worthwhile: float  # the least gain that is sought, as a share of the objective
    progress: Callable[[str, int, int], None]


def free_positions(horizon: Horizon, move_cost: ndarray | None = None) -> list[Solution]:
    """Each step's own best positions, searched for from those of the step before."""
    solutions: list[Solution] = []
    for at in range(horizon.count):
        horizon.progress("positions", at, horizon.count)
        last = solutions[-1] if solutions else None
        model = horizon.model_at(at, last.positions if last else horizon.home)
        solutions.append(follow(model, None, last, move_cost, horizon.worthwhile))
    return solutions


def refined_positions(horizon: Horizon, solutions: list[Solution]) -> list[Solution]:
    """The same, with each step searched for from an earlier solution of its own."""
    found = []
    for at, own in enumerate(solutions):
        horizon.progress("positions again", at, horizon.count)
        found.append(
            follow(horizon.model_at(at, own.positions), None, own, None, horizon.worthwhile)
        )
    return found


def choose_positions(horizon: Horizon, limits: MoveLimits) -> list[Solution]:
    """A solution for each step, within the limits on moves."""
    first, count = horizon.model_at(0, horizon.home), horizon.count
    problem, table = first.problem, Candidates(horizon.model_at, first, limits)
    start, reach = problem.setting(horizon.home), limits.allowed.sum(axis=0)
    low, high = np.clip([start - reach, start + reach], *first.position_ranges).astype(int)
    within_reach = math.prod((high - low + 1).tolist())
    if within_reach <= min(BUDGET / (count * solve_effort(first)), MOST_CANDIDATES):
        for done, setting in enumerate([whole(start), *product(*map(range, low, high + 1))]):
            horizon.progress("settings", done, within_reach + 1)
            table.add([setting])
        return table.along(table.estimated_path())

    ranges = zip(problem.integers, low.tolist(), high.tolist(), strict=True)
    integers = tuple(replace(each, low=least, high=most) for each, least, most in ranges)
    narrowed = replace(horizon, model_at=lambda *where: horizon.model_at(*where).over(integers))
    # A move that holds for all the steps may be worth its cost where one step's gain is not.
    solutions = free_positions(narrowed, limits.cost / count)
    own = np.array([problem.setting(solution.positions) for solution in solutions])
    effort = count * solve_effort(first) * CANDIDATES_AT_ONCE * (1 + MAX_ROUNDS)
    if estimated := effort > ESTIMATED_FROM:
        table.centre(solutions)
    table.add([start, *islice(_spread(own, start), CANDIDATES_AT_ONCE)])
    path = table.path(horizon.worthwhile)
    for done in range(MAX_ROUNDS):
        horizon.progress("operations", done, MAX_ROUNDS)
        if estimated:
            table.centre(table.along(path))
        near = (whole(np.clip(each, low, high)) for each in _neighbours(path, own))
        fresh = dict.fromkeys(setting for setting in near if setting not in table.settings)
        if not fresh:
            break
        table.add(islice(fresh, CANDIDATES_AT_ONCE))
        before, path = table.cost(path), table.path(horizon.worthwhile)
        if estimated and done and before - table.cost(path) < horizon.worthwhile * abs(before):
            break
    return table.along(_mended(table, path, own, solutions, horizon.worthwhile))


def _mended(
    table: Candidates, path: ndarray, own: ndarray, solutions: list[Solution], worthwhile: float
) -> ndarray:
    """A step that few settings suit may have none among the candidates, and then gets its own."""
    passes, failed = np.array([solution.point.feasible for solution in solutions]), np.inf
    while 0 < (fails := passes & table.fails(path)).sum() < failed:
        fresh = dict.fromkeys(s for s in map(whole, own[fails]) if s not in table.settings)
        table.add(islice(fresh, CANDIDATES_AT_ONCE))
        failed, path = fails.sum(), table.path(worthwhile)
    return path


def _spread(own: ndarray, start: ndarray) -> Iterator[ndarray]:
    """The usual optimum, then the optimum or halfway setting that differs most from those given."""
    pool, middle = np.vstack([own, np.round((own + start) / 2)]), np.round(np.median(own, axis=0))
    chosen = [start, middle]
    yield middle
    while (distance := np.abs(pool[:, None] - chosen).sum(axis=2).min(axis=1)).any():
        chosen.append(pool[distance.argmax()])
        yield chosen[-1]


def _neighbours(path: ndarray, own: ndarray) -> Iterator[ndarray]:
    """Settings next to those of a path: first of those held longest, and towards the optima."""
    settings, which, held = np.unique(path, axis=0, return_inverse=True, return_counts=True)
    order, integers = np.argsort(-held, kind="stable"), path.shape[1]
    away = [np.median(own[which.ravel() == row], axis=0) - settings[row] for row in order]
    for here, towards in zip(settings[order], away, strict=True):
        yield from (here + np.sign(towards), here + np.round(towards / 2))
    single = np.eye(integers)
    for here, towards in zip(settings[order], away, strict=True):
        yield from here + (single * np.sign(towards))[np.argsort(-np.abs(towards), kind="stable")]
    moves = np.vstack([single, -single])
    if integers <= COMBINED_VARIABLES:
        moves = np.vstack([moves, list(product((-1, 0, 1), repeat=integers))])
    for here in settings[order]:
        yield from here + moves

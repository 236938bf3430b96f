"""Choose the positions of many steps, where operations are priced or limited.

Each candidate setting is solved at every step, and the cheapest path through them is found. If
there are few settings within reach, all are candidates, and the path is the best there is.
Otherwise the search starts from the steps' own optima and from settings part of the way to them,
and then adds the neighbours of the path for as long as that helps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, product

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.coupling.base import MoveLimits
from dss_opf.solvers.continuous import local
from dss_opf.solvers.horizon.path import cheapest_path
from dss_opf.solvers.integer.branching import Setting
from dss_opf.solvers.integer.search import search, solve_effort
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution, violation

# The candidates may cost this many power flows of a small feeder, which is about ten seconds.
BUDGET = 8000
# On a larger study the first number of settings start the search, and it may grow to the second.
# That costs about as much again as finding each step's own optimum does.
FIRST_CANDIDATES, LEAST_CANDIDATES = 10, 20
# The dynamic program's work grows with the square of this.
MOST_CANDIDATES = 500
# Up to this many integers, every combination of single moves is a neighbour: 26 of them.
COMBINED_VARIABLES = 3
# The model of a step, by its number, at some positions.
ModelAt = Callable[[int, dict[str, int]], Model]


def free_positions(
    model_at: ModelAt, count: int, home: dict[str, int], move_cost: ndarray | None = None
) -> list[Solution]:
    """Each step's own best positions, searched for from those of the step before."""
    solutions: list[Solution] = []
    for at in range(count):
        last = solutions[-1] if solutions else None
        model = model_at(at, last.positions if last else home)
        solutions.append(search(model, like=last, move_cost=move_cost))
    return solutions


def choose_positions(model_at: ModelAt, home: dict[str, int], limits: MoveLimits) -> list[Solution]:
    """A solution for each step, starting from the positions `home`."""
    count, first = len(limits.day), model_at(0, home)
    problem, table = first.problem, _Candidates(model_at, first, count)
    start, reach = problem.setting(home), limits.allowed.sum(axis=0)
    ranges = np.array([(variable.low, variable.high) for variable in problem.integers]).T
    low, high = np.clip([start - reach, start + reach], *ranges).astype(int)
    most = int(np.clip(BUDGET / (count * solve_effort(first)), LEAST_CANDIDATES, MOST_CANDIDATES))
    table.add([start])
    if math.prod((high - low + 1).tolist()) <= most:
        table.add(product(*map(range, low, high + 1)))
        return table.along(table.path(limits))

    # A move that holds for all the steps may be worth its cost where one step's gain is not.
    hesitation = np.maximum(limits.cost / count, 1e-7 * problem.worth)
    table.known = free_positions(model_at, count, home, hesitation)
    own = np.clip([problem.setting(solution.positions) for solution in table.known], low, high)
    table.add(islice(_spread(own, start), max(FIRST_CANDIDATES, most // 4)))
    path = table.path(limits)
    while room := most - len(table.rows):
        near = (np.clip(each, low, high) for each in _neighbours(path, own))
        fresh = dict.fromkeys(s for s in map(_whole, near) if s not in table.rows)
        if not fresh:
            break
        # Some room is kept for the neighbours of a better path.
        table.add(islice(fresh, math.ceil(room / 2)))
        path = table.path(limits)
    return table.along(path)


def _whole(setting: Iterable[float]) -> Setting:
    return tuple(round(position) for position in setting)


class _Candidates:
    """Settings, each solved at every step. The first is where the path starts."""

    def __init__(self, model_at: ModelAt, first: Model, count: int) -> None:
        self._model_at, self._problem, self._count = model_at, first.problem, count
        self._weight = local.WEIGHTS[0] * first.problem.worth
        # A step that fails costs far more than any operation, however little it misses by.
        self._failure = 1e-2 * self._weight
        self.known: list[Solution] = []  # each step's own optimum, if it has been found
        # Only the setpoints are kept: a solution holds a factorisation.
        self.rows: dict[Setting, list[tuple[float, ndarray | None]]] = {}

    def add(self, settings: Iterable[Iterable[float]]) -> None:
        for setting in map(_whole, settings):
            if setting not in self.rows:
                self.rows[setting] = list(self._solved(self._problem.positions(setting)))

    def _solved(self, positions: dict[str, int]) -> Iterator[tuple[float, ndarray | None]]:
        weight, like = self._weight, None
        for at in range(self._count):
            try:
                if self.known and self.known[at].positions == positions:
                    like = self.known[at]
                else:
                    like = local.solve_local(self._model_at(at, positions), like=like, insist=False)
            except NoPowerFlow:
                like = None
                yield 1e3 * weight, None
                continue
            missed = weight * violation(like.point.excess - FEASIBLE)
            yield like.point.objective + missed + self._failure * (missed > 0), like.point.kva

    def path(self, limits: MoveLimits) -> ndarray:
        """(steps, integers): the settings along the cheapest path."""
        merits = np.array([[merit for merit, _ in row] for row in self.rows.values()]).T
        settings = np.array(list(self.rows))
        steps, failed = np.arange(self._count), merits >= self._failure / 2
        if limits.spare is not None:
            path = cheapest_path(merits, settings, limits._replace(allowed=limits.spare))
            if not failed[steps, path].any():
                return settings[path]
        return settings[cheapest_path(merits, settings, limits)]

    def along(self, path: ndarray) -> list[Solution]:
        return [
            local.solve_local(
                self._model_at(at, self._problem.positions(setting)),
                self.rows[_whole(setting)][at][1],
                insist=False,
            )
            for at, setting in enumerate(path)
        ]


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

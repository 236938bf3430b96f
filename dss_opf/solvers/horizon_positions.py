"""Choose taps and capacitors over many instants, where operations are priced or limited.

The settings that are best at single instants are the candidates. Each is solved at every instant,
and the cheapest path through them is found by dynamic programming.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.solvers import local
from dss_opf.solvers.discrete import search
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution
from dss_opf.solvers.step import violation

MAX_CANDIDATES = 10
# The model of an instant, by its number, at some positions.
ModelAt = Callable[[int, dict[str, int]], Model]


@dataclass(frozen=True, eq=False)
class Operations:
    """What it costs to move each dial, and how far each may still move on each day."""

    cost: ndarray  # for one position, in the objective's units at one instant
    day: ndarray  # of each instant, from 0
    allowed: ndarray  # (days, dials)


def free_positions(
    model_at: ModelAt, count: int, home: dict[str, int], move_cost: ndarray | None = None
) -> list[Solution]:
    """Each instant's own best positions, searched for from those of the instant before."""
    solutions: list[Solution] = []
    for at in range(count):
        last = solutions[-1] if solutions else None
        model = model_at(at, last.positions if last else home)
        solutions.append(search(model, like=last, move_cost=move_cost))
    return solutions


def choose_positions(
    model_at: ModelAt, home: dict[str, int], operations: Operations
) -> list[Solution]:
    """A solution for each instant, starting from the positions `home`."""
    count, first = len(operations.day), model_at(0, home)
    # A move that holds for all the instants may be worth its cost where one instant's gain is not.
    hesitation = np.maximum(operations.cost / count, 1e-7 * first.worth)
    free = free_positions(model_at, count, home, hesitation)
    own = np.array([first.problem.setting(solution.positions) for solution in free])
    start = first.problem.setting(home)
    settings = _candidates(own, start, operations.allowed[0])
    table = [_solutions(model_at, first.problem.positions(setting), free) for setting in settings]
    weight = local.WEIGHTS[0] * first.worth

    def merit(solution: Solution | None) -> float:
        if solution is None:
            return 1e3 * weight
        point = solution.point
        # A step that fails costs far more than any operation, however little it misses by.
        return point.objective + weight * (
            1e-2 * (not point.feasible) + violation(point.excess - FEASIBLE)
        )

    merits = np.array([[merit(solution) for solution in row] for row in table]).T
    path = cheapest_path(merits, settings, operations)
    chosen = [table[candidate][at] for at, candidate in enumerate(path)]
    if any(solution is None for solution in chosen):
        raise NoPowerFlow("the power flow does not converge at the positions allowed")
    return [solution for solution in chosen if solution]


def _candidates(own: ndarray, start: ndarray, allowed: ndarray) -> ndarray:
    """The start, compromises, and then the instants' own settings that differ most from those."""
    middle = np.round(np.median(own, axis=0))
    within_reach = np.clip(middle, start - allowed, start + allowed)
    chosen = list(dict.fromkeys(map(tuple, (start, within_reach, middle))))
    pool = np.vstack([own, np.clip(own, start - allowed, start + allowed)])
    while len(chosen) < MAX_CANDIDATES:
        distance = np.abs(pool[:, None] - np.array(chosen)).sum(axis=2).min(axis=1)
        if not distance.any():
            break
        chosen.append(tuple(pool[distance.argmax()]))
    return np.array(chosen)


def _solutions(
    model_at: ModelAt, positions: dict[str, int], free: list[Solution]
) -> list[Solution | None]:
    row: list[Solution | None] = []
    for at, own in enumerate(free):
        try:
            if own.positions == positions:
                row.append(own)
            else:
                like = row[-1] if row else None
                row.append(local.solve_local(model_at(at, positions), like=like, insist=False))
        except NoPowerFlow:
            row.append(None)
    return row


def cheapest_path(merits: ndarray, settings: ndarray, operations: Operations) -> ndarray:
    """The candidate at each instant, starting from the first of `settings`, within the limits.

    Where a dial moves too often in a day, its price that day is raised until it does not.
    """
    moves = np.abs(settings[:, None] - settings)
    surcharge = np.zeros(operations.allowed.shape)
    least = 1e-7 * (np.abs(merits).min(axis=1).mean() + 1e-6)
    while True:
        path = _viterbi(merits, moves, operations.cost + surcharge[operations.day])
        moved = np.zeros(surcharge.shape)
        np.add.at(moved, operations.day, moves[np.append(0, path[:-1]), path])
        over = moved > operations.allowed
        if not over.any():
            return path
        surcharge[over] = np.maximum(1.3 * surcharge[over], least)


def _viterbi(merits: ndarray, moves: ndarray, prices: ndarray) -> ndarray:
    total = np.append(0.0, np.full(len(moves) - 1, np.inf))
    came_from = np.zeros(merits.shape, int)
    for at, merit in enumerate(merits):
        arriving = total[:, None] + moves @ prices[at]
        came_from[at], total = arriving.argmin(axis=0), arriving.min(axis=0) + merit
    path = np.full(len(merits), total.argmin())
    for at in range(len(merits) - 1, 0, -1):
        path[at - 1] = came_from[at, path[at]]
    return path

"""The cheapest path through some settings, by dynamic programming, within the limits on moves."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.problem.coupling.base import MoveLimits

# The search is exact unless more partial paths than this could still win. One tap changer and a
# capacitor with ten operations each have about as many states.
MAX_LABELS = 4000
# Slow enough to find the least surcharge within a third, in some fifty rounds.
SURCHARGE_GROWTH = 1.3


def cheapest_path(merits: ndarray, settings: ndarray, limits: MoveLimits) -> ndarray:
    """The setting at each step, starting from the first. `merits` is (steps, settings)."""
    moves = np.abs(settings[:, None] - settings)
    path, surcharged = _surcharged(merits, moves, limits)
    if not surcharged:
        return path
    steps = np.arange(len(path))
    cost = merits[steps, path].sum() + (moves[np.append(0, path[:-1]), path] @ limits.cost).sum()
    better = _labelled(merits, moves, limits, cost - 1e-12 * abs(cost))
    return path if better is None else better


def _surcharged(merits: ndarray, moves: ndarray, limits: MoveLimits) -> tuple[ndarray, bool]:
    """A path within the limits: what moves too often in a day pays more until it does not.

    If none had to, the path is the cheapest.
    """
    surcharge = np.zeros(limits.allowed.shape)
    least = 1e-7 * (np.abs(merits).min(axis=1).mean() + 1e-6)
    while True:
        path = _viterbi(merits, moves, limits.cost + surcharge[limits.day])
        moved = np.zeros(surcharge.shape)
        np.add.at(moved, limits.day, moves[np.append(0, path[:-1]), path])
        if not (over := moved > limits.allowed).any():
            return path, bool(surcharge.any())
        surcharge[over] = np.maximum(SURCHARGE_GROWTH * surcharge[over], least)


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


def _labelled(
    merits: ndarray, moves: ndarray, limits: MoveLimits, ceiling: float
) -> ndarray | None:
    """The cheapest path below `ceiling`. A label is a setting with the moves used that day."""
    price, limited = moves @ limits.cost, np.isfinite(limits.allowed).any(axis=0)
    moves, allowed = moves[..., limited].astype(int), limits.allowed[:, limited]
    # With no limits on moves, the rest of the way costs at least this.
    to_go = np.zeros(merits.shape)
    for at in range(len(merits) - 1, 0, -1):
        to_go[at - 1] = (price + merits[at] + to_go[at]).min(axis=1)

    setting, used, cost = np.zeros(1, int), np.zeros((1, limited.sum()), int), np.zeros(1)
    trail = []
    for at, day in enumerate(limits.day):
        used = used * (at == 0 or day == limits.day[at - 1])
        total = cost[:, None] + price[setting] + merits[at]
        origin, target = np.nonzero(total + to_go[at] < ceiling)
        used = used[origin] + moves[setting[origin], target]
        kept = np.flatnonzero((used <= allowed[day]).all(axis=1))
        kept = kept[np.argsort((total + to_go[at])[origin[kept], target[kept]], kind="stable")]
        # Of equal labels, the first is the cheapest.
        labels = np.column_stack([target, used])[kept[: 50 * MAX_LABELS]]
        kept = kept[np.sort(np.unique(labels, axis=0, return_index=True)[1])[:MAX_LABELS]]
        if not len(kept):
            return None
        setting, used, cost = target[kept], used[kept], total[origin[kept], target[kept]]
        trail.append((setting, origin[kept]))
    label, path = int(cost.argmin()), []
    for setting, origin in reversed(trail):
        path.append(setting[label])
        label = origin[label]
    return np.array(path[::-1])

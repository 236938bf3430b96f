"""The cheapest path through some settings, by dynamic programming, within the limits on moves."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.problem.coupling.base import MoveLimits

# The search is exact unless more partial paths than this could still win. One tap changer and a
# capacitor with ten operations each have about as many states.
MAX_LABELS = 4000
# A search that need not be exact keeps this many.
FEW_LABELS = 100
# Slow enough to find the least surcharge within a third, in some fifty rounds.
SURCHARGE_GROWTH = 1.3


def cheapest_path(
    merits: ndarray, settings: ndarray, limits: MoveLimits, *, exact: bool = True
) -> ndarray:
    """The setting at each step, starting from the first. `merits` is (steps, settings)."""
    moves = np.abs(settings[:, None] - settings).astype(float)
    path, surcharge = _surcharged(merits, moves, limits)
    if not surcharge.any():
        return path
    steps = np.arange(len(path))
    cost = merits[steps, path].sum() + (moves[np.append(0, path[:-1]), path] @ limits.cost).sum()
    ceiling, most = cost - 1e-12 * abs(cost), MAX_LABELS if exact else FEW_LABELS
    better = _labelled(merits, moves, limits, surcharge, ceiling, most)
    return path if better is None else better


def _surcharged(merits: ndarray, moves: ndarray, limits: MoveLimits) -> tuple[ndarray, ndarray]:
    """A path within the limits: what moves too often in a day pays more until it does not.

    If no surcharge was needed, the path is the cheapest.
    """
    surcharge = np.zeros(limits.allowed.shape)
    least = 1e-7 * (np.abs(merits).min(axis=1).mean() + 1e-6)
    while True:
        path = _viterbi(merits, _prices(moves, limits, surcharge))
        moved = np.zeros(surcharge.shape)
        np.add.at(moved, limits.day, moves[np.append(0, path[:-1]), path])
        if not (over := moved > limits.allowed).any():
            return path, surcharge
        # A surcharge below 1e-4 of a step's cost need not be found so finely.
        growth = SURCHARGE_GROWTH ** np.where(surcharge < 1e3 * least, 8, 1)
        surcharge[over] = np.maximum(growth * surcharge, least)[over]


def _prices(moves: ndarray, limits: MoveLimits, surcharge: ndarray) -> list[ndarray]:
    """For each step, the price of going from one setting to another."""
    by_day = [moves @ (limits.cost + each) for each in surcharge]
    return [by_day[day] for day in limits.day]


def _viterbi(merits: ndarray, prices: list[ndarray]) -> ndarray:
    total = np.append(0.0, np.full(merits.shape[1] - 1, np.inf))
    came_from = np.zeros(merits.shape, int)
    for at, merit in enumerate(merits):
        arriving = total[:, None] + prices[at]
        came_from[at], total = arriving.argmin(axis=0), arriving.min(axis=0) + merit
    path = np.full(len(merits), total.argmin())
    for at in range(len(merits) - 1, 0, -1):
        path[at - 1] = came_from[at, path[at]]
    return path


def _to_go(merits: ndarray, prices: list[ndarray]) -> ndarray:
    """What the steps after each one cost at least, from each setting."""
    to_go = np.zeros(merits.shape)
    for at in range(len(merits) - 1, 0, -1):
        to_go[at - 1] = (prices[at] + merits[at] + to_go[at]).min(axis=1)
    return to_go


def _labelled(
    merits: ndarray,
    moves: ndarray,
    limits: MoveLimits,
    surcharge: ndarray,
    ceiling: float,
    most: int,
) -> ndarray | None:
    """The cheapest path below `ceiling`. A label is a setting with the moves used that day.

    The rest of the way costs at least what it does with no limits on moves; and also what it does
    with the surcharge, less that on all the moves that are left.
    """
    plain, charged = (_prices(moves, limits, share * surcharge) for share in (0, 1))
    to_go, to_go_charged = _to_go(merits, plain), _to_go(merits, charged)
    limited = np.isfinite(limits.allowed).any(axis=0)
    moves, allowed = moves[..., limited].astype(int), limits.allowed[:, limited]
    surcharge = surcharge[:, limited]
    refund = np.cumsum((surcharge * np.where(surcharge > 0, allowed, 0)).sum(axis=1)[::-1])[::-1]

    setting, used, cost = np.zeros(1, int), np.zeros((1, limited.sum()), int), np.zeros(1)
    # A label as one number. Where that overflows, two labels are still hardly ever taken for one.
    digits, trail = 1009 ** np.arange(1 + limited.sum(), dtype=np.int64), []
    for at, day in enumerate(limits.day):
        used = used * (at == 0 or day == limits.day[at - 1])
        total = cost[:, None] + plain[at][setting] + merits[at]
        paid = cost + used @ surcharge[day] - refund[day]
        floor = paid[:, None] + charged[at][setting] + (merits[at] + to_go_charged[at])
        floor = np.maximum(floor, total + to_go[at])
        origin, target = np.nonzero(floor < ceiling)
        used = used[origin] + moves[setting[origin], target]
        kept = np.flatnonzero((used <= allowed[day]).all(axis=1))
        kept = kept[np.argsort(floor[origin[kept], target[kept]], kind="stable")][: 50 * most]
        # Of equal labels, the first is the cheapest.
        labels = np.column_stack([target[kept], used[kept]]) @ digits
        kept = kept[np.sort(np.unique(labels, return_index=True)[1])[:most]]
        if not len(kept):
            return None
        setting, used, cost = target[kept], used[kept], total[origin[kept], target[kept]]
        trail.append((setting, origin[kept]))
    label, path = int(cost.argmin()), []
    for setting, origin in reversed(trail):
        path.append(setting[label])
        label = origin[label]
    return np.array(path[::-1])

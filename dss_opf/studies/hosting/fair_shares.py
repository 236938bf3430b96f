"""Share the room under some linear limits, so that nobody can have more unless another has less."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

# The prices are corrected until no limit is exceeded by more than this share, or this often. What
# error is left makes the shares less fair, but never too large or too small.
_PRECISION, _MAX_CORRECTIONS = 2e-3, 400


def fair_shares(use: ndarray, most: ndarray) -> ndarray:
    """The x ≤ `most` with `use` x ≤ 1 whose product is largest. Nothing in `use` is negative.

    Under one limit, each gets the same share of what it could have alone.
    """
    use = use[use @ most > 1]
    if not len(use):
        return most.copy()
    # At the optimum each x is the inverse of its cost, at a price for each limit.
    prices = np.full(len(use), len(most) / len(use))
    for _ in range(_MAX_CORRECTIONS):
        x = 1 / np.maximum(prices @ use, 1 / most)
        load = use @ x
        if load.max() <= 1 + _PRECISION and prices @ np.abs(1 - load) <= _PRECISION * prices.sum():
            break
        prices = np.maximum(prices * load**1.5, 1e-12)
    return _filled(use, most, x / max(load.max(), 1))


def _filled(use: ndarray, most: ndarray, x: ndarray) -> ndarray:
    """Raise all alike, and hold each where it meets a limit."""
    free = x < most
    while free.any():
        rise = use @ (x * free)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(rise > 0, np.maximum(1 - use @ x, 0) / rise, np.inf)
        growth = min(reach.min(), (most / x)[free].min() - 1)
        x = np.minimum(x * (1 + growth * free), most)
        capped = x >= most * (1 - 1e-12)
        x[capped] = most[capped]
        free &= ~capped & ~use[reach <= growth].any(axis=0)
    return x

"""Which sites must export, and which not, to bring each limit nearest to breaking.

All at once is seldom the only case to fear: PV on one phase lowers the voltage of another, and
PV on the other phases would have evened that out.
"""

from __future__ import annotations

import itertools
from contextlib import suppress

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.network.realform import Sparse
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Point

# Up to this many sites, every choice of them is tried: 31 cases, and twice that for each site more.
ENUMERATED = 5
# How many limits get a case of their own, and how often each case is corrected. Each correction
# costs a power flow and each case a run in OpenDSS, so only the limits nearest to breaking do.
LIMITS, CORRECTIONS = 12, 3
# Bounds the memory of the dense sensitivities, limits by sites. The result does not depend on it.
_COLUMNS_AT_A_TIME = 256


class _Sites:
    """A model whose last units are sites, each giving a share of its kW and kvar."""

    def __init__(self, model: Model, kva: ndarray, count: int) -> None:
        self.model, self.kva, self.first = model, kva, len(kva) - count
        scale = model.scale_kva
        self.steps = (kva.view(float) / np.where(scale > 0, scale, np.inf))[2 * self.first :]

    def point(self, shares: ndarray, near: Point | None = None) -> Point:
        return self.model.evaluate(self.kva * np.append(np.ones(self.first), shares), near)

    def _columns(self, expansion: Expansion) -> Sparse:
        each = expansion.columns.tocsc()[:, 2 * self.first :].multiply(self.steps).tocsc()
        return each[:, ::2] + each[:, 1::2]

    def worst_excess(self, shares: ndarray, expansion: Expansion) -> ndarray:
        """Each limit's largest excess over all shares, to first order."""
        columns, worst = self._columns(expansion), expansion.point.excess.copy()
        for start in range(0, len(shares), _COLUMNS_AT_A_TIME):
            part = slice(start, start + _COLUMNS_AT_A_TIME)
            slopes = -(expansion.rows_v @ expansion.factors.solve(columns[:, part].toarray()))
            worst += np.maximum(slopes, 0).sum(axis=1) - slopes @ shares[part]
        return worst

    def harmful(self, expansion: Expansion, row: int) -> ndarray:
        """1 for each site that pushes a limit towards breaking."""
        pull = expansion.factors.solve(expansion.rows_v[[row]].toarray().ravel(), trans="T")
        return (pull @ self._columns(expansion) < 0).astype(float)


def worst_cases(model: Model, kva: ndarray, count: int | None = None) -> ndarray:
    """Rows of shares for the last `count` units, which give `kva` when their share is 1."""
    count = len(kva) if count is None else count
    cases = [np.full(count, share) for share in (0.5, 1.0)]
    if count <= ENUMERATED:
        cases += map(np.array, list(itertools.product((0.0, 1.0), repeat=count))[1:])
    sites = _Sites(model, kva, count)
    for start in (np.zeros(count), np.ones(count)):
        with suppress(NoPowerFlow):
            cases += _from(sites, start)
    return np.unique([case for case in cases if case.any()], axis=0)


def _from(sites: _Sites, start: ndarray) -> list[ndarray]:
    expansion, found, seen = Expansion(sites.model, sites.point(start)), [], set()
    for row in np.argsort(-sites.worst_excess(start, expansion))[: 20 * LIMITS]:
        shares = sites.harmful(expansion, row)
        # Neighbouring limits share their worst case.
        if shares.tobytes() in seen:
            continue
        seen.add(shares.tobytes())
        found.append(shares)
        with suppress(NoPowerFlow):
            for number in range(CORRECTIONS):
                point = sites.point(shares, expansion.point)
                corner = sites.harmful(Expansion(sites.model, point), row)
                if (corner == shares).all():
                    break
                # Where the corners disagree, the worst case may lie between them.
                shares = shares + (corner - shares) / (number + 1)
                found.append(shares)
        if len(seen) == LIMITS:
            break
    return found

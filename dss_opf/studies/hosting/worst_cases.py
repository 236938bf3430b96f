"""Which sites must export, and which not, to bring each limit nearest to breaking.

All at once is seldom the only case to fear: PV on one phase lowers the voltage of another, and
PV on the other phases would have evened that out.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import NoPowerFlow
from dss_opf.network.realform import Sparse
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.model import Model

# Up to this many sites, every choice of them is tried: 31 cases, and twice that for each site more.
ENUMERATED = 5
# How many limits get a case of their own, and how often each case is corrected. Each correction
# costs a power flow and each case a run in OpenDSS, so only the limits nearest to breaking do.
LIMITS, CORRECTIONS = 12, 3
# Bounds the memory of the dense sensitivities, and of the cases that are kept linearised.
_COLUMNS_AT_A_TIME, _KEPT = 256, 24


class _Sites:
    """A model whose last units are sites, each giving a share of its kW and kvar."""

    def __init__(self, model: Model, kva: ndarray, count: int) -> None:
        self.model, self.kva, self.first = model, kva, len(kva) - count
        scale, rows = model.scale_kva, np.arange(2 * self.first, 2 * len(kva))
        steps = (kva.view(float) / np.where(scale > 0, scale, np.inf))[rows]
        self._steps = sparse.csr_array((steps, (rows, rows // 2 - self.first)), (len(scale), count))
        # Limits share most of their cases.
        self._linearised: dict[bytes, _Linearised] = {}

    def at(self, shares: ndarray, near: _Linearised | None = None) -> _Linearised:
        if (key := shares.tobytes()) not in self._linearised:
            kva = self.kva * np.append(np.ones(self.first), shares)
            point = self.model.evaluate(kva, near.expansion.point if near else None)
            expansion = Expansion(self.model, point)
            if len(self._linearised) >= _KEPT:
                del self._linearised[next(iter(self._linearised))]
            self._linearised[key] = _Linearised(
                expansion, (expansion.columns @ self._steps).tocsc()
            )
        return self._linearised[key]


class _Linearised(NamedTuple):
    """One case's derivatives, with those of the current balance by each site's share."""

    expansion: Expansion
    columns: Sparse

    def worst_excess(self, shares: ndarray) -> ndarray:
        """Each limit's largest excess over all shares, to first order."""
        expansion, worst = self.expansion, self.expansion.point.excess.copy()
        for start in range(0, len(shares), _COLUMNS_AT_A_TIME):
            part = slice(start, start + _COLUMNS_AT_A_TIME)
            slopes = -(expansion.rows_v @ expansion.factors.solve(self.columns[:, part].toarray()))
            worst += np.maximum(slopes, 0).sum(axis=1) - slopes @ shares[part]
        return worst

    def harmful(self, rows: ndarray) -> ndarray:
        """For each of some limits, 1 for each site that pushes it towards breaking."""
        pulls = self.expansion.factors.solve(self.expansion.rows_v[rows].toarray().T, trans="T")
        return np.ascontiguousarray(pulls.T @ self.columns < 0, float)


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
    first, found, seen = sites.at(start), [], set()
    rows = np.argsort(-first.worst_excess(start))[: 20 * LIMITS]
    for row, shares in zip(rows, first.harmful(rows), strict=True):
        # Neighbouring limits share their worst case.
        if shares.tobytes() in seen:
            continue
        seen.add(shares.tobytes())
        found.append(shares)
        with suppress(NoPowerFlow):
            for number in range(CORRECTIONS):
                corner = sites.at(shares, first).harmful(np.array([row]))[0]
                if (corner == shares).all():
                    break
                # Where the corners disagree, the worst case may lie between them.
                shares = shares + (corner - shares) / (number + 1)
                found.append(shares)
        if len(seen) == LIMITS:
            break
    return found

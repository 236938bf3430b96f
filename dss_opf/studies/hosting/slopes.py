"""How each limit moves with the power at each site, by our own power flow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.model import Model

# Bounds the memory of the dense sensitivities. The result does not depend on it.
_AT_A_TIME = 256


class Slopes:
    """For a model whose units are sites. They steer a search, and OpenDSS judges its result."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._idle = Expansion(model, model.evaluate(np.zeros(len(model.problem.units), complex)))

    def at(self, kw: ndarray, rows: ndarray) -> ndarray:
        """Some limits' excess for each kW more at each site, where the sites give `kw`."""
        try:
            point = self._model.evaluate(kw + 0j, self._idle.point) if kw.any() else None
            return np.hstack([*self._parts(Expansion(self._model, point) if point else None, rows)])
        except NoPowerFlow:
            return self.at(0 * kw, rows)

    def room_alone_kw(self, room: ndarray) -> ndarray:
        """What each site could export alone, to first order, where the limits have this `room`."""
        parts = self._parts(None, np.arange(len(room)))
        use = [(part / room[:, None]).max(axis=0, initial=1e-12) for part in parts]
        return 1 / np.concatenate(use)

    def _parts(self, expansion: Expansion | None, rows: ndarray) -> Iterator[ndarray]:
        expansion, scale = expansion or self._idle, self._model.scale_kva[::2]
        columns, rows_v = expansion.columns.tocsc()[:, ::2], expansion.rows_v[rows]
        if len(rows) < min(len(scale), _AT_A_TIME):
            yield -(expansion.factors.solve(rows_v.toarray().T, trans="T").T @ columns) / scale
            return
        for start in range(0, len(scale), _AT_A_TIME):
            part = slice(start, start + _AT_A_TIME)
            yield -(rows_v @ expansion.factors.solve(columns[:, part].toarray())) / scale[part]

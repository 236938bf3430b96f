"""The kinks in the steps' objectives, as rows of the horizon's program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.problem.coupling.base import LinearRows, Powers, Window
from dss_opf.problem.coupling.energy_window import EnergyWindow
from dss_opf.problem.objectives import EXPORTS
from dss_opf.solvers.continuous.repricing import with_objective
from dss_opf.solvers.model import Model

Windows = Sequence[tuple[Powers, Window]]


def smoothed(
    models: list[Model], windows: Windows, exporting: ndarray | None
) -> tuple[list[Model], Windows]:
    """The same problem: models with no kinks, and windows that have them.

    The first move takes the steps `exporting` to export, if they are given.
    """
    objectives = [model.problem.objective for model in models]
    if any(objective.source.below for objective in objectives):
        buy, sell = np.array([objective.guiding_prices for objective in objectives]).T
        objectives = [each.at_price(price) for each, price in zip(objectives, buy, strict=True)]
        exports = _ExportWindow(sell - buy, models[0].problem.limits.size_kva, exporting)
        windows = [*windows, (_Exports(), exports)]
    if objectives[0].battery_losses:
        objectives = [replace(each, battery_losses=None) for each in objectives]
        windows = [
            (coupling, replace(w, counts_losses=True) if isinstance(w, EnergyWindow) else w)
            for coupling, w in windows
        ]
    return [*map(with_objective, models, objectives)], windows


class _Exports(Powers):
    name, on_source = EXPORTS, True


@dataclass(eq=False)
class _ExportWindow(Window):
    extra: ndarray  # what an exported kW earns beyond the price of imports, at each step
    size_kw: float
    exporting: ndarray | None

    def cost(self, kw: ndarray) -> float:
        return float(self.extra @ np.minimum(kw[:, 0], 0))

    def admits(self, kw: ndarray) -> bool:
        return True

    def rows(self, kw: ndarray) -> LinearRows:
        """Its variables are the rises of each step's cost, which stays above two lines."""
        # Where exports earn more than imports cost, the cost is the lesser of its two lines.
        # Either then overstates it, so a move that gains by the present one truly gains.
        exporting = kw < 0 if self.exporting is None else self.exporting[:, None]
        extra, self.exporting = self.extra[:, None], None
        slopes = np.where(extra < 0, [0 * extra, extra], extra * exporting)
        now, every = slopes * kw, sparse.eye_array(len(kw))
        size = self.size_kw * np.abs(extra).max()
        by_kw = sparse.vstack([sparse.diags_array(each.ravel()) for each in slopes / size], "csr")
        limit = (now.max(axis=0) - now).ravel() / size
        return LinearRows(by_kw, limit, -sparse.vstack([every, every]), size)

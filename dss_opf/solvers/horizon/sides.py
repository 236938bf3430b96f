"""Which steps should export, where exports earn more than imports cost.

The cost is then not convex, and the solver keeps each step on the side of zero where it starts. A
mixed-integer program over the coupled units alone, with no network, proposes other sides.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.problem.coupling.energy_window import EnergyWindow
from dss_opf.solvers.horizon.kinks import Windows
from dss_opf.solvers.horizon.ranges import MAX_NODES
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Point


def best_sides(models: list[Model], points: list[Point], windows: Windows) -> ndarray | None:
    """Whether each step exports in the cheapest schedule found; None if there is nothing new."""
    buy, sell = np.array([model.problem.objective.prices for model in models]).T
    unit = np.concatenate([np.zeros(0, int), *(coupling.units for coupling, _ in windows)])
    if not (len(unit) and (sell > buy).any()):
        return None
    from scipy.optimize import Bounds, LinearConstraint, milp

    kva, now_kw = np.array([p.kva for p in points]), np.array([p.source_kva.real for p in points])
    ranges = np.array([(m.problem.units.kw_min, m.problem.units.kw_max) for m in models])
    low, high = (ranges - kva.real[:, None])[:, :, unit].transpose(1, 0, 2)
    most_in, most_out = np.maximum([now_kw - low.sum(axis=1), high.sum(axis=1) - now_kw], 0)
    every, each_unit = sparse.eye_array(len(points)), np.eye(kva.shape[1], dtype=complex)[unit]
    by_kw, limits, own, own_cost = [], [], [], []
    for coupling, window in windows:
        fresh = replace(window) if isinstance(window, EnergyWindow) else window
        rows = fresh.rows(coupling.powers(kva, now_kw))
        powers = sparse.kron(every, coupling.powers(each_unit, -np.ones(len(unit))).T)
        by_kw.append(rows.by_kw @ powers)
        limits.append(rows.limit)
        own.append(rows.own)
        own_cost.append(rows.own_costs)

    # The variables: each unit's change of kW, the import, the export, a flag, the windows' own.
    matrix = sparse.block_array(
        [
            [sparse.kron(every, np.ones((1, len(unit)))), every, -every, None, None],
            [None, every, None, sparse.diags_array(most_in), None],
            [None, None, every, sparse.diags_array(-most_out), None],
            [sparse.vstack(by_kw), None, None, None, sparse.block_diag(own)],
        ]
    )
    upper = np.concatenate([now_kw, most_in, 0 * now_kw, *limits])
    lower = np.append(now_kw, np.full(len(upper) - len(now_kw), -np.inf))
    none, free = 0 * now_kw, np.full(sum(map(len, own_cost)), np.inf)
    answer = milp(
        np.concatenate([np.zeros(low.size), buy, -sell, none, *own_cost]),
        integrality=np.pad(sell > buy, (low.size + 2 * len(buy), len(free))),
        bounds=Bounds(
            np.concatenate([low.ravel(), none, none, none, -free]),
            np.concatenate([high.ravel(), most_in, most_out, none + 1, free]),
        ),
        constraints=LinearConstraint(matrix, lower, upper),
        options={"node_limit": MAX_NODES},
    )
    if answer.x is None:
        return None
    imported_kw, exported_kw = answer.x[low.size :][: 2 * len(buy)].reshape(2, -1)
    exporting = exported_kw > imported_kw
    return exporting if (exporting != (now_kw < 0))[sell > buy].any() else None

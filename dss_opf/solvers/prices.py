"""Nodal prices: what a little more load at each place would cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.network.grid import Grid
from dss_opf.network.parts import Pairs, with_ground
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.model import LimitRows, Model
from dss_opf.solvers.point import Solution


def nodal_prices(model: Model, solution: Solution, pairs: Pairs) -> ndarray:
    """The objective's slope in kW + j its slope in kvar, for load across each pair."""
    if not len(pairs):
        return np.zeros(0, complex)
    # An eliminated node has a price too, so this needs the whole grid.
    grid = Grid.of(model.problem.network, model.positions, reduce=False).at(model.positions)
    whole = Model(model.problem, grid, LimitRows.of(model.problem.limits, grid))
    v_pu = solution.point.flow.node_v_pu
    flow = replace(solution.point.flow, grid=grid, v_pu=v_pu[grid.kept])
    adjoint = Expansion(whole, replace(solution.point, flow=flow)).adjoint(solution.multipliers)
    v, weight = with_ground(v_pu), with_ground(grid.expand @ adjoint)
    return np.conj(
        (weight[pairs.node_a] - weight[pairs.node_b]) / (v[pairs.node_a] - v[pairs.node_b])
    )

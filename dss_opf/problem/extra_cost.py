"""Add a user's own cost to an objective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from dss_opf.network.feeder import Network
from dss_opf.problem.controls import Units
from dss_opf.problem.objectives import Objective
from dss_opf.problem.sums import QuadraticCost


def with_extra_cost(
    objective: Objective, cost: QuadraticCost, network: Network, units: Units, size_kva: float
) -> Objective:
    """A square of one power alone joins that power's own terms, which the proof takes exactly."""
    sums = cost.sums.on(network, units)
    weights = sparse.hstack([sums.by_setpoints, sparse.csr_array(sums.by_source)], format="csr")
    weights.eliminate_zeros()
    own = objective.units, objective.source
    centre, slope, weight = (
        np.concatenate([getattr(terms, name).ravel() for terms in own])
        for name in ("centre", "slope", "weight")
    )
    linear, at_centre = weights[[0]].toarray().ravel(), weights @ centre + sums.offset
    squared = np.arange(len(sums)) > 0
    alone = squared & (np.diff(weights.indptr) <= 1)
    slope = slope + linear + 2 * (alone * at_centre) @ weights
    weight = weight + alone @ weights.power(2)
    constant = objective.constant + at_centre[0] + at_centre[alone] @ at_centre[alone]
    joint = np.flatnonzero(squared & ~alone)

    reach = np.append(np.maximum(np.abs(units.low), np.abs(units.high)), [size_kva, size_kva])
    steepest = 2 * (squared * (abs(weights) @ reach + np.abs(sums.offset))) @ abs(weights)
    slope, weight = slope.reshape(-1, 2), weight.reshape(-1, 2)
    return replace(
        objective,
        units=replace(objective.units, slope=slope[:-1], weight=weight[:-1]),
        source=replace(objective.source, slope=slope[-1:], weight=weight[-1:]),
        constant=float(constant),
        squares=sums.take(joint) if len(joint) else None,
        steepest=float(steepest.max()),
        plain_charges=objective.charges,
    )

"""The part of a feeder that a study judges, from which each kind of limit takes its places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Pairs
from dss_opf.problem.limits.base import Voltages
from dss_opf.problem.matching import resolve
from dss_opf.problem.study import Study


@dataclass(frozen=True, eq=False)
class VoltageBands(Pairs):
    """low ≤ |V_a - V_b| / nominal ≤ high, once for each pair of conductors."""

    low_pu: ndarray
    high_pu: ndarray
    leg: ndarray  # a leg across the pair, or -1


@dataclass(frozen=True, eq=False)
class Scope:
    """A network, and the pairs of conductors whose voltage is judged."""

    network: Network
    pairs: VoltageBands
    across: Voltages  # each pair's voltage, over its nominal one
    leg_row: ndarray  # for each leg, its row of `pairs`; -1 if none bounds it
    size_kva: float  # of the feeder

    @classmethod
    def of(cls, network: Network, study: Study, size_kva: float | None = None) -> Scope:
        """The size is that of all devices together, unless it is given."""
        pairs, leg_row = _judged_pairs(network, study)
        nodes = np.column_stack([pairs.node_a, pairs.node_b])
        across = Voltages(nodes, np.outer(1 / pairs.nominal_pu, [1.0, -1.0]))
        own_kva = max(float(np.hypot(network.devices.kw_max, network.devices.kvar).sum()), 1.0)
        return cls(network, pairs, across, leg_row, size_kva or own_kva)


def _judged_pairs(network: Network, study: Study) -> tuple[VoltageBands, ndarray]:
    legs, buses, every = network.legs, network.buses, network.bus_pairs
    low, high = np.full(len(buses), study.vmin), np.full(len(buses), study.vmax)
    named = np.zeros(len(buses), bool)
    if study.buses:
        row_of = {name: row for row, name in enumerate(buses.name)}
        for name, options in resolve(study.buses, row_of, "bus").items():
            row = row_of[name]
            low[row], high[row] = options.vmin or study.vmin, options.vmax or study.vmax
            named[row] = True
            if low[row] >= high[row]:
                raise InputError(f"Bus {name} has vmin {low[row]} and vmax {high[row]}. Part them.")
    # A bus that the study names is judged even if it serves nobody.
    named[network.devices.bus] = False
    named[network.devices.bus[network.floating]] = True
    every = every.take(named[network.nodes.bus[every.node_a]] | (study.limits_at == "all"))

    live = np.flatnonzero(legs.live & ~np.isin(legs.device, network.floating))
    pairs = Pairs.join([Pairs(legs.node_a, legs.node_b, legs.nominal_pu).take(live), every])
    ends = np.sort([pairs.node_a, pairs.node_b], axis=0) - GROUND
    key = ends[1].astype(np.int64) * (len(network.nodes) + 1) + ends[0]
    _, first, pair_of = np.unique(key, return_index=True, return_inverse=True)
    leg_row = np.full(len(legs), -1)
    leg_row[live] = pair_of[: len(live)]
    leg_row[network.balanced_legs] = -1  # The limits do not bound what these legs answer to.
    pairs, bus = pairs.take(first), network.nodes.bus[ends[1, first] + GROUND]
    leg = np.append(live, np.full(len(every), -1))[first]
    limits = VoltageBands(pairs.node_a, pairs.node_b, pairs.nominal_pu, low[bus], high[bus], leg)
    return limits, leg_row

"""What must hold: voltages, currents, unbalance and export."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.feeder import Network
from dss_opf.network.parts import GROUND, Pairs, Table, with_ground
from dss_opf.problem.matching import resolve
from dss_opf.problem.study import Study

# Weights that give three times the positive and the negative sequence of three phases.
POSITIVE = np.exp(2j * np.pi / 3 * np.arange(3))
NEGATIVE = POSITIVE.conj()
# How far past each kind of limit a value may lie and still pass, in the unit of `Limits.units`:
# about how closely OpenDSS's own arithmetic can be trusted.
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class VoltageLimits(Pairs):
    """low ≤ |V_a - V_b| / nominal ≤ high, once for each pair of conductors."""

    low_pu: ndarray
    high_pu: ndarray
    leg: ndarray  # a leg across the pair, or -1


@dataclass(frozen=True, eq=False)
class CurrentLimits(Table):
    """|I| ≤ amps, for entries of `Branches.node`."""

    conductor: ndarray
    amps: ndarray


@dataclass(frozen=True, eq=False)
class Limits:
    """Every limit of a study.

    Solvers and the validator number them alike: all lower voltage limits, all upper ones, the
    currents, the unbalances, then export.
    """

    voltage: VoltageLimits
    leg_row: ndarray  # for each leg, its row of `voltage`; -1 for a leg that is not live
    current: CurrentLimits
    phases: ndarray  # (buses, 3): the nodes of each three-phase bus whose unbalance is limited
    max_unbalance: float
    max_export_kw: float | None
    size_kva: float  # the feeder's size, which the export limit is measured against

    @property
    def kinds(self) -> ndarray:
        """The kind of each limit, by the name of the option that sets it."""
        names = np.array(["vmin", "vmax", "rating", "unbalance", "export"], dtype=object)
        return np.repeat(names, self.counts)

    @property
    def counts(self) -> list[int]:
        """How many limits there are of each kind."""
        pairs, export = len(self.voltage), int(self.max_export_kw is not None)
        return [pairs, pairs, len(self.current), len(self.phases), export]

    @property
    def bounds(self) -> ndarray:
        """Each limit's value: in per unit, amperes, a fraction or kW."""
        return np.concatenate(
            [
                self.voltage.low_pu,
                self.voltage.high_pu,
                self.current.amps,
                np.full(len(self.phases), self.max_unbalance),
                [] if self.max_export_kw is None else [self.max_export_kw],
            ]
        )

    @property
    def units(self) -> ndarray:
        """The change of each value that counts as one unit of excess; negative for a floor."""
        units = np.repeat([-1.0, 1.0, 1.0, 1.0, self.size_kva], self.counts)
        # 10% of a rating weighs as much as 0.01 per unit of voltage.
        units[2 * len(self.voltage) :][: len(self.current)] = 10 * self.current.amps
        return units

    def values(self, v_pu: ndarray, amps: ndarray, source_kw: float) -> ndarray:
        """What each limit bounds, from node voltages and the currents of `current.conductor`."""
        v, pairs = with_ground(v_pu), self.voltage
        across = np.abs(v[pairs.node_a] - v[pairs.node_b]) / pairs.nominal_pu
        unbalance = np.abs(v[self.phases] @ NEGATIVE) / np.abs(v[self.phases] @ POSITIVE)
        export = [] if self.max_export_kw is None else [-source_kw]
        return np.concatenate([across, across, np.abs(amps), unbalance, export])

    def excess(self, values: ndarray) -> ndarray:
        """How far each limit is broken, in `units`; negative where it holds."""
        return (values - self.bounds) / self.units

    def widened(self, excess: float) -> Limits:
        """Every limit moved outwards by `excess`, in `units`."""
        voltage, export = self.voltage, self.max_export_kw
        return replace(
            self,
            voltage=replace(
                voltage, low_pu=voltage.low_pu - excess, high_pu=voltage.high_pu + excess
            ),
            current=replace(self.current, amps=self.current.amps * (1 + 10 * excess)),
            max_unbalance=self.max_unbalance + excess,
            max_export_kw=None if export is None else export + excess * self.size_kva,
        )

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, str, str]]:
        """Where some limits are: each one's element (if any), its bus and its nodes."""
        voltage, branches, entry = self.voltage, network.branches, self.current.conductor
        owner = with_ground(network.devices.name[network.legs.device], "")[voltage.leg]
        blank, export = np.full(len(self.phases), "", object), self.counts[-1]
        source = network.sources[0]
        element = np.concatenate(
            [owner, owner, branches.name[branches.layout[0][entry]], blank, [source.name] * export]
        )[rows]
        first = [
            *[voltage.node_a] * 2,
            branches.node[entry],
            self.phases[:, 0],
            source.node[:export],
        ]
        node_a = np.concatenate(first)[rows]
        node_b = np.concatenate([*[voltage.node_b] * 2, *first[2:]])[rows]
        bus = network.buses.name[network.nodes.bus[np.maximum(node_a, node_b)]]
        number = with_ground(network.nodes.number)
        nodes = [
            f"{a}.{b}" if row < 2 * len(voltage) else str(a) * bool(row < sum(self.counts[:3]))
            for row, a, b in zip(rows, number[node_a], number[node_b], strict=True)
        ]
        return list(zip(element, bus, nodes, strict=True))


def build_limits(network: Network, study: Study) -> Limits:
    """The limits of a study."""
    voltage, leg_row = _voltage_limits(network, study)
    branches = network.branches
    conductor = branches.rated if study.ratings != "off" else np.zeros(0, int)
    conductor = conductor[with_ground(network.nodes.energised)[branches.node[conductor]]]
    amps = branches.emergency_amps if study.ratings == "emergency" else branches.normal_amps
    current = CurrentLimits(conductor, study.max_loading * amps[branches.layout[0][conductor]])
    phases = network.three_phase[: 0 if study.max_unbalance is None else None]
    judged = network.nodes.bus[np.maximum(voltage.node_a, voltage.node_b)]
    return Limits(
        voltage,
        leg_row,
        current.take(current.amps > 0),
        phases[np.isin(network.nodes.bus[phases[:, 0]], judged)],
        study.max_unbalance or 0.0,
        study.max_export_kw,
        max(float(np.hypot(network.devices.kw_max, network.devices.kvar).sum()), 1.0),
    )


def _voltage_limits(network: Network, study: Study) -> tuple[VoltageLimits, ndarray]:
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
    limits = VoltageLimits(pairs.node_a, pairs.node_b, pairs.nominal_pu, low[bus], high[bus], leg)
    return limits, leg_row

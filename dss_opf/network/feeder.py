"""The feeder: everything that the solvers know about a circuit."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import InputError, did_you_mean
from dss_opf.network import display, topology
from dss_opf.network.conventions import GROUND, WOUND
from dss_opf.network.curves import Curves
from dss_opf.network.discrete.base import DiscreteControl
from dss_opf.network.discrete.taps import Tap
from dss_opf.network.parts import (
    Branches,
    Buses,
    Devices,
    Legs,
    Loading,
    Nodes,
    Pairs,
    Source,
    with_ground,
)
from dss_opf.network.realform import Sparse
from dss_opf.network.seasons import Seasons

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Network:
    """A circuit as arrays. `parts` gives the numbering, the units and the signs."""

    buses: Buses
    nodes: Nodes
    branches: Branches
    sources: tuple[Source, ...]
    devices: Devices
    legs: Legs
    curves: Curves
    bus_pairs: Pairs
    three_phase: ndarray  # (buses, 3): each three-phase bus's nodes, in positive sequence
    discrete: dict[str, DiscreteControl]  # by element name
    frequency_hz: float
    # (devices, 3): the legs of each inverter that answers to the positive sequence alone
    balanced_legs: ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    seasons: Seasons | None = None
    # The three-phase devices whose star point nothing fixes. Their bus is judged, not their legs.
    floating: ndarray = field(default_factory=lambda: np.zeros(0, int))
    # How far OpenDSS's own voltages on this circuit may be off, from rounding and jitter.
    resolution_pu: float = 0.0
    # The protective devices that cut off load as the circuit was solved, each with words on it.
    tripped: tuple[tuple[str, str], ...] = ()
    # Words on the script's ratings that no limit on currents heeds.
    rating_caveats: tuple[str, ...] = ()

    @cached_property
    def base_volts(self) -> ndarray:
        """Each node's voltage base."""
        return 1000 * self.buses.base_kv[self.nodes.bus]

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        """Each node as `bus.node`."""
        each = zip(self.buses.name[self.nodes.bus], self.nodes.number.tolist(), strict=True)
        return tuple(f"{bus}.{number}" for bus, number in each)

    @cached_property
    def source_buses(self) -> ndarray:
        """The buses at which a source stands."""
        node = np.concatenate([source.node for source in self.sources])
        return np.unique(self.nodes.bus[node[node != GROUND]])

    @cached_property
    def leg_share(self) -> ndarray:
        """Each leg's consumption for one kW of its device."""
        device = self.legs.device
        return self.devices.sign[device] / np.bincount(device)[device]

    @cached_property
    def leg_filter(self) -> Sparse:
        """The voltage that each leg answers to, from the voltages across the legs."""
        count, three = len(self.legs), self.balanced_legs
        plain = np.setdiff1d(np.arange(count), three)
        turns = np.exp(2j * np.pi / 3 * (np.arange(3) - np.arange(3)[:, None])).ravel() / 3
        rows, columns = np.repeat(three, 3, axis=1), np.tile(three, 3)
        values = np.append(np.ones(len(plain)), np.tile(turns, len(three)))
        places = np.append(plain, rows), np.append(plain, columns)
        return sparse.csr_array((values, places), shape=(count, count))

    def leg_voltages(self, v_pu: ndarray) -> ndarray:
        """The voltage that each leg answers to, from every node's."""
        v = with_ground(v_pu)
        across = v[self.legs.node_a] - v[self.legs.node_b]
        return self.leg_filter @ across if len(self.balanced_legs) else across

    @property
    def loading(self) -> Loading:
        """What the legs draw as the circuit stands."""
        kva = (self.devices.kw + 1j * self.devices.kvar)[self.legs.device]
        return Loading(kva * self.leg_share, self.legs.rated_pu, self.curves)

    @property
    def regulators(self) -> list[str]:
        """The tap changers under a RegControl."""
        return [n for n, each in self.discrete.items() if isinstance(each, Tap) and each.regulated]

    @cached_property
    def device_row(self) -> dict[str, int]:
        """Each device's row, by element name."""
        return {name: row for row, name in enumerate(self.devices.name)}

    def branches_at(self, positions: Mapping[str, int]) -> Branches:
        """The branches with the named taps and capacitors moved."""
        values = self.branches.y_siemens.copy()
        for name, position in positions.items():
            element = self.discrete[name]
            span = slice(*self.branches.y_start[element.branch : element.branch + 2])
            values[span] = element.admittance_siemens(position).ravel()
        return replace(self.branches, y_siemens=values)

    def rated_at(self, hour: float) -> Network:
        """The network with the seasonal ratings of an hour; itself if it has those already."""
        branches = self.seasons.at(self.branches, hour) if self.seasons else self.branches
        return self if branches is self.branches else replace(self, branches=branches)

    def device_rows(self, names: ndarray) -> ndarray:
        """The rows of the named devices."""
        return np.array([self.device_row[name] for name in names], int)

    def pair_names(self, node_a: ndarray, node_b: ndarray) -> list[str]:
        """Pairs of conductors as OpenDSS writes them: `671.1.2`, or `671.1.0` to ground."""
        number = with_ground(self.nodes.number)
        bus = self.buses.name[self.nodes.bus[np.maximum(node_a, node_b)]]
        return [f"{n}.{a}.{b}" for n, a, b in zip(bus, number[node_a], number[node_b], strict=True)]


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """An imported circuit, from `read`, `from_script` or `from_opendss`.

    One feeder serves any number of studies and never changes. It holds a copy of its script, so
    it needs none of its files again, and it can be pickled.

    Attributes:
        name: The circuit's name.
        notes: What was left out or mended.
        opendss_v_pu: Each node's complex voltage as OpenDSS solved it. No solver starts from it.
        study: The path of a bundled model's study file; else None.
    """

    name: str
    notes: tuple[str, ...]
    network: Network
    opendss_v_pu: ndarray
    # The script that the validator loads afresh.
    script: Any
    study: str | None = None
    # An edit needs OpenDSS, which lies above this layer, so the importer supplies it.
    _editor: Callable[[Feeder, Any, Any], Feeder] = field(kw_only=True)

    def __repr__(self) -> str:
        return display.one_line(self.name, self.network.buses, self.network.devices)

    def _repr_html_(self) -> str:
        network, origin = self.network, self.script.path.name.strip("<>")
        parts = network.buses, network.nodes, network.branches, network.devices
        return display.html(self.name, origin, network.frequency_hz, *parts, self.notes)

    def edited(
        self, commands: str | Iterable[str], *, folder: str | os.PathLike[str] | None = None
    ) -> Feeder:
        """A new feeder, with OpenDSS commands after the last line of this one's script.

        This feeder stays as it is. The new one is solved with its own controls live, a new bus
        gets its voltage base from what feeds it, and a bundled model keeps its study.

        `commands` is one command, several lines, or a list of them. Files that they name are
        looked for in `folder`; by default, in the working folder and then beside the script.

        An `InputError` names the line of a command that is wrong, that edits an element which
        does not exist, or that puts a device on a bus or phase which does not.
        """
        return self._editor(self, commands, folder)

    @property
    def buses(self) -> DataFrame:
        """A row for each bus: its nodes, its line-to-neutral base and its coordinates."""
        buses, nodes = self.network.buses, self.network.nodes
        numbers: list[list[str]] = [[] for _ in range(len(buses))]
        for bus, number in sorted(zip(nodes.bus.tolist(), nodes.number.tolist(), strict=True)):
            numbers[bus].append(str(number))
        return _frame(
            bus=buses.name,
            nodes=[".".join(at_bus) for at_bus in numbers],
            base_kv=buses.base_kv,
            energised=np.bincount(nodes.bus, nodes.energised, len(buses)) > 0,
            x=buses.x,
            y=buses.y,
        )

    @property
    def branches(self) -> DataFrame:
        """A row for each line, transformer, reactor and capacitor."""
        network, branches = self.network, self.network.branches
        branch, terminal, _ = branches.layout
        at = np.full((len(branches), max(2, branches.terminals.max(initial=0))), GROUND)
        np.maximum.at(at, (branch, terminal), with_ground(network.nodes.bus, GROUND)[branches.node])
        names = np.append(network.buses.name, "")
        return _frame(
            element=branches.name,
            bus1=names[at[:, 0]],
            bus2=names[at[:, 1]],
            phases=branches.phases,
            length_km=branches.length_km,
            normal_amps=branches.normal_amps,
            emergency_amps=branches.emergency_amps,
        )

    @property
    def devices(self) -> DataFrame:
        """A row for each load, PV system, generator and battery, with what it can deliver."""
        devices = self.network.devices
        columns = ("kw", "kvar", "kw_min", "kw_max", "kvar_min", "kvar_max", "kva")
        return _frame(
            element=devices.name,
            bus=self.network.buses.name[devices.bus],
            **{column: getattr(devices, column) for column in columns},
        )

    @property
    def legs(self) -> DataFrame:
        """A row for each wye or delta leg, with its share of the device's kW and kvar."""
        network, legs, devices = self.network, self.network.legs, self.network.devices
        number, bus = with_ground(network.nodes.number), devices.bus[legs.device]
        share = np.abs(network.leg_share)
        return _frame(
            element=devices.name[legs.device],
            leg=legs.number,
            bus=network.buses.name[bus],
            node1=number[legs.node_a],
            node2=number[legs.node_b],
            connection=np.where(legs.nominal_pu > 1.5, "delta", "wye"),
            nominal_kv=legs.nominal_pu * network.buses.base_kv[bus],
            kw=devices.kw[legs.device] * share,
            kvar=devices.kvar[legs.device] * share,
        )

    def admittance_matrix(self) -> tuple[sparse.csr_array, list[str]]:
        """The network's nodal admittance matrix in siemens, and the `bus.node` of each row.

        It holds every line, transformer, reactor, capacitor and fault in service, with taps,
        capacitor steps and opened conductors as they stand. So its product with the voltages to
        ground, in volts, is the current that devices and sources inject at each node, in amperes.

        OpenDSS's system Y is this plus the admittances of the sources, loads, generators, PV
        systems and batteries. The nodes are in its `YNodeOrder`, neutrals and de-energised ones
        included, and ground has no row.
        """
        branches, count = self.network.branches, len(self.network.nodes)
        row, column = (branches.node[entry] for entry in topology.matrix_entries(branches))
        kept = (row != GROUND) & (column != GROUND) & (branches.y_siemens != 0)
        entries = branches.y_siemens[kept], (row[kept], column[kept])
        return sparse.csr_array(entries, shape=(count, count)), list(self.network.node_names)

    def admittance_siemens(self, element: str) -> DataFrame:
        """A branch's primitive admittance matrix, labelled `bus.node`."""
        branch = self._branch(element)
        labels = self._labels(self.network.branches.nodes(branch).ravel())
        return _matrix(self.network.branches.admittance_siemens(branch), labels)

    def series_impedance_ohm(self, element: str) -> DataFrame:
        """A branch's series impedance by phase.

        A transformer's is seen from its other windings, with the first one shorted.
        """
        kind, y, nodes, first = self._ports(element)
        others = (nodes != GROUND) & ~first
        if kind in WOUND:
            # The cut drops the anti-float admittance, which is all that an ungrounded winding has.
            y, nodes = _merged(y, nodes, others)
            return _matrix(np.linalg.pinv(y, rcond=1e-6), self._labels(nodes))
        through = -y[np.ix_(first, ~first)]
        if not others.any():
            raise InputError(
                f"{element} is a shunt, and has no series impedance. "
                "Use `shunt_admittance_siemens`.",
                element=element,
            )
        if not through.diagonal().all():
            raise InputError(f"{element} is open. Close it in the script.", element=element)
        return _matrix(np.linalg.pinv(through), self._labels(nodes[first]))

    def shunt_admittance_siemens(self, element: str) -> DataFrame:
        """What a branch draws at its first terminal with the others open, by phase."""
        kind, y, nodes, first = self._ports(element)
        if kind == "line":
            # A line is a pi section: report the two ends together, as its data sheet does.
            ends = y[np.ix_(first, first)] + y[np.ix_(first, ~first)]
            return _matrix(2 * ends, self._labels(nodes[first]))
        y, merged = _merged(y, nodes, nodes != GROUND)
        near = np.isin(merged, nodes[first])
        through = y[np.ix_(near, ~near)] @ np.linalg.pinv(y[np.ix_(~near, ~near)])
        shunt = y[np.ix_(near, near)] - through @ y[np.ix_(~near, near)]
        return _matrix(shunt, self._labels(merged[near]))

    def _ports(self, element: str) -> tuple[str, ndarray, ndarray, ndarray]:
        """A branch's class, its matrix, its nodes, and which of those are at its first terminal."""
        branch, branches = self._branch(element), self.network.branches
        nodes = branches.nodes(branch).ravel()
        first = np.arange(len(nodes)) < branches.conductors[branch]
        return branches.kind[branch], branches.admittance_siemens(branch), nodes, first

    def _branch(self, element: str) -> int:
        names = self.network.branches.name
        found = np.flatnonzero(names == element.lower())
        if not len(found):
            raise InputError(
                f"{self.name} has no branch '{element}'.{did_you_mean(element, names)} "
                "Use a name from `feeder.branches`.",
                element=element,
            )
        return int(found[0])

    def _labels(self, nodes: ndarray) -> list[str]:
        return [self.network.node_names[n] if n >= 0 else "ground" for n in nodes]


def _merged(y: ndarray, nodes: ndarray, wanted: ndarray) -> tuple[ndarray, ndarray]:
    """A matrix over the `wanted` conductors' nodes, each once: windings can share a neutral."""
    distinct = np.array(list(dict.fromkeys(nodes[wanted])), int)
    on = ((nodes[:, None] == distinct) & wanted[:, None]).astype(float)
    return on.T @ y @ on, distinct


def _frame(**columns: Any) -> DataFrame:
    from pandas import DataFrame

    return DataFrame(columns)


def _matrix(values: ndarray, labels: list[str]) -> DataFrame:
    from pandas import DataFrame

    return DataFrame(values, index=labels, columns=labels)

"""The parts of a feeder, each a table of arrays.

Nodes are numbered from 0 in OpenDSS's own order, and `GROUND` is -1, so that
`with_ground(voltages)[nodes]` reads any conductor. Voltages are in per unit of the bus's
line-to-neutral base. Signs of kW and kvar are OpenDSS's: a load's are positive when it
consumes, any other device's when it produces.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from dss_opf.network.conventions import GROUND, OPEN_SIEMENS, WOUND
from dss_opf.network.curves import Curves


def with_ground(values: ndarray, ground: complex | str = 0) -> ndarray:
    """Per-node values, with ground's own value at index `GROUND`."""
    return np.append(values, np.array(ground, dtype=values.dtype))


def spans(counts: ndarray) -> tuple[ndarray, ndarray]:
    """For runs of the given lengths laid end to end: each item's run, and its place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns of equal length."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: ndarray) -> Self:
        """Some of the rows."""
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Several tables, one after another."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    """Buses, with line-to-neutral bases. Coordinates are NaN where the script gives none."""

    name: ndarray
    base_kv: ndarray
    x: ndarray
    y: ndarray


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """One conductor of one bus."""

    bus: ndarray
    number: ndarray
    energised: ndarray


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines, transformers, reactors and capacitors, each as its primitive admittance matrix.

    `node` lists every branch's conductors, terminal by terminal, and `y_siemens` every
    branch's matrix, row by row.
    """

    name: ndarray
    kind: ndarray
    phases: ndarray
    terminals: ndarray
    conductors: ndarray  # at each terminal
    normal_amps: ndarray  # 0 for no rating
    emergency_amps: ndarray
    default_rating: ndarray  # (branches, 2): whether those are OpenDSS's defaults for a line
    length_km: ndarray  # NaN where the script gives no unit
    node: ndarray
    y_siemens: ndarray

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def order(self) -> ndarray:
        """The size of each branch's matrix."""
        return self.terminals * self.conductors

    @cached_property
    def node_start(self) -> ndarray:
        """Where each branch begins in `node`, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(self.order)])

    @cached_property
    def y_start(self) -> ndarray:
        """Where each branch begins in `y_siemens`, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(self.order**2)])

    @cached_property
    def layout(self) -> tuple[ndarray, ndarray, ndarray]:
        """For each entry of `node`: its branch, its terminal and its conductor, all from 0."""
        branch, place = spans(self.order)
        terminal, conductor = np.divmod(place, self.conductors[branch])
        return branch, terminal, conductor

    @property
    def own_siemens(self) -> ndarray:
        """For each entry of `node`, the diagonal of its branch's matrix."""
        branch, place = spans(self.order)
        return self.y_siemens[self.y_start[branch] + place * (self.order[branch] + 1)]

    @cached_property
    def in_series(self) -> ndarray:
        """Which branches are lines, transformers or series reactors."""
        second = self.node[self.node_start[:-1] + self.conductors * (self.terminals > 1)]
        reactor = (self.kind == "reactor") & (second != GROUND)
        return reactor | np.isin(self.kind, ("line", *WOUND))

    @cached_property
    def rated(self) -> ndarray:
        """The entries of `node` that a rating covers: the phases at terminal 1, as in OpenDSS."""
        branch, terminal, conductor = self.layout
        carries = self.in_series & (self.normal_amps > 0)
        return np.flatnonzero(carries[branch] & (terminal == 0) & (conductor < self.phases[branch]))

    @property
    def opened(self) -> ndarray:
        """Which entries of `node` have no admittance, but for a delta winding's unused neutral."""
        unused = np.isin(self.kind, WOUND)[self.layout[0]] & (self.node == GROUND)
        return (np.abs(self.own_siemens) <= OPEN_SIEMENS) & ~unused

    def peak_amps(self, amps: ndarray) -> ndarray:
        """Each branch's largest rated current, from the currents into every entry of `node`."""
        peak = np.zeros(len(self))
        np.maximum.at(peak, self.layout[0][self.rated], np.abs(amps[self.rated]))
        return peak

    def nodes(self, branch: int) -> ndarray:
        """One branch's nodes, a row for each terminal."""
        span = slice(*self.node_start[branch : branch + 2])
        return self.node[span].reshape(self.terminals[branch], -1)

    def admittance_siemens(self, branch: int) -> ndarray:
        """One branch's primitive admittance matrix."""
        span = slice(*self.y_start[branch : branch + 2])
        return self.y_siemens[span].reshape(self.order[branch], -1)


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage or current source as a Norton equivalent: it injects `amps - y_siemens V`."""

    name: str
    node: ndarray
    y_siemens: ndarray
    amps: ndarray


@dataclass(frozen=True, eq=False)
class InverterRules(Columns):
    """What ties an inverter's kvar to its kW, and keeps a battery from running at few kW."""

    no_vars_kw: ndarray  # running below this, it gives no kvar,
    supply_ramp: ndarray  # and above it at most this many for each kW; infinite for no such rule
    absorb_ramp: ndarray
    off_kw: ndarray  # a battery that is asked for less idles,
    on_kw: ndarray  # and one that is asked for this much runs
    idle_kw: ndarray  # what it draws while it idles
    var_follows: ndarray  # it gives no kvar while its inverter is off

    @staticmethod
    def none(count: int) -> dict[str, ndarray]:
        """These columns, for devices that have no such rules."""
        zero = {name: np.zeros(count) for name in ("no_vars_kw", "off_kw", "on_kw", "idle_kw")}
        ramps = {name: np.full(count, np.inf) for name in ("supply_ramp", "absorb_ramp")}
        return {**zero, **ramps, "var_follows": np.zeros(count, bool)}

    @property
    def rules(self) -> dict[str, ndarray]:
        """These columns alone."""
        return {column.name: getattr(self, column.name) for column in fields(InverterRules)}

    @property
    def has_rules(self) -> ndarray:
        """Whether any of them applies."""
        return (self.no_vars_kw > 0) | (self.on_kw > 0) | np.isfinite(self.supply_ramp)


@dataclass(frozen=True, eq=False)
class Devices(InverterRules):
    """Loads, PV systems, generators and batteries: what each does now, and what it can do."""

    name: ndarray
    kind: ndarray  # load, pvsystem, generator or storage
    bus: ndarray
    kw: ndarray  # at rated voltage
    kvar: ndarray
    kw_min: ndarray
    kw_max: ndarray  # for a PV system, what the sun gives
    kvar_min: ndarray
    kvar_max: ndarray
    kva: ndarray  # infinite for a load
    governed: ndarray  # by an InvControl, an ExpControl, a dispatcher or its own voltage control
    current_limited: ndarray  # below its Vminpu

    @property
    def sign(self) -> ndarray:
        """Turns a device's kW and kvar into consumption."""
        return np.where(self.kind == "load", 1.0, -1.0)


@dataclass(frozen=True, eq=False)
class Legs(Columns):
    """The two-terminal pieces of the devices. A device's legs share its power equally."""

    device: ndarray
    number: ndarray  # within the device, from 1
    node_a: ndarray
    node_b: ndarray
    rated_pu: ndarray  # the element's own voltage rating across the leg
    nominal_pu: ndarray  # the bus's nominal voltage for this pair of conductors
    live: ndarray  # False where an open conductor leaves only stray voltage


@dataclass(frozen=True, eq=False)
class Pairs(Columns):
    """Pairs of conductors across which a bus's voltage is judged."""

    node_a: ndarray
    node_b: ndarray
    nominal_pu: ndarray


@dataclass(frozen=True, eq=False)
class Loading:
    """What every leg draws: nominal kVA, as consumption, times its curve."""

    nominal_kva: ndarray
    rated_pu: ndarray
    curves: Curves

    def power_kva(self, u_pu: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The power s at leg voltages u, then |u| ds/d|u| and |u|² d²s/d|u|²."""
        nominal = self.nominal_kva.view(float).reshape(-1, 2)
        value, slope, bend = (
            (nominal * part).view(complex).ravel()
            for part in self.curves.evaluate(np.abs(u_pu) / self.rated_pu)
        )
        return value, slope, bend

"""The continuous controls: the kW and kvar of devices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.errors import InputError
from dss_opf.network.feeder import Network
from dss_opf.network.parts import InverterRules, spans
from dss_opf.network.realform import Sparse
from dss_opf.problem.operating_ranges import each_range
from dss_opf.problem.study import CONTROLS, ElementOptions, Study

_POWER_KEYS = {"kw", "kvar", "kva", "min_power_factor", "cost", "per_leg"}
_POSITION_KEYS = {"positions", "gang"}
_CONTROL_OF = {kind: control for control, kinds in CONTROLS.items() for kind in kinds}


@dataclass(frozen=True, eq=False)
class Units(InverterRules):
    """The devices, or single legs, that get a setpoint. Signs are OpenDSS's.

    A setpoint kW + j kvar lies in the box, in the circle of radius `kva`, and between the
    lines kvar = `supply_slope` kW and kvar = -`absorb_slope` kW, with kW taken as positive.
    A `banded` unit takes only parts of that set, which `operating_ranges` gives.
    """

    element: ndarray
    kind: ndarray
    device: ndarray
    leg: ndarray  # 0 for a whole device
    kw: ndarray  # as the circuit stands
    kvar: ndarray
    available_kw: ndarray  # for PV, what the sun gives; else 0
    kw_min: ndarray
    kw_max: ndarray
    kvar_min: ndarray
    kvar_max: ndarray
    kva: ndarray
    supply_slope: ndarray  # infinite where there is no such line
    absorb_slope: ndarray
    cost: ndarray  # per kWh generated, curtailed or shed
    shares_curtailment: ndarray
    full: ndarray  # a battery that draws its idling loss, but cannot charge

    @cached_property
    def banded(self) -> ndarray:
        """Which units have separate operating ranges."""
        battery = self.kind == "storage"
        return np.where(battery, self.has_rules | self.full, self.no_vars_kw > 0)

    @property
    def have_room(self) -> ndarray:
        """Which units have any setpoint."""
        nearest = np.hypot(
            np.clip(0, self.kw_min, self.kw_max), np.clip(0, self.kvar_min, self.kvar_max)
        )
        ordered = (self.kw_min <= self.kw_max) & (self.kvar_min <= self.kvar_max)
        return ordered & (nearest <= self.kva)

    @property
    def low(self) -> ndarray:
        """The box's lower corner, as kW and kvar in turn."""
        return np.column_stack([self.kw_min, self.kvar_min]).ravel()

    @property
    def high(self) -> ndarray:
        """The box's upper corner."""
        return np.column_stack([self.kw_max, self.kvar_max]).ravel()

    @cached_property
    def lines(self) -> tuple[ndarray, ndarray]:
        """Rows Σ weight x[index] ≤ 0, for x holding each unit's kW and kvar in turn.

        `index` and `weight` are (2, rows): the sloped lines, then equal shares of curtailment
        as pairs of opposed rows.
        """
        index, weight = [], []
        for slope, sign in ((self.supply_slope, 1.0), (self.absorb_slope, -1.0)):
            unit = np.flatnonzero(np.isfinite(slope))
            index.append([2 * unit, 2 * unit + 1])
            per_kw = np.where(self.kw_min[unit] < 0, slope[unit], -slope[unit])
            weight.append([per_kw, np.full(len(unit), sign)])
        sharing = np.flatnonzero(self.shares_curtailment)
        sharing = sharing[np.argsort(-self.available_kw[sharing], kind="stable")]
        largest, others = np.repeat(sharing[:1], len(sharing[1:])), sharing[1:]
        for sign in (1.0, -1.0):
            index.append([2 * largest, 2 * others])
            weight.append([sign / self.available_kw[largest], -sign / self.available_kw[others]])
        return np.hstack(index), np.hstack(weight)

    def linear_rows(self) -> Sparse:
        """`lines` as a matrix R, with R x ≤ 0."""
        index, weight = self.lines
        entries = weight.T.ravel(), index.T.ravel(), np.arange(0, index.size + 1, 2)
        return sparse.csr_array(entries, shape=(index.shape[1], 2 * len(self)))

    def clip(self, kva: ndarray) -> ndarray:
        """A setpoint near `kva` that each unit can deliver."""
        floor = np.clip(0.0, self.kvar_min, self.kvar_max)
        reach = np.sqrt(np.maximum(self.kva**2 - floor**2, 0))
        kw = np.clip(np.clip(kva.real, -reach, reach), self.kw_min, self.kw_max)
        room = np.sqrt(np.maximum(self.kva**2 - kw**2, 0))
        with np.errstate(invalid="ignore"):
            high = np.fmin(room, self.supply_slope * np.abs(kw))
            low = np.fmin(room, self.absorb_slope * np.abs(kw))
        return kw + 1j * np.clip(np.clip(kva.imag, -low, high), self.kvar_min, self.kvar_max)


def control_of(element: str) -> str:
    """The word of `control` that moves an element."""
    return _CONTROL_OF[element.partition(".")[0]]


def check_keys(network: Network, chosen: dict[str, ElementOptions]) -> None:
    """Refuse a key that means nothing for its element, since it would be ignored."""
    for name, options in chosen.items():
        wrong = _POSITION_KEYS if name in network.device_row else _POWER_KEYS
        if name.startswith("storage."):
            wrong = wrong | {"min_power_factor", "per_leg", "cost"}
        if (
            options.per_leg
            and network.device_row.get(name) in network.legs.device[network.balanced_legs]
        ):
            wrong = wrong | {"per_leg"}
        for key in sorted(wrong & options.model_fields_set):
            raise InputError(f"'{key}' does not apply to {name}. Remove it.", element=name)


def build_units(network: Network, study: Study, chosen: dict[str, ElementOptions]) -> Units:
    """The continuous controls of a study."""
    rows = np.flatnonzero(
        np.isin(network.devices.kind, [kind for c in study.control for kind in CONTROLS[c]])
    )
    if chosen:
        names = network.devices.name[rows]
        rows = rows[np.array([not (n in chosen and chosen[n].exclude) for n in names], bool)]
    # Only its voltage band holds a drifting star point in OpenDSS, and a setpoint widens that.
    adrift = [row for row in network.floating if network.devices.name[row] not in chosen]
    rows = rows[~np.isin(rows, adrift)]
    devices = network.devices.take(rows)
    load, pv = devices.kind == "load", devices.kind == "pvsystem"
    kw_floor, kvar_floor = study.min_load_share * devices.kw, study.min_load_share * devices.kvar

    no_vars = pv & (devices.kw_max < devices.no_vars_kw)
    full = (devices.kw_min == 0) & (devices.idle_kw > 0)
    kw_min = np.where(full, -devices.idle_kw, devices.kw_min)
    units = Units(
        element=devices.name,
        kind=devices.kind,
        device=rows,
        leg=np.zeros(len(rows), int),
        kw=devices.kw,
        kvar=devices.kvar,
        available_kw=devices.kw_max * pv,
        kw_min=np.where(load, np.minimum(kw_floor, devices.kw), kw_min),
        kw_max=np.where(load, np.maximum(kw_floor, devices.kw), devices.kw_max),
        kvar_min=np.where(load, np.minimum(kvar_floor, devices.kvar), devices.kvar_min * ~no_vars),
        kvar_max=np.where(load, np.maximum(kvar_floor, devices.kvar), devices.kvar_max * ~no_vars),
        kva=devices.kva.copy(),
        supply_slope=np.where(pv, devices.supply_ramp, np.inf),
        absorb_slope=np.where(pv, devices.absorb_ramp, np.inf),
        cost=study.curtailment_cost * pv,
        shares_curtailment=pv & (devices.kw_max > 0) & study.fair_curtailment,
        full=full,
        **devices.rules,
    )
    factor = np.where(pv | (devices.kind == "generator"), study.min_power_factor or 0.0, 0.0)
    per_leg = np.zeros(len(units), bool)
    for row, name in enumerate(units.element if chosen else ()):
        if options := chosen.get(name):
            _override(units, row, options)
            factor[row], per_leg[row] = options.min_power_factor or factor[row], options.per_leg
    units = _hold_power_factor(units, factor)
    _check_room(units)
    return _split(units, network, per_leg) if per_leg.any() else units


def _override(units: Units, row: int, options: ElementOptions) -> None:
    # The script fixes what an inverter can do. It says less of a load or a generator.
    inverter = units.kind[row] in ("pvsystem", "storage")
    ranges = (
        (options.kw, units.kw_min, units.kw_max),
        (options.kvar, units.kvar_min, units.kvar_max),
    )
    for wanted, low, high in ranges:
        if wanted is not None:
            low[row], high[row] = np.clip(wanted, low[row], high[row]) if inverter else wanted
    if options.kva is not None:
        units.kva[row] = min(options.kva, units.kva[row]) if inverter else options.kva
    elif not inverter and (options.kw or options.kvar):
        units.kva[row] = np.inf
    if options.cost is not None:
        units.cost[row] = options.cost


def _hold_power_factor(units: Units, factor: ndarray) -> Units:
    if not factor.any():
        return units
    for name in units.element[(factor > 0) & (units.kw_min < 0)][:1]:
        raise InputError(
            f"{name} may take a negative kW, so a power factor cannot limit it. "
            "Give it a kvar range instead.",
            element=name,
        )
    with np.errstate(divide="ignore"):
        slope = np.sqrt(1 - factor**2) / factor
    reach = np.where(factor > 0, slope, 0) * units.kw_max + np.where(factor > 0, 0, np.inf)
    return replace(
        units,
        supply_slope=np.minimum(units.supply_slope, slope),
        absorb_slope=np.minimum(units.absorb_slope, slope),
        kvar_min=np.maximum(units.kvar_min, -reach),
        kvar_max=np.minimum(units.kvar_max, reach),
    )


def _check_room(units: Units) -> None:
    room = units.have_room
    if units.banded.any():
        room &= ~units.banded | each_range(units)[1].any(axis=0)
    for name in units.element[~room][:1]:
        raise InputError(
            f"No setpoint of {name} meets its kW range, kvar range, kVA, power factor and inverter "
            "rules at once. Widen one of them in the study file.",
            element=name,
        )


def _split(units: Units, network: Network, per_leg: ndarray) -> Units:
    """Give each leg of some units a setpoint of its own, and an equal part of the ranges."""
    count = np.where(per_leg, np.bincount(network.legs.device)[units.device], 1)
    row, place = spans(count)
    split = units.take(row)
    shared = ("kw", "kvar", "available_kw", "kw_min", "kw_max", "kvar_min", "kvar_max", "kva")
    parts = {name: getattr(split, name) / count[row] for name in (*shared, "no_vars_kw")}
    return replace(split, leg=np.where(count[row] > 1, place + 1, 0), **parts)

"""A hosting study: its options, and the problem of fitting new PV at some sites."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy import ndarray
from pydantic import BeforeValidator, Field, model_validator

from dss_opf.network.feeder import Network
from dss_opf.problem.controls import Dial, Units
from dss_opf.problem.hosting_sites import Site, with_sites
from dss_opf.problem.limits import TOLERANCE, Limits, build_limits
from dss_opf.problem.matching import resolve
from dss_opf.problem.objectives import Objective, Terms
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.problem.study import Lower, PowerFactor, Study

# A kW of losses counts this much against a kW of new PV: enough to settle idle controls.
LOSS_WEIGHT = 1e-3


def _names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str | int) for item in items):
        raise ValueError("give a list of bus names")
    words = [word.strip().lower() for item in items for word in str(item).split(",")]
    if not any(words):
        raise ValueError("name a bus, or leave the option out for all of them")
    return tuple(dict.fromkeys(word for word in words if word))


class HostingStudy(Study):
    """Everything that a hosting study can be told."""

    at: Annotated[tuple[str, ...], BeforeValidator(_names)] | None = None
    max_kw: Annotated[float, Field(ge=0.01, le=1e7)] | None = None
    new_power_factor: Annotated[PowerFactor, Field(ge=0.1)] = 0.9
    sharing: Annotated[Literal["proportional", "equal"], Lower] = "proportional"
    tolerate: Annotated[float, Field(gt=0, le=0.1)] | None = None

    @model_validator(mode="after")
    def _can_be_done(self) -> Self:
        if self.local_controls == "live":
            raise ValueError(
                "Hosting cannot take --local-controls live: PV changes faster than taps do, so "
                "the feeder's own controls are held. Use --local-controls frozen"
            )
        if self.method in ("bfm", "bim"):
            raise ValueError(
                f"Hosting cannot take --method {self.method}: a relaxation is not exact when "
                "output is maximised. Use --method local"
            )
        return self


@dataclass(frozen=True, eq=False)
class Host:
    """A feeder that is to take new PV: what may move on it, and its state as it stands."""

    network: Network
    study: HostingStudy
    units: Units
    dials: tuple[Dial, ...]
    size_kva: float
    v_pu: ndarray
    amps: ndarray
    source_kw: float

    @classmethod
    def of(
        cls, network: Network, study: HostingStudy, v_pu: ndarray, amps: ndarray, source_kw: float
    ) -> Host:
        """Existing PV keeps its output, unless the study file gives it a range of kW."""
        problem = build_problem(network, study)
        units = problem.units
        names = {**network.device_row, **network.adjustable}
        chosen = resolve(study.elements, names, "device, transformer or capacitor")
        ranged = np.array([n in chosen and chosen[n].kw is not None for n in units.element], bool)
        held = (units.kind == "pvsystem") & ~ranged
        kw = units.clip(units.kw + 0j).real
        # Pinned at its kVA an inverter has no kvar to give, and the solver no room to turn in.
        with np.errstate(invalid="ignore"):
            room = np.sqrt(np.maximum(units.kva**2 - kw**2, 0))
            supply = np.fmin(np.fmin(room, units.supply_slope * kw), units.kvar_max)
            absorb = np.fmin(np.fmin(room, units.absorb_slope * kw), -units.kvar_min)
        units = replace(
            units,
            kw_min=np.where(held, kw, units.kw_min),
            kw_max=np.where(held, kw, units.kw_max),
            kvar_min=np.where(held, np.minimum(-absorb, units.kvar_max), units.kvar_min),
            kvar_max=np.where(held, np.maximum(supply, units.kvar_min), units.kvar_max),
            kva=np.where(held, np.inf, units.kva),
            supply_slope=np.where(held, np.inf, units.supply_slope),
            absorb_slope=np.where(held, np.inf, units.absorb_slope),
            shares_curtailment=units.shares_curtailment & ~held,
        )
        size_kva = problem.limits.size_kva
        return cls(network, study, units, problem.dials, size_kva, v_pu, amps, source_kw)

    def uncurtailed(self) -> Host:
        """The same feeder, with no room to be made by curtailing its PV."""
        units = self.units
        kw_min = np.where(units.kind == "pvsystem", units.clip(units.kw + 0j).real, units.kw_min)
        shares = np.zeros(len(units), bool)
        return replace(self, units=replace(units, kw_min=kw_min, shares_curtailment=shares))

    def problem(self, sites: list[Site], most_kw: ndarray, *, controlled: bool) -> Problem:
        """Give the sites as much as fits, each the same share of its `most_kw`.

        The sites are the last units. Without control they are the only ones.
        """
        network = with_sites(self.network, sites)
        factor = self.study.new_power_factor if controlled else 1.0
        new = _new_units(network, most_kw, factor)
        new = replace(new, shares_curtailment=(most_kw > 0) & (controlled and len(sites) > 1))
        own = self.units if controlled else self.units.take(np.zeros(0, int))
        units = Units.join([own, new])
        terms = Terms.zero(len(units))
        terms.slope[len(own) :, 0] = -1.0
        return Problem(
            network,
            units,
            self.dials if controlled else (),
            self.limits(network),
            Objective("kW", LOSS_WEIGHT, Terms.zero(1), terms),
        )

    def limits(self, network: Network) -> Limits:
        """The study's limits, with those that are broken already eased if it tolerates that."""
        limits = replace(build_limits(network, self.study), size_kva=self.size_kva)
        if self.study.tolerate is None:
            return limits
        values = self.values(limits)
        eased = values + self.study.tolerate * limits.units
        bounds = np.where(limits.excess(values) > TOLERANCE, eased, limits.bounds)
        low, high, amps, unbalance, export = np.split(bounds, np.cumsum(limits.counts)[:-1])
        return replace(
            limits,
            voltage=replace(limits.voltage, low_pu=low, high_pu=high),
            current=replace(limits.current, amps=amps),
            max_unbalance=float(unbalance.max(initial=limits.max_unbalance)),
            max_export_kw=float(export[0]) if len(export) else None,
        )

    def broken(self, sites: list[Site]) -> int:
        """How many limits the feeder breaks as it stands, those across idle `sites` included."""
        limits = self.limits(with_sites(self.network, sites))
        return int((limits.excess(self.values(limits)) > TOLERANCE).sum())

    def values(self, limits: Limits) -> ndarray:
        """What each limit bounds, as the feeder stands."""
        return limits.values(self.v_pu, self.amps[limits.current.conductor], self.source_kw)


def _new_units(network: Network, most_kw: ndarray, power_factor: float) -> Units:
    count, slope = len(most_kw), np.tan(np.arccos(power_factor))
    device = np.arange(len(network.devices) - count, len(network.devices))
    none, sloped = np.zeros(count), np.where(slope * most_kw > 0, slope, np.inf)
    return Units(
        element=network.devices.name[device],
        kind=network.devices.kind[device],
        device=device,
        leg=np.zeros(count, int),
        kw=none,
        kvar=none,
        available_kw=most_kw,
        kw_min=none,
        kw_max=most_kw,
        kvar_min=-slope * most_kw,
        kvar_max=slope * most_kw,
        kva=np.full(count, np.inf),
        supply_slope=sloped,
        absorb_slope=sloped,
        cost=none,
        shares_curtailment=none > 0,
        full=none > 0,
        **Units.none(count),
    )

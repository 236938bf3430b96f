"""The problem of fitting new PV at some sites."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.parts import Branches
from dss_opf.problem.controls import Units
from dss_opf.problem.hosting_sites import Site, with_sites
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.integers import IntegerVariable
from dss_opf.problem.limits.base import TOLERANCE, Measured
from dss_opf.problem.limits.table import Limits, build_limits
from dss_opf.problem.matching import resolve
from dss_opf.problem.objectives import Objective, Terms
from dss_opf.problem.problem import Problem, build_problem

# A kW of losses counts this much against a kW of new PV: enough to settle idle controls.
LOSS_WEIGHT = 1e-3
# A step asks for the limits with no sites, with one, with those that share the room and with all.
_LIMITS_KEPT = 4


@dataclass(frozen=True, eq=False)
class Host:
    """A feeder that is to take new PV: what may move on it, and its state as it stands."""

    network: Network
    study: HostingStudy
    units: Units
    integers: tuple[IntegerVariable, ...]
    size_kva: float
    before: Measured
    # The limits last built for some sites, with the branches that they rate. Steps share them.
    _built: dict[tuple[Site, ...], tuple[Branches, Limits]] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network, study: HostingStudy, before: Measured) -> Host:
        """Existing PV keeps its output, unless the study file gives it a range of kW."""
        problem = build_problem(network, study)
        units = problem.units
        names = {**network.device_row, **network.discrete}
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
        return cls(network, study, units, problem.integers, size_kva, before)

    def at(self, network: Network, before: Measured) -> Host:
        """The same feeder at another step of a period."""
        units = Host.of(network, self.study, before).units
        return replace(self, network=network, units=units, before=before)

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
            self.integers if controlled else (),
            self.limits(sites, network),
            Objective("kW", LOSS_WEIGHT, Terms.zero(1), terms),
        )

    def limits(self, sites: list[Site], with_them: Network | None = None) -> Limits:
        """The study's limits, with those that are broken already eased if it tolerates that."""
        return self.asked(sites, with_them).tolerating(self.before, self.study.tolerate)

    def asked(self, sites: list[Site], with_them: Network | None = None) -> Limits:
        """The study's limits as it gives them, on the network with these sites."""
        branches, limits = self._built.pop(key := tuple(sites), (None, None))
        if limits is None or branches is not self.network.branches:
            network = with_them or with_sites(self.network, sites)
            limits = build_limits(network, self.study, self.size_kva)
        if len(self._built) >= _LIMITS_KEPT:
            del self._built[next(iter(self._built))]
        self._built[key] = self.network.branches, limits
        return limits

    def broken(self, sites: list[Site]) -> int:
        """How many limits the feeder breaks as it stands, those across idle `sites` included."""
        limits = self.limits(sites)
        return int((limits.excess(limits.values(self.before)) > TOLERANCE).sum())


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

"""The problem that every solver takes and the validator judges by."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from dss_opf.network.curves import Curves
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Loading
from dss_opf.network.setpoints import Setpoints, leg_owners
from dss_opf.problem.controls import Units, build_units, check_keys, control_of
from dss_opf.problem.extra_cost import with_extra_cost
from dss_opf.problem.integers import IntegerVariable, build_integers
from dss_opf.problem.limits.base import Measured
from dss_opf.problem.limits.table import Limits, build_limits
from dss_opf.problem.matching import resolve
from dss_opf.problem.objectives import Objective, build_objective
from dss_opf.problem.study import CONTROLS, AnyStudy, ElementOptions, Study
from dss_opf.problem.user_terms import USER_FUNCTIONS, ByStep, read_function

_DEFAULTS, _EXCLUDED = ElementOptions(), ElementOptions(exclude=True)


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose each unit's kW + j kvar and each position, within the limits, at least cost."""

    network: Network
    units: Units
    integers: tuple[IntegerVariable, ...]
    limits: Limits
    objective: Objective
    curves: Curves | None = None  # in place of the network's own

    @cached_property
    def leg_owners(self) -> tuple[ndarray, ndarray]:
        """For each leg, the unit that sets it (or -1), and what it draws per kVA of setpoint."""
        return leg_owners(self.network, self.units.device, self.units.leg)

    @cached_property
    def set_legs(self) -> ndarray:
        """The legs that follow a setpoint. They draw constant power."""
        return np.flatnonzero(self.leg_owners[0] >= 0)

    @cached_property
    def _loading(self) -> Loading:
        base = self.network.loading
        return replace(base, curves=(self.curves or base.curves).held_constant(self.set_legs))

    def loading(self, kva: ndarray) -> Loading:
        """What the legs draw at the units' setpoints `kva`."""
        (owner, share), legs = self.leg_owners, self.set_legs
        nominal = self._loading.nominal_kva.copy()
        nominal[legs] = kva[owner[legs]] * share[legs]
        return Loading(nominal, self._loading.rated_pu, self._loading.curves)

    @property
    def start_kva(self) -> ndarray:
        """The setpoints nearest to the circuit as it stands."""
        return self.units.clip(self.units.kw + 1j * self.units.kvar)

    @cached_property
    def _prices(self) -> ndarray:
        charges = self.objective.charges
        return charges if len(charges) else np.ones(1)

    @cached_property
    def _plain_prices(self) -> ndarray:
        """Without a user's own cost, whose slopes may be vast away from its optimum."""
        charges = self.objective.plain_charges
        if charges is None:
            return self._prices
        return charges if len(charges) else np.array([min(self.objective.steepest or 1.0, 1.0)])

    @cached_property
    def worth(self) -> float:
        """The objective's own size: all the feeder's power at the highest price."""
        return self.limits.size_kva * max(float(self._prices.max()), self.objective.steepest)

    @property
    def plain_worth(self) -> float:
        """The same, at the highest of the study's own prices."""
        return self.limits.size_kva * float(min(self._prices.max(), self._plain_prices.max()))

    @property
    def negligible(self) -> float:
        """An objective that is next to nothing, even at the lowest price: a hundredth of what the
        best feeders lose."""
        lowest = min(self._prices.min(), self._plain_prices.min())
        return 1e-5 * self.limits.size_kva * float(lowest)

    @property
    def setting_count(self) -> int:
        """How many settings the integers have between them."""
        return math.prod(variable.high - variable.low + 1 for variable in self.integers)

    @property
    def discrete_elements(self) -> list[str]:
        """Every tap changer and capacitor that may move."""
        return [name for variable in self.integers for name in variable.elements]

    def positions(self, settings: Iterable[int]) -> dict[str, int]:
        """Each element's position, from one setting for each variable."""
        pairs = zip(self.integers, settings, strict=True)
        return {name: int(setting) for variable, setting in pairs for name in variable.elements}

    def setting(self, positions: Mapping[str, int]) -> ndarray:
        """Each variable's setting, from its elements' positions."""
        return np.array([positions[variable.elements[0]] for variable in self.integers], float)

    def at(self, positions: Mapping[str, int]) -> Problem:
        """The continuous problem that is left once the taps and capacitors are set."""
        network = replace(self.network, branches=self.network.branches_at(positions))
        return replace(self, network=network, integers=())

    def tolerating(self, before: Measured, excess: float | None) -> Problem:
        """The problem with the limits that are broken `before` eased, if `excess` is given."""
        limits = self.limits.tolerating(before, excess)
        return self if limits is self.limits else replace(self, limits=limits)

    def without_controls(self, kva: ndarray | None = None) -> Problem:
        """The feeder as it stands, with nothing to move. Its units give `kva`, if that is known."""
        units = self.units
        kva = units.kw + 1j * units.kvar if kva is None else kva
        return replace(
            self,
            units=units.take(np.zeros(0, int)),
            integers=(),
            limits=self.limits.held(kva),
            objective=self.objective.held(kva),
        )

    def setpoints(self, kva: ndarray, positions: Mapping[str, int]) -> Setpoints:
        """A solver's answer as setpoints."""
        return Setpoints.of(self.units.element, self.units.leg, kva, dict(positions))


def build_problem(network: Network, study: Study, given: Setpoints | None = None) -> Problem:
    """The problem that a study poses on a network.

    With `given`, it is the problem to judge those setpoints by: its units and integers are the
    elements that they name, and the others that the study asks something of.
    """
    study, chosen = _moving(network, with_terms_read(network, study, given), given)
    units = build_units(network, study, chosen)
    limits = build_limits(network, study).at(network, units)
    integers = build_integers(network, study, chosen)
    return Problem(network, units, integers, limits, objective_at(network, units, study, limits))


def objective_at(
    network: Network, units: Units, study: Study, limits: Limits, step: int = 0
) -> Objective:
    """One step's objective, with the user's own cost."""
    objective = build_objective(network, units, study)
    if not isinstance(cost := study.extra_cost, ByStep):
        return objective
    return with_extra_cost(objective, cost.at(step), network, units, limits.size_kva)


def with_terms_read(
    network: Network,
    study: AnyStudy,
    given: Setpoints | None = None,
    hours: Sequence[float] | None = None,
) -> AnyStudy:
    """The study with numbers for a user's own functions, at its instant or at a series' `hours`."""
    options = {name: getattr(study, name) for name in USER_FUNCTIONS}
    if not (unread := {name: each for name, each in options.items() if callable(each)}):
        return study
    controlled = dict.fromkeys(build_units(network, *_moving(network, study, given)).element)
    known = network.device_row, controlled, hours or [study.hour or 0.0]
    return study.model_copy(update={n: read_function(n, f, *known) for n, f in unread.items()})


def _moving(
    network: Network, study: Study, given: Setpoints | None
) -> tuple[Study, dict[str, ElementOptions]]:
    chosen = chosen_options(network, study)
    check_keys(network, chosen)
    if given is not None:
        named, split = set(given.element), set(given.element[given.leg > 0])
        for name in (*network.device_row, *network.discrete):
            options = chosen.get(name, _DEFAULTS)
            if name in named:
                chosen[name] = options.model_copy(update={"per_leg": name in split})
            elif not _bound_by_study(name, options, study):
                chosen[name] = _EXCLUDED
        study = study.model_copy(update={"control": tuple(CONTROLS)})
    return study, chosen


def chosen_options(network: Network, study: Study) -> dict[str, ElementOptions]:
    """What the study's tables say of each element that they name."""
    names = {**network.device_row, **network.discrete} if study.elements else {}
    return resolve(study.elements, names, "device, transformer or capacitor")


def _bound_by_study(name: str, options: ElementOptions, study: Study) -> bool:
    """Whether an element has a range, a gang or a share to keep even if it is given no setpoint."""
    if control_of(name) not in study.control:
        return False
    shared = study.fair_curtailment and name.startswith("pvsystem.")
    factor = study.min_power_factor and name.startswith(("pvsystem.", "generator."))
    ranges = {"kw", "kvar", "kva", "min_power_factor", "positions", "gang"}
    return bool(shared or factor or ranges & options.model_fields_set)

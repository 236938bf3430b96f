"""Limits on weighted sums of powers: those of a group of devices, and a user's own constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from dss_opf.lazy import np, sparse
from dss_opf.problem.limits.base import TOLERANCE, Constraint, Limit, Measured, Wording
from dss_opf.problem.matching import match_names
from dss_opf.problem.options import Options, option
from dss_opf.problem.sums import QUANTITIES, BoundedSums, PosedSums, Sums
from dss_opf.problem.user_terms import NO_FLAG, ByStep, UserFunction

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.network.realform import Sparse
    from dss_opf.problem.controls import Units
    from dss_opf.problem.limits.scope import Scope

# The solvers take an equality as a band this wide either way, in the limit's scale. With none, its
# two multipliers could grow together without end.
EQUALITY_BAND = TOLERANCE / 100


def _names(value: Any) -> Any:
    if isinstance(value, str | list | tuple) and not value:
        raise ValueError('name some devices, as in ["pvsystem.*"]')
    return value.split(",") if isinstance(value, str) else value


class GroupOptions(Options):
    """`[groups.name]`: limits on the sum of some devices' powers."""

    elements: Annotated[tuple[str, ...], BeforeValidator(_names)]
    min_kw: float | None = None
    max_kw: float | None = None
    min_kvar: float | None = None
    max_kvar: float | None = None

    def ends(self, quantity: str) -> tuple[float | None, float | None]:
        """The least and the most of kw or kvar."""
        return getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if not any(end is not None for end in (*self.ends("kw"), *self.ends("kvar"))):
            raise ValueError("give it max_kw, min_kw, max_kvar or min_kvar")
        for quantity in ("kw", "kvar"):
            low, high = self.ends(quantity)
            if low is not None and high is not None and low > high:
                raise ValueError(f"put min_{quantity} below max_{quantity}")
        return self


class SumOptions(Options):
    groups: dict[str, GroupOptions] = Field(
        default={},
        description="Limits on the sum of some devices' powers, by the group's name: its "
        "elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver "
        "less what its loads consume, or for loads alone what they consume.",
    )
    constraints: UserFunction = option(
        None,
        "",
        "A function of x, a Variables, that returns a list or a dict of affine CVXPY constraints, "
        "such as lambda x: [sum(x.kw.values()) <= 500]. In a series they hold at each step.",
        NO_FLAG,
    )


def _largest(weights: Sparse, power: float = 1.0) -> ndarray:
    """Each row's largest size of a weight, to some power; 0 if it has none."""
    entries, found = weights.tocoo(), np.zeros(weights.shape[0])
    kept = entries.data != 0
    np.maximum.at(found, entries.row[kept], np.abs(entries.data[kept]) ** power)
    return found


@dataclass(frozen=True, eq=False)
class SumLimit(Limit):
    """They bound what the user may ask for, as a device's range does, so none is tolerated."""

    options, advice, tolerable = SumOptions, ("", 0), False

    asked: ByStep[BoundedSums] | None
    size_kva: float
    now: BoundedSums | None = None
    posed: PosedSums | None = None
    weight: ndarray | float = 1.0  # by which each row counts a kW
    uncertain: ndarray | bool = False  # which rows have a power that we do not set

    @classmethod
    def asked_by(cls, network: Network, study: Any) -> ByStep[BoundedSums] | None:
        """The rows that a study has, if any."""
        raise NotImplementedError

    @classmethod
    def of(cls, scope: Scope, study: Any) -> Self:
        """It has no rows until it is posed `at` an instant."""
        asked = cls.asked_by(scope.network, study) if study.takes_sums else None
        return cls(np.zeros(0), asked, scope.size_kva)

    def at(self, network: Network, units: Units, step: int) -> Self:
        if self.asked is None:
            return self
        now = self.asked.at(step)
        bounds = np.where(np.isfinite(now.bounds), now.bounds, self.size_kva)
        posed = now.sums.on(network, units)
        # A weight on a known power only shifts the row, and must not widen its tolerance.
        weight = _largest(sparse.hstack([posed.by_setpoints, sparse.csr_array(posed.by_source)]))
        if not weight.all():
            inverse = _largest(now.sums.weights[:, :-1], -1.0)
            weight = np.where(weight > 0, weight, 1 / np.where(inverse > 0, inverse, 1.0))
        governed = network.devices.governed.copy()
        governed[units.device] = False
        uncertain = posed.by_source.any(axis=1) | now.sums.weighs(network, governed)
        return replace(
            self, bounds=bounds, now=now, posed=posed, weight=weight, uncertain=uncertain
        )

    def held(self, kva: ndarray) -> Self:
        return self if self.posed is None else replace(self, posed=self.posed.held(kva))

    @property
    def scale(self) -> ndarray | float:
        now = self.now
        return 1.0 if now is None else self.size_kva * self.weight * now.sign

    @property
    def predicted(self) -> ndarray | bool:
        return np.logical_and(self.uncertain, np.logical_not(self.equal))

    @property
    def equal(self) -> ndarray | bool:
        return False if self.now is None else self.now.equal

    def constraint(self) -> Constraint:
        assert self.now is not None and self.posed is not None
        rows = self.posed.times(np.reciprocal(self.scale))
        return Constraint(-self.bounds / self.scale - EQUALITY_BAND * self.now.equal, sums=rows)

    def values(self, state: Measured) -> ndarray:
        assert self.posed is not None
        return self.posed.of_source(state.source_kva)

    def of_setpoints(self, kva: ndarray) -> ndarray | float:
        assert self.posed is not None
        return self.posed.of_setpoints(kva)

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, int | None, str]]:
        assert self.now is not None
        return [(self.now.names[row], None, "") for row in rows]


class OwnConstraint(SumLimit):
    """A row of what the function `constraints` returns."""

    kind = "constraint"
    wording = Wording(
        "own constraint",
        "an own constraint broken",
        "The constraint {name} has the value {value:z.4f}, past its limit of {limit:g}.",
        "",
        3,
        (1.0, "unit"),
        at_element=True,
        things=("place", "places"),
    )

    @classmethod
    def asked_by(cls, network: Network, study: Any) -> ByStep[BoundedSums] | None:
        asked: ByStep[BoundedSums] | None = study.constraints
        return asked


def _group_wording(unit: str) -> Wording:
    message = f"The devices of {{name}} have {{value:z.3f}} {unit}, past the limit of {{limit:g}}."
    name, fault, things = f"group's {unit}", f"a sum of {unit} out of range", ("group", "groups")
    return Wording(name, fault, message, f" {unit}", 2, (1.0, unit), 1.0, True, things)


def group_members(network: Network, group: GroupOptions) -> list[str]:
    """The devices of a group, each once."""
    what = "load, generator, PV system or battery"
    found = (match_names(pattern, network.device_row, what) for pattern in group.elements)
    return list(dict.fromkeys(name for names in found for name in names))


class GroupLimit(SumLimit):
    """On what a group delivers, less what its loads consume. Loads alone count as positive."""

    quantity: ClassVar[str]

    @classmethod
    def asked_by(cls, network: Network, study: Any) -> ByStep[BoundedSums] | None:
        rows = [
            (f"group {name}", end, sign, low == high, group_members(network, group))
            for name, group in study.groups.items()
            for low, high in [group.ends(cls.quantity)]
            for end, sign in ((high, 1.0), (low, -1.0))
            if end is not None
        ]
        if not rows:
            return None
        names, bounds, signs, equal, members = zip(*rows, strict=True)
        place = {name: at for at, name in enumerate(dict.fromkeys(chain(*members)))}
        weights = sparse.lil_array((len(rows), len(QUANTITIES) * len(place) + 3))
        for row, own in enumerate(members):
            load = np.char.startswith(own, "load.")
            first = len(QUANTITIES) * np.array([place[name] for name in own])
            weights[row, first + QUANTITIES.index(cls.quantity)] = 1 - 2 * (load & ~load.all())
        sums = Sums(tuple(place), weights.tocsr())
        return ByStep((BoundedSums(sums, names, *map(np.array, (bounds, signs, equal))),))


class GroupKwLimit(GroupLimit):
    """min_kw ≤ Σ kW ≤ max_kw."""

    kind, quantity, wording = "group_kw", "kw", _group_wording("kW")


class GroupKvarLimit(GroupLimit):
    """min_kvar ≤ Σ kvar ≤ max_kvar."""

    kind, quantity, wording = "group_kvar", "kvar", _group_wording("kvar")

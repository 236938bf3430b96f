"""The most current in each conductor of a branch that has a rating."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

from dss_opf.lazy import np
from dss_opf.problem.limits.base import Constraint, Currents, Limit, Measured, Wording
from dss_opf.problem.options import Lower, Options, option

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.problem.limits.scope import Scope

# 10% of a rating weighs as much as 0.01 per unit of voltage: both are a plain violation.
RATINGS_PER_UNIT = 10.0


class RatingOptions(Options):
    ratings: Annotated[Literal["off", "normal", "emergency"], Lower] = option(
        "off", "WORD", "Limit currents: off, normal or emergency."
    )
    max_loading: float = option(
        1.0, "SHARE", "The share of its rating that a branch may carry.", gt=0, le=20
    )


@dataclass(frozen=True, eq=False)
class RatingLimit(Limit):
    """|I| ≤ max_loading × rating."""

    kind, options, advice = "rating", RatingOptions, ("max_loading", 3)
    needs = "ratings", "on a branch that has a rating"
    wording = Wording(
        "current",
        "too much current",
        "{name} carries {value:.2f} A on node {nodes}, above its rating of {limit:.2f} A.",
        " A",
        1,
        (1.0, "A"),
        at_element=True,
    )

    currents: Currents

    @classmethod
    def of(cls, scope: Scope, study: RatingOptions) -> Self:
        branches, energised = scope.network.branches, scope.network.nodes.energised
        conductor = branches.rated if study.ratings != "off" else np.zeros(0, int)
        rated = branches.emergency_amps if study.ratings == "emergency" else branches.normal_amps
        amps = study.max_loading * rated[branches.layout[0][conductor]]
        kept = np.append(energised, False)[branches.node[conductor]] & (amps > 0)
        return cls(amps[kept], Currents(conductor[kept], amps[kept]))

    @property
    def scale(self) -> ndarray:
        return RATINGS_PER_UNIT * self.bounds

    def constraint(self) -> Constraint:
        half = np.full(len(self.bounds), 0.5 / RATINGS_PER_UNIT)
        return Constraint(-half, [(self.currents, half * (self.currents.amps / self.bounds) ** 2)])

    def values(self, state: Measured) -> ndarray:
        return np.abs(state.amps[self.currents.conductor])

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, int, str]]:
        branches, entry = network.branches, self.currents.conductor[rows]
        ends = zip(branches.name[branches.layout[0][entry]], branches.node[entry], strict=True)
        return [(name, node, str(network.nodes.number[node])) for name, node in ends]

    def as_option(self, values: ndarray, study: RatingOptions) -> ndarray:
        return values * study.max_loading / self.currents.amps

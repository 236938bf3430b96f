"""The most voltage unbalance at each three-phase bus whose voltage is judged."""

from __future__ import annotations

from cmath import exp, pi
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from dss_opf.lazy import np
from dss_opf.problem.limits.base import Constraint, Limit, Measured, Voltages, Wording
from dss_opf.problem.options import Options, option

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.problem.limits.scope import Scope

_A = exp(2j * pi / 3)


class UnbalanceOptions(Options):
    max_unbalance: float | None = option(
        None,
        "SHARE",
        "The largest negative over positive sequence voltage, such as 0.02.",
        gt=0,
        lt=0.5,
    )


@dataclass(frozen=True, eq=False)
class UnbalanceLimit(Limit):
    """|V₂| / |V₁| ≤ max_unbalance."""

    kind, options, advice = "unbalance", UnbalanceOptions, ("max_unbalance", 4)
    needs = "max_unbalance", "on a three-phase bus with a limit"
    wording = Wording(
        "unbalance",
        "too much unbalance",
        "Unbalance at bus {bus} is {value:.4%}, above {limit:.4%}.",
        "%",
        3,
        (0.001, "0.1%"),
        factor=100,
    )

    negative: Voltages
    positive: Voltages

    @classmethod
    def of(cls, scope: Scope, study: UnbalanceOptions) -> Self:
        bus, pairs = scope.network.nodes.bus, scope.pairs
        phases = scope.network.three_phase[: 0 if study.max_unbalance is None else None]
        phases = phases[np.isin(bus[phases[:, 0]], bus[np.maximum(pairs.node_a, pairs.node_b)])]
        weight = np.tile([1, _A, _A**2], (len(phases), 1)) / 3
        bounds = np.full(len(phases), study.max_unbalance or 0.0)
        return cls(bounds, Voltages(phases, weight.conj()), Voltages(phases, weight))

    def constraint(self) -> Constraint:
        # A margin may be wider than the limit itself.
        most = np.maximum(self.bounds, 1e-6)
        return Constraint(0 * most, [(self.negative, 0.5 / most), (self.positive, -0.5 * most)])

    def values(self, state: Measured) -> ndarray:
        a, b, c = state.v_pu[self.positive.node].T
        return np.abs(a + _A**2 * b + _A * c) / np.abs(a + _A * b + _A**2 * c)

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, int, str]]:
        return [("", node, "") for node in self.positive.node[rows, 0]]

"""The lowest and the highest voltage across each judged pair of conductors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import model_validator

from dss_opf.lazy import np
from dss_opf.problem.limits.base import Constraint, Limit, Measured, Voltages, Wording
from dss_opf.problem.options import Lower, Options, PerUnit, option

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.problem.limits.scope import Scope, VoltageBands


class VoltageOptions(Options):
    vmin: PerUnit = option(0.95, "PU", "The lowest voltage.")
    vmax: PerUnit = option(1.05, "PU", "The highest voltage.")
    limits_at: Annotated[Literal["service", "all"], Lower] = option(
        "service", "WORD", "service: across each load and generator. all: at every bus too."
    )

    @model_validator(mode="after")
    def _limits_leave_room(self) -> Self:
        if self.vmin >= self.vmax:
            raise ValueError(f"vmin ({self.vmin}) must be below vmax ({self.vmax})")
        return self


def _wording(name: str, side: str) -> Wording:
    where = "Voltage at bus {bus} (nodes {nodes}{element})"
    message = where + " is {value:.6f} pu, " + side + " {limit:g} pu."
    return Wording(name, name, message, " pu", 4, (0.001, "0.001 pu"))


@dataclass(frozen=True, eq=False)
class _VoltageLimit(Limit):
    options = VoltageOptions

    pairs: VoltageBands
    across: Voltages

    def constraint(self) -> Constraint:
        bounds, sign = self.bounds, self.scale
        return Constraint(-sign * bounds / 2, [(self.across, sign / (2 * bounds))])

    def values(self, state: Measured) -> ndarray:
        v, pairs = np.append(state.v_pu, 0), self.pairs
        return np.abs(v[pairs.node_a] - v[pairs.node_b]) / pairs.nominal_pu

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, int, str]]:
        pairs, number = self.pairs.take(rows), np.append(network.nodes.number, 0)
        owner = np.append(network.devices.name[network.legs.device], "")[pairs.leg]
        ends = zip(owner, pairs.node_a, pairs.node_b, strict=True)
        return [(name, max(a, b), f"{number[a]}.{number[b]}") for name, a, b in ends]


class LowVoltageLimit(_VoltageLimit):
    """|V_a - V_b| / nominal ≥ vmin."""

    kind, advice, wording = "vmin", ("vmin", 4), _wording("low voltage", "below")

    @classmethod
    def of(cls, scope: Scope, study: Any) -> Self:
        return cls(scope.pairs.low_pu, scope.pairs, scope.across)

    @property
    def scale(self) -> float:
        return -1.0


class HighVoltageLimit(_VoltageLimit):
    """|V_a - V_b| / nominal ≤ vmax."""

    kind, advice, wording = "vmax", ("vmax", 4), _wording("high voltage", "above")

    @classmethod
    def of(cls, scope: Scope, study: Any) -> Self:
        return cls(scope.pairs.high_pu, scope.pairs, scope.across)

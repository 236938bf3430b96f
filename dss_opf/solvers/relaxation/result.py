"""What a relaxation returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from numpy import ndarray

from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.matrices import Matrices
from dss_opf.solvers.relaxation.program import ConicSolution
from dss_opf.solvers.relaxation.recovery import Recovered

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class PenaltyTrial:
    """One conic solve.

    Attributes:
        penalty: λ, in per unit of `base_kva`.
        cost: The objective, without the penalty.
        rank_ratio: The largest λ₂/λ₁ of the branch blocks, which is 0 at rank one.
        delta_rank_ratio: The same of the delta blocks, before any post-processing.
        infeasibility_kw: The largest power mismatch of the recovered voltages and currents.
    """

    penalty: float
    cost: float
    rank_ratio: float
    delta_rank_ratio: float
    infeasibility_kw: float


@dataclass(frozen=True, eq=False)
class Relaxation:
    """An algorithm's own output, before any polishing, and how near it is to a power flow.

    Attributes:
        model: bfm or bim.
        recovery: penalty (Algorithm 2) or post (Algorithm 1).
        rho_cap: Whether the delta currents were capped.
        solver: The conic solver that was used.
        penalty: λ, in per unit of `base_kva`.
        base_kva: The power that is 1 per unit in the blocks, on one phase.
        cost: The objective, without the penalty.
        exact: Whether the rank ratio and the mismatch are both small enough for a power flow.
        rank_ratio: The largest λ₂/λ₁ of the branch blocks, which is 0 at rank one.
        rank_ratio_at: The branch that has it.
        delta_rank_ratio: The same of the delta blocks, before any post-processing.
        delta_rank_ratio_at: The bus that has that.
        infeasibility_kw: The largest power mismatch of the recovered voltages and currents.
        infeasibility_at: Where that mismatch is.
        notes: What to know of this solution, such as where it is not exact.
        trials: Every conic solve, in order.
        kva: Each setpoint as kW + j kvar.
        multipliers: The objective saved per unit of each limit's excess.
        leg_prices: By leg, μ in cost + Re(conj(μ) (u conj(i) - s)).
        polish_distance_kva: The largest move of a setpoint in polishing; None if that did not run.
        polish_objective_change: How far polishing moved the objective from its value in the exact
            power flow at `kva`.
    """

    model: str
    recovery: str
    rho_cap: bool
    solver: str
    penalty: float
    base_kva: float
    cost: float
    exact: bool
    rank_ratio: float
    rank_ratio_at: str
    delta_rank_ratio: float
    delta_rank_ratio_at: str
    infeasibility_kw: float
    infeasibility_at: str
    notes: tuple[str, ...]
    trials: tuple[PenaltyTrial, ...] = field(repr=False)
    kva: ndarray = field(repr=False)
    multipliers: ndarray = field(repr=False)
    leg_prices: ndarray = field(repr=False)
    _matrices: Matrices = field(repr=False)
    polish_distance_kva: float | None = None
    polish_objective_change: float | None = None

    @classmethod
    def of(cls, layout: Layout, answer: ConicSolution, found: Recovered, **rest: Any) -> Relaxation:
        """Gather a solution and its diagnostics."""
        return cls(
            model=layout.model,
            penalty=answer.penalty,
            base_kva=layout.base_kva,
            cost=answer.cost,
            rank_ratio=found.rank.value,
            rank_ratio_at=found.rank.where,
            delta_rank_ratio=found.delta_rank.value,
            delta_rank_ratio_at=found.delta_rank.where,
            infeasibility_kw=found.mismatch_kw.value,
            infeasibility_at=found.mismatch_kw.where,
            kva=layout.problem.units.clip(answer.kva),
            multipliers=answer.multipliers,
            leg_prices=layout.ports.on_legs(answer.port_prices),
            _matrices=Matrices(layout, answer.x, found if rest["recovery"] == "post" else None),
            **rest,
        )

    def summary(self) -> dict[str, Any]:
        """The scalars, and each solve's, ready for JSON."""
        scalars = {k: v for k, v in vars(self).items() if isinstance(v, str | float | int | None)}
        return {**scalars, "trials": [asdict(trial) for trial in self.trials]}

    @property
    def W(self) -> DataFrame:
        """V_j V_kᴴ of each bus with itself and with its neighbours, as `W.loc[j, k]`."""
        return self._matrices.w

    @property
    def v(self) -> DataFrame:
        """V Vᴴ, as `v.loc[bus]`."""
        return self._matrices.v

    @property
    def S(self) -> DataFrame:
        """V_j I_jkᴴ at each branch's sending end, as `S.loc[j, k]`."""
        return self._matrices.flows[0]

    @property
    def ell(self) -> DataFrame:
        """ℓ = I_jk I_jkᴴ, as `ell.loc[j, k]`."""
        return self._matrices.flows[1]

    @property
    def X(self) -> DataFrame:
        """V I_Δᴴ, as `X.loc[bus]`, with a column for each delta pair."""
        return self._matrices.deltas[0]

    @property
    def rho(self) -> DataFrame:
        """ρ = I_Δ I_Δᴴ, as `rho.loc[bus]`."""
        return self._matrices.deltas[1]

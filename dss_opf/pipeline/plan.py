"""What passes along the pipeline: a step's plan, OpenDSS's trial of it, and the state it leaves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.coupling.base import Coupling
from dss_opf.problem.limits import LIMIT_KINDS
from dss_opf.problem.problem import Problem
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.verify.status import Proof
from dss_opf.verify.verdict import Validation

if TYPE_CHECKING:
    from dss_opf.solvers.relaxation import Relaxation


@dataclass(frozen=True, eq=False)
class State:
    """What one step hands to the next."""

    kva: ndarray | None  # the last setpoints
    positions: dict[str, int]  # of the discrete controls
    carried: dict[str, ndarray]  # by each coupling

    @classmethod
    def first(cls, problem: Problem, couplings: Sequence[Coupling] = ()) -> State:
        """The state before the first step."""
        positions = problem.positions(variable.position for variable in problem.integers)
        return cls(None, positions, {coupling.name: coupling.start() for coupling in couplings})


@dataclass(frozen=True, eq=False)
class Plan:
    """One step's setpoints, and what our own model says of them."""

    problem: Problem
    kva: ndarray
    positions: dict[str, int]
    v_pu: ndarray | None  # at every node; None if there is no power flow
    # The batch solver gives neither of these.
    model: Model | None = None
    solution: Solution | None = None
    multipliers: ndarray | None = None  # of the limits, where there is no `solution`
    # The solver's own optimum, where the setpoints are not that. The proof starts from it.
    optimum: Solution | None = None
    # By coupling, the prices on its powers. The proof bounds the objective with those added.
    prices: Mapping[str, ndarray] = field(default_factory=dict)
    proof: Proof = field(default_factory=Proof)
    relaxation: Relaxation | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, solution: Solution, **more: Any) -> Plan:
        """The plan of a solution."""
        return cls(model.problem, solution.point.kva, {}, None, **more).on(model, solution)

    def on(self, model: Model, solution: Solution) -> Plan:
        """The same plan, with another solution."""
        return replace(
            self,
            problem=model.problem,
            kva=solution.point.kva,
            positions=solution.positions,
            v_pu=solution.point.flow.node_v_pu,
            model=model.at(solution.positions),
            solution=solution,
        )

    @property
    def solved(self) -> tuple[Model, Solution]:
        """The model and the solution, of a plan that has them."""
        assert self.model is not None and self.solution is not None
        return self.model, self.solution

    @property
    def batched(self) -> bool:
        """Whether the batch solver made it: it has a power flow, but no model."""
        return self.model is None and self.v_pu is not None

    @property
    def feasible(self) -> bool:
        """Whether our model has the setpoints within the limits."""
        return self.solution.point.feasible if self.solution else self.v_pu is not None

    @cached_property
    def setpoints(self) -> Setpoints:
        """What OpenDSS is given."""
        return self.problem.setpoints(self.kva, self.positions)


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, and what OpenDSS made of it. The plan is on the network that OpenDSS reached."""

    plan: Plan
    reading: Reading
    validation: Validation
    script_lines: list[str]
    # Each of the feeder's own controls that acts, and the elements that it moves.
    controls: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def faults(self) -> set[str]:
        """Its kinds of violation, but for limits. With none, OpenDSS bears our model out."""
        return {violation.kind for violation in self.validation.violations} - LIMIT_KINDS.keys()

    @property
    def values(self) -> ndarray:
        """What each row of the limits bounds, as OpenDSS found it."""
        return self.plan.problem.limits.values(self.reading, self.reading.delivered_kva)

    @property
    def excess(self) -> float:
        """By how much OpenDSS finds the worst limit broken."""
        if not self.reading.converged:
            return np.inf
        return float(self.plan.problem.limits.excess(self.values).max(initial=0))

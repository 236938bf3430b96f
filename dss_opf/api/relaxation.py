"""The paper's semidefinite program in CVXPY, for users to add to, solve and recover."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dss_opf.api.results import Result
from dss_opf.errors import InputError, did_you_mean
from dss_opf.notes import Caveat
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.keywords import keywords_of, with_keywords
from dss_opf.problem.study import Study
from dss_opf.problem.study_file import load_study
from dss_opf.solvers.relaxation import Relaxation, RelaxationFailed
from dss_opf.solvers.relaxation.additions import taken_constraints, taken_cost
from dss_opf.solvers.relaxation.algorithms import recover_once, run_algorithm
from dss_opf.solvers.relaxation.conic import check_status
from dss_opf.solvers.relaxation.expressions import Blocks, UnitPowers
from dss_opf.solvers.relaxation.matrices import BusMatrix, delta_pieces, network_pieces
from dss_opf.solvers.relaxation.program import ConicProgram
from dss_opf.studies.inputs import FeederLike, PathLike, read_for, study_for
from dss_opf.studies.relaxation import Additions, Posed, judge_relaxation, pose

# λ until the user sets it. Each of the paper's feeders is exact with it.
FIRST_PENALTY = 0.01


class RelaxationProblem:
    """The relaxation of one study, as `relaxation_problem` gives it.

    Write constraints and costs in its expressions, and add them with `extended`. Then call
    `solve`, or solve `problem` yourself and call `recover`. Both return a `Result`, whose
    `relaxation` has the rank and exactness figures.

    The blocks `v`, `W`, `S`, `ell`, `X` and `rho` are in per unit of `base_kva`, a power per
    phase, and of each bus's line-to-neutral base voltage. All else is in kW and kvar.
    """

    def __init__(self, posed: Posed, study: Study, program: ConicProgram) -> None:
        self._posed, self._study, self._program = posed, study, program

    def __repr__(self) -> str:
        return (
            f"<{self._study.method} relaxation of {self._posed.feeder.name}: buses {len(self.v)}, "
            f"devices {len(self.kw)}, added constraints {len(self._added(self._program.problem))}>"
        )

    @cached_property
    def _problem(self) -> cp.Problem:
        return self._program.unscaled()

    @property
    def problem(self) -> cp.Problem:
        """The CVXPY problem. It minimises `cost` and the penalties, in the objective's unit."""
        return self._problem

    @property
    def cost(self) -> cp.Expression:
        """The study's objective and any extra cost, without the penalties."""
        return self._program.objective

    @property
    def penalty(self) -> cp.Parameter:
        """λ in λ Σ tr ρ, with cost and ρ in per unit. Set its `value`; Algorithm 1 needs 0."""
        return self._program.penalty

    @property
    def base_kva(self) -> float:
        """The power that is 1 per unit in the blocks, on one phase."""
        return self._program.layout.base_kva

    @property
    def positions(self) -> dict[str, int]:
        """Where the taps and capacitors that the study controls are held, by element."""
        return dict(self._posed.model.positions)

    @cached_property
    def kw(self) -> UnitPowers:
        """Each controlled device's kW, as `kw["pvsystem.barn"]`: drawn by a load, else given."""
        return self._powers(0)

    @cached_property
    def kvar(self) -> UnitPowers:
        """Each controlled device's kvar, like `kw`."""
        return self._powers(1)

    @property
    def available_kw(self) -> dict[str, float]:
        """The most that each controlled device could give, which for PV follows the sun."""
        network = self._program.layout.problem.network
        return {name: float(network.devices.kw_max[network.device_row[name]]) for name in self.kw}

    @property
    def source_kw(self) -> cp.Expression:
        """The real power that all sources deliver to the feeder."""
        return self._total(self._program.equations.source.real)

    @property
    def source_kvar(self) -> cp.Expression:
        """The reactive power that all sources deliver to the feeder."""
        return self._total(self._program.equations.source.imag)

    @property
    def losses_kw(self) -> cp.Expression:
        """The real power that all branches lose."""
        return self._total(self._program.equations.losses)

    @cached_property
    def v(self) -> Blocks:
        """V Vᴴ at each bus, as `v[bus]`. `v[bus, 1]` is |V|² of node 1, to ground."""
        return self._blocks("v")

    @cached_property
    def W(self) -> Blocks:
        """V_j V_kᴴ of each bus with itself and with its neighbours, as `W[j, k]`."""
        return self._blocks("W")

    @cached_property
    def S(self) -> Blocks:
        """V_j I_jkᴴ, as `S[j, k]`, j being nearer the source. `S[j, k, 1]` is sent on phase 1."""
        return self._blocks("S")

    @cached_property
    def ell(self) -> Blocks:
        """ℓ = I_jk I_jkᴴ at the sending end, as `ell[j, k]`. `ell[j, k, 1]` is |I|² on phase 1."""
        return self._blocks("ell")

    @cached_property
    def X(self) -> Blocks:
        """V I_Δᴴ at each bus with delta devices, as `X[bus]`, or `X[bus, 1, "1.2"]`."""
        return self._blocks("X")

    @cached_property
    def rho(self) -> Blocks:
        """ρ = I_Δ I_Δᴴ, as `rho[bus]`. `rho[bus, "1.2"]` is |I|² drawn from node 1 to node 2."""
        return self._blocks("rho")

    def extended(self, constraints: Any = None, extra_cost: Any = None) -> RelaxationProblem:
        """A relaxation with more constraints and a further cost. This one stays as it is.

        `constraints` is a list of convex CVXPY constraints, and `extra_cost` a convex expression
        in the objective's unit. Either may have variables of your own, or be a function that
        makes it from this relaxation. The two relaxations share their variables and `penalty`.

        Unlike that of `dss_opf.solve`, a result's `objective` leaves this cost out, since it may
        have variables of your own. Its `relaxation.cost` includes it.
        """
        rules, cost = (each(self) if callable(each) else each for each in (constraints, extra_cost))
        program = self._program.extended(
            [] if constraints is None else taken_constraints(self._program, rules),
            None if extra_cost is None else taken_cost(self._program, cost),
        )
        return RelaxationProblem(self._posed, self._study, program)

    def solve(
        self,
        *,
        recovery: str | None = None,
        penalty: float | None = None,
        solver: str | None = None,
    ) -> Result:
        """Run one of the paper's algorithms, and have OpenDSS judge its setpoints, unpolished.

        `recovery` is "penalty" (Algorithm 2) or "post" (Algorithm 1). `penalty` is λ, which is
        searched for unless it is given here, in the study, or by changing `self.penalty`. `solver`
        is any that CVXPY has installed. Afterwards each expression has its `value`, and each
        constraint its `dual_value` in the objective's unit.

        Raises `InputError` if the solver gives no point, as when the constraints cannot be met.
        """
        program, stages, before = self._program, Stages(None), float(self.penalty.value)
        study = self._revised(recovery, penalty)
        if (
            penalty is None
            and study.recovery == "penalty"
            and before != _first_penalty(self._study)
        ):
            study = self._revised(recovery, before)
        name = study.solver if solver is None else _installed(solver)
        try:
            with stages("optimise"):
                relaxation = run_algorithm(program, study.recovery, study.penalty, name)
        except RelaxationFailed as failure:
            raise _no_point(failure) from None
        finally:
            program.pose(before)
        added = Additions(self._added(program.problem), program.extra_cost, rewritten=False)
        return self._result(study, relaxation, added, stages)

    def recover(self, problem: cp.Problem | None = None, *, recovery: str | None = None) -> Result:
        """Recover setpoints from a solution of your own, and have OpenDSS judge them, unpolished.

        `problem` is the CVXPY problem that you have just solved: `self.problem` by default, or one
        that you built from its parts. `recovery` is "penalty" (Algorithm 2) or "post"
        (Algorithm 1), for which `penalty.value` must have been 0.

        Raises `InputError` if the problem is unsolved, or its solver gave no point.
        """
        solved, program = self.problem if problem is None else problem, self._program
        study = self._revised(recovery, None)
        self._check_solved(solved)
        if study.recovery == "post" and program.penalty_in(solved) and program.layout.deltas:
            raise InputError(
                f"Algorithm 1 has no penalty, but this was solved with {self.penalty.value:g}. Set "
                "penalty.value = 0 and solve it again, or use recovery='penalty'."
            )
        whole = {each.id for each in solved.constraints} >= self._posed_ids
        same = isinstance(solved.objective, cp.Minimize) and whole
        same = same and solved.objective.expr is self.problem.objective.expr
        solver = solved.solver_stats.solver_name.lower()
        try:
            check_status(solved, solver)
            # The multipliers of another objective are in no unit that we know.
            answer = (program if same else self._posed.program).read(solved, solver, float(same))
        except RelaxationFailed as failure:
            raise _no_point(failure) from None
        relaxation = recover_once(program, answer, study.recovery, solver)
        if solved.status != cp.OPTIMAL:
            note = Caveat(
                f"The solver ended with the status {solved.status}, so its point is rough."
            )
            relaxation = replace(relaxation, notes=(note, *relaxation.notes))
        added = Additions(self._added(solved), program.extra_cost if same else None, not same)
        return self._result(study, relaxation, added, Stages(None))

    def _check_solved(self, solved: Any) -> None:
        x = self._program.x
        if not isinstance(solved, cp.Problem) or x.id not in {v.id for v in solved.variables()}:
            raise InputError(
                "recover takes a cvxpy.Problem with this relaxation's constraints. Build it from "
                "problem.constraints, or leave it out."
            )
        remedy = "Call its solve and then recover, or give recover the problem that you did solve."
        if solved.status is None:
            raise InputError(f"The CVXPY problem has not been solved. {remedy}")
        if solved.status in cp.settings.SOLUTION_PRESENT and not (
            np.array_equal(solved.solution.primal_vars[x.id], x.value)
            and solved.objective.value == solved.value
        ):
            raise InputError(
                "Since the CVXPY problem was solved, another with the same variables has been, or "
                f"a parameter has changed. {remedy}"
            )

    def _revised(self, recovery: str | None, penalty: float | None) -> Study:
        """The study with another algorithm. Its own λ is for Algorithm 2 alone."""
        given = load_study(Study, None, {"recovery": recovery, "penalty": penalty})
        changes = {name: getattr(given, name) for name in given.model_fields_set}
        if changes.get("recovery") == "post":
            changes.setdefault("penalty", None)
        return self._study.model_copy(update=changes)

    @cached_property
    def _posed_ids(self) -> set[int]:
        return {each.id for each in self._posed.program.problem.constraints}

    def _added(self, problem: cp.Problem) -> list[Any]:
        return [each for each in problem.constraints if each.id not in self._posed_ids]

    def _result(
        self, study: Study, relaxation: Relaxation, added: Additions, stages: Stages
    ) -> Result:
        outcome = judge_relaxation(self._posed, study, relaxation, added, stages)
        terms = [each for each in (*added.constraints, added.extra_cost) if each is not None]
        on_network = any(v.id == self._program.x.id for each in terms for v in each.variables())
        return (_Unpriced if on_network or added.rewritten else Result)(**vars(outcome))

    def _powers(self, column: int) -> UnitPowers:
        powers = self.base_kva * self._program.setpoints[column::2]
        return UnitPowers(self._program.layout.problem.units, powers)

    def _total(self, row: Any) -> cp.Expression:
        return self.base_kva * row.toarray()[0] @ self._program.x

    @cached_property
    def _pieces(self) -> dict[str, list[BusMatrix]]:
        return network_pieces(self._program.layout) | delta_pieces(self._program.layout)

    def _blocks(self, name: str) -> Blocks:
        return Blocks(name, self._pieces[name], self._program.x)


@with_keywords(
    keywords_of(Study, "solve", refused="polish"),
    method="bfm or bim.",
    constraints="A function of the relaxation that returns a list of convex CVXPY constraints.",
    extra_cost="A function of the relaxation that returns a convex expression to add to its cost. "
    "A result's `relaxation.cost` includes it, and its `objective` does not.",
    local_controls="frozen only.",
)
def relaxation_problem(
    feeder: FeederLike,
    method: str = "bfm",
    study: PathLike | None = None,
    *,
    constraints: Any = None,
    extra_cost: Any = None,
    **options: Any,
) -> RelaxationProblem:
    """A study's semidefinite relaxation as a CVXPY problem, with its blocks by bus and phase.

    `method` is "bfm", the branch flow model, or "bim", the bus injection model. `feeder`, `study`
    and `options` are those of `dss_opf.solve`, and the feeder must be radial. Taps and capacitors
    that the study controls are chosen first, by the local search, and then held. `constraints`
    and `extra_cost` are functions, as `RelaxationProblem.extended` takes them.
    """
    if str(method).lower() not in ("bfm", "bim"):
        raise InputError(f"Option 'method' cannot be {method!r} here. Use 'bfm' or 'bim'.")
    if options.get("polish"):
        raise InputError(
            "relaxation_problem never polishes, since the local solver would not heed what is "
            f"added to the relaxation. Leave out polish, or use solve(method={method!r})."
        )
    settings = study_for(Study, feeder, study, {**options, "method": method, "polish": False})
    if settings.local_controls == "live":
        raise InputError(
            "The relaxation holds the feeder's own controls where they stand. Use "
            "local_controls='frozen', and give its setpoints to validate to see them react."
        )
    posed = pose(read_for(feeder, settings), settings, Stages(None))
    posed.program.pose(_first_penalty(settings))
    return RelaxationProblem(posed, settings, posed.program).extended(constraints, extra_cost)


class _Unpriced(Result):
    """The result of a relaxation to which something on the network's state was added."""

    @property
    def prices(self) -> pd.DataFrame:
        """Empty, since nodal prices would leave out what was added to the relaxation."""
        return pd.DataFrame(columns=["bus", "node", "to_node", "price_kw", "price_kvar"])


def _first_penalty(study: Study) -> float:
    if study.penalty is not None:
        return study.penalty
    return 0.0 if study.recovery == "post" else FIRST_PENALTY


def _installed(solver: str) -> str:
    name, known = str(solver).lower(), [each.lower() for each in cp.installed_solvers()]
    if name not in ("auto", "mosek", *known):
        raise InputError(
            f"CVXPY has no solver '{solver}' installed.{did_you_mean(name, known)} Install it, or "
            "use clarabel or scs."
        )
    return name


def _no_point(failure: RelaxationFailed) -> InputError:
    if failure.infeasible:
        remedy = (
            "That is the solver's word, and no proof. Ease the added constraints or the study's "
            "limits; dss_opf.solve tells whether the limits alone can be met."
        )
    else:
        remedy = f"{failure.__cause__ or ''} Check what was added, or try another solver."
    return InputError(f"{failure} There are no setpoints to recover. {remedy.strip()}")

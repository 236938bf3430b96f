"""The paper's two algorithms: relaxation with post-processing (1) and with a penalty (2)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from dss_opf.errors import InputError
from dss_opf.problem.problem import Problem
from dss_opf.solvers.relaxation.conic import FELL_BACK, RelaxationFailed, Unlicensed, choose_solver
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.program import ConicProgram, ConicSolution
from dss_opf.solvers.relaxation.recovery import Recovered, recover
from dss_opf.solvers.relaxation.result import PenaltyTrial, Relaxation

# λ₂/λ₁ up to which a block has rank one, by how closely each solver converges. A solver that we
# do not know gets the widest.
RANK_ONE = {"clarabel": 1e-7, "mosek": 1e-6, "scs": 1e-5}
# The power mismatch of an exact point, over the feeder's size, may be this many times that. Both
# come from the same error but are scaled differently, so one digit is allowed between them.
MISMATCH = 10
# Where the search for λ may start, in the order tried. A smaller λ distorts the cost less and a
# larger one forces rank one harder, so the large ones are the last resort.
FIRST_PENALTIES = (0.1, 0.01, 1.0, 10.0)
# Only a backstop for the descent: the penalty adds cost as λ², so nothing is left to save by here.
LEAST_PENALTY = 1e-5
# The search ends once a step saves less than this share of the cost. The penalty adds cost as
# λ², so all further steps would save a hundredth of that.
WORTHWHILE = 1e-4
# Tangents and anchors have settled once they are off by this share of the feeder's size: far below
# the mismatch that an exact point is allowed, so that they do not decide that test.
SETTLED = 2e-9
# Each round is a whole conic solve. A tangent's error is of second order, so a few rounds settle
# it.
MAX_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class _Recovery:
    answer: ConicSolution
    recovered: Recovered
    exact: bool


class _Run:
    """The solves of one program, and a record of each."""

    def __init__(self, program: ConicProgram, solver: str, post: bool) -> None:
        self.program, self.solver, self.post = program, solver, post
        self.rank_one = RANK_ONE.get(solver, max(RANK_ONE.values()))
        self.size_kva = program.layout.problem.limits.size_kva
        self.trials: list[PenaltyTrial] = []
        self.near: ConicSolution | None = None

    def _once(self, penalty: float) -> _Recovery:
        return self.recovered(self.program.solve(self.solver, penalty, self.near))

    def recovered(self, answer: ConicSolution) -> _Recovery:
        """Recover a solution's point, and put it on record."""
        found = recover(self.program.layout, answer.x, answer.kva, post=self.post)
        rank, mismatch_kw, tolerance = found.rank.value, found.mismatch_kw.value, self.rank_one
        self.trials.append(
            PenaltyTrial(answer.penalty, answer.cost, rank, found.delta_rank.value, mismatch_kw)
        )
        self.near = answer
        exact = rank <= tolerance and mismatch_kw <= MISMATCH * tolerance * self.size_kva
        return _Recovery(answer, found, exact)

    def at(self, penalty: float) -> _Recovery:
        """Solve for one λ, again and again while tangents and anchors still move."""
        attempt = self._once(penalty)
        for done in range(1, MAX_ROUNDS):
            hopeless = done > 1 and attempt.recovered.rank.value > 1000 * self.rank_one
            if hopeless or attempt.answer.drift_kw <= SETTLED * self.size_kva:
                break
            try:
                attempt = self._once(penalty)
            except RelaxationFailed:
                break
        return attempt

    def search(self) -> _Recovery:
        """Lower λ step by step, and keep the cheapest point that is still exact."""
        inexact: list[_Recovery] = []
        failures = []
        for penalty in FIRST_PENALTIES:
            try:
                attempt = self.at(penalty)
            except RelaxationFailed as failure:
                failures.append(failure)
                if failure.infeasible:  # every λ has the same feasible set
                    break
                continue
            if attempt.exact:
                return self._descend(attempt, [each.answer.penalty for each in inexact])
            inexact.append(attempt)
        if not inexact:
            raise failures[-1]
        return min(inexact, key=lambda each: each.answer.penalty)

    def _descend(self, best: _Recovery, failed: list[float]) -> _Recovery:
        step = 10.0
        while (penalty := float(f"{best.answer.penalty / step:.2g}")) >= LEAST_PENALTY:
            attempt = None
            if penalty not in failed:
                with suppress(RelaxationFailed):
                    attempt = self.at(penalty)
            if attempt is not None and attempt.exact:
                saved = best.answer.cost - attempt.answer.cost
                # At equal cost the smaller λ has the truer multipliers.
                best = attempt if saved > -1e-9 * abs(best.answer.cost) else best
                if step < 10 or saved <= WORTHWHILE * abs(best.answer.cost):
                    break
            elif step == 10:
                step, self.near = 10 / 3, best.answer
            else:
                break
        return best

    def result(self, found: _Recovery, notes: list[str]) -> Relaxation:
        """The algorithm's output, with the point `found`."""
        if not found.exact:
            rank, mismatch = found.recovered.rank, found.recovered.mismatch_kw
            notes = [
                *notes,
                f"The relaxation is not exact: the largest eigenvalue ratio is {rank.value:.1e}, "
                f"on the branch from {rank.where}, and the power mismatch is {mismatch.value:.2g} "
                f"kW, at bus {mismatch.where}.",
            ]
        return Relaxation.of(
            self.program.layout,
            found.answer,
            found.recovered,
            recovery="post" if self.post else "penalty",
            rho_cap=self.program.rho_cap,
            solver=self.solver,
            exact=found.exact,
            trials=tuple(self.trials),
            notes=tuple(notes),
        )


def relax(
    problem: Problem,
    *,
    model: str = "bfm",
    recovery: str = "penalty",
    penalty: float | None = None,
    rho_cap: bool = True,
    solver: str = "auto",
) -> Relaxation:
    """Solve a semidefinite relaxation of a problem whose taps and capacitors are set.

    Raises `InputError` for a feeder or an option that the relaxations do not take, and
    `RelaxationFailed` if the conic solver gives no point.
    """
    if problem.integers:
        raise ValueError("set the taps and capacitors first, with Problem.at")
    program = ConicProgram(Layout(problem, model), rho_cap=rho_cap)
    return run_algorithm(program, recovery, penalty, solver)


def run_algorithm(
    program: ConicProgram, recovery: str, penalty: float | None, wanted: str
) -> Relaxation:
    """Run either algorithm with the solver `wanted`. The variables keep the point it chooses."""
    post = recovery == "post"
    if post and penalty:
        raise InputError(
            "--recovery post (Algorithm 1) has no penalty. Leave out --penalty, or use "
            "--recovery penalty."
        )
    solver, notes = choose_solver(wanted)
    run = _Run(program, solver, post)
    searched = not post and penalty is None and program.layout.deltas
    try:
        found = run.search() if searched else run.at(penalty or 0.0)
    except Unlicensed:
        if wanted != "auto":
            raise
        again = run_algorithm(program, recovery, penalty, "clarabel")
        return replace(again, notes=(FELL_BACK, *again.notes))
    program.keep(found.answer)
    if len(program.bent):
        notes.append(
            "Voltage-dependent loads were relaxed to the convex hull of their curves, then held "
            "to the tangent at the last solution and solved again."
        )
    return run.result(found, notes)


def recover_once(
    program: ConicProgram, answer: ConicSolution, recovery: str, solver: str
) -> Relaxation:
    """Either algorithm's output from one solution, which somebody else has found."""
    run = _Run(program, solver, recovery == "post")
    found = run.recovered(answer)
    unsettled = answer.drift_kw > SETTLED * run.size_kva
    note = (
        "A single conic solve leaves voltage-dependent loads anywhere in the convex hull of their "
        "curves, and charges for the current in lossless branches. The relaxation's own `solve` "
        "repeats it until both settle."
    )
    return run.result(found, [note] if unsettled else [])

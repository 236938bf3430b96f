"""Optimise and prove the steps of a study, of which a snapshot has one."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from dss_opf.errors import NoPowerFlow
from dss_opf.pipeline import bounded_together as together
from dss_opf.pipeline.optimise import within_reason
from dss_opf.pipeline.plan import Plan, State
from dss_opf.pipeline.prove import ProofEffort, no_proof, proved
from dss_opf.pipeline.stages import Progress, Stages
from dss_opf.pipeline.two_prices import optimise_at_two_prices
from dss_opf.problem.coupling.base import Coupling
from dss_opf.problem.operating_ranges import undeliverable
from dss_opf.problem.problem import Problem
from dss_opf.problem.problem_notes import narrowing
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.batch import BatchSolver, near_enough, prove_batch, suits
from dss_opf.solvers.horizon.positions import Horizon
from dss_opf.solvers.horizon.schedule import move_limits, resting, solve_schedule, source_price
from dss_opf.solvers.integer.follow import follow, least_gain
from dss_opf.solvers.jumps import holds, jumping, solve_around_jumps
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Schedule, Solution
from dss_opf.verify.status import Proof

log = logging.getLogger(__name__)

# One step that is proved infeasible settles the status, so a block tries only its first few.
REFUTATIONS_IN_BLOCK = 2
# Grids kept for later steps: a day seldom uses more settings, and each is as large as the feeder.
KEPT_GRIDS = 32


class Planner:
    """Plans steps that share the units, integers and limits of `problem`."""

    def __init__(
        self,
        problem: Problem,
        study: Study,
        stages: Stages,
        steps: int = 1,
        couplings: Sequence[Coupling] = (),
    ) -> None:
        self.problem, self.study, self.stages = problem, study, stages
        self.steps, self.couplings = steps, list(couplings)
        self.progress: Progress | None = None
        self._base_at = lru_cache(KEPT_GRIDS)(lambda positions: self._base.at(dict(positions)))
        self._refutations_left, self._worthwhile = 0, least_gain(study.gap, steps)

    @cached_property
    def _base(self) -> Model:
        return Model.of(self.problem)

    def _tell(self, first: int, count: int, what: str, done: int, total: int) -> None:
        if self.progress:
            steps = f"steps {first + 1:,} to {first + count:,} of {self.steps:,}"
            self.progress(f"{steps}, {what}", done, total)

    def _shares_grid(self, problem: Problem) -> bool:
        own, network = self.problem, problem.network
        same = network.branches is own.network.branches and network.sources is own.network.sources
        return (
            same and problem.limits.scope is own.limits.scope and problem.integers is own.integers
        )

    def model(self, problem: Problem, positions: dict[str, int]) -> Model:
        """A step's model at some positions, on a grid that is kept if it can be."""
        if not self._shares_grid(problem):
            return Model.of(problem).at(positions)
        return self._base_at(tuple(positions.items())).posing(problem)

    def plans(self, first: int, problems: list[Problem], kept: int, state: State) -> Iterator[Plan]:
        """Plans for the first `kept` of some steps. Independent ones come as they are solved."""
        self._refutations_left = REFUTATIONS_IN_BLOCK
        if self.couplings:
            try:
                with self.stages("optimise"):
                    plans = self._together(first, problems, state)[:kept]
            except NoPowerFlow:
                log.info("Steps from %d on are solved apart: one has no power flow.", first + 1)
            else:
                yield from self._all_proved(first, plans)
                return
        problems = problems[:kept]
        plans_apart = self._each_apart(problems, state)
        if self._bounds_together:
            yield from self._all_proved(first, list(plans_apart))
        else:
            yield from plans_apart

    def _each_apart(self, problems: list[Problem], state: State) -> Iterator[Plan]:
        """Plans of independent steps; with their proofs, unless those are left to be batched."""
        last = None
        for problem, plan in zip(problems, self._at_once(problems), strict=True):
            if plan is None:
                # A search must not depend on more than a resumed run knows.
                like = last if problem.setting_count == 1 else None
                plan = self.plan(problem, state, like=like)
                plan = plan if self._bounds_together else self._proved(plan, self._allowed_gap)
                last = plan.optimum or plan.solution
            elif np.isnan(plan.proof.bound):
                plan = self._proved(plan, 0.9 * self.study.gap)
            state = replace(state, kva=plan.kva, positions=plan.positions)
            yield plan

    @cached_property
    def _bounds_together(self) -> bool:
        return self.steps > 1 and together.takes(self._base, self.study, self.couplings)

    @cached_property
    def _allowed_gap(self) -> float:
        """Where one step's own proof may stop. Its share means little once couplings price it."""
        tied = any(len(each.units) or each.on_source for each in self.couplings)
        share = together.allowed_share(self.problem, self.study, self.couplings)
        return share * (self.steps > 1 and not tied)

    def _all_proved(self, first: int, plans: list[Plan]) -> Iterator[Plan]:
        if self._bounds_together:
            if self.couplings:
                self._tell(first, len(plans), "bounds", 0, 0)
            with self.stages("bound"):
                plans = together.bounded_together(plans, self.study, self.couplings)
        for plan in plans:
            missing = np.isnan(plan.proof.bound_at_positions)
            yield self._proved(plan, self._allowed_gap) if missing else plan

    def plan(
        self, problem: Problem, state: State, margin: float = 0.0, like: Solution | None = None
    ) -> Plan:
        """One step on its own, with any coupled units at rest, and the limits drawn in."""
        units, kw = resting(self.couplings)
        unsolved = Plan(problem, problem.start_kva, state.positions, None)
        unsolved.kva.real[units] = kw
        return self._apart(unsolved, state, margin, like)

    def again(self, plan: Plan, margin: float) -> Plan:
        """Another plan for its problem, with the limits drawn in. What couplings tie stays."""
        found = self._apart(plan, State(plan.kva, plan.positions, {}), margin, None)
        if found.positions == plan.positions or found.solution is None:
            return replace(found, proof=plan.proof)
        with self.stages("bound"):
            found = proved(found, self.study, ProofEffort(self.steps, False), self.couplings)
        return replace(found, proof=found.proof._replace(bound=plan.proof.bound))

    def _apart(self, plan: Plan, state: State, margin: float, like: Solution | None) -> Plan:
        """A step's optimum with its coupled units as in `plan`; or `plan`, if it has none."""
        start = None if like else state.kva
        try:
            with self.stages("optimise"):
                model = self.model(plan.problem, state.positions)
                posed = self._held(model, plan).with_limits(plan.problem.limits.drawn_in(margin))
                search = partial(follow, worthwhile=self._worthwhile)
                found = optimise_at_two_prices(posed, self.study, start, like, margin, search)
                prices = {**found.prices, **plan.prices}
                found = replace(found.on(model, found.solved[1]), prices=prices)
                if margin:
                    found = self.evaluated(replace(found, optimum=None))
                return self._within_reason(found)
        except NoPowerFlow as error:
            log.info("No setpoints were found: %s.", error)
            return plan

    def _within_reason(self, plan: Plan) -> Plan:
        return plan if plan.feasible else within_reason(plan, self._held(plan.solved[0], plan))

    def _held(self, model: Model, plan: Plan) -> Model:
        """The model with all that couplings tie as it is in a plan."""
        if not self.couplings:
            return model
        units = resting(self.couplings)[0]
        # A step that sets a charged peak would forget the charge, so every kW stays there.
        if source_price(self.couplings, plan.prices) > 1e-6 * abs(plan.problem.objective.prices[0]):
            units = np.arange(len(plan.kva))
        model = model.held(units, plan.kva.real[units])
        counted = move_limits(self.couplings, {c.name: c.start() for c in self.couplings}, 0, 1)
        return model.pinned() if counted else model

    def evaluated(self, plan: Plan) -> Plan:
        """The plan with our own power flow of its problem and setpoints, if there is one."""
        try:
            model = self.model(plan.problem, plan.positions)
            point = model.evaluate(plan.kva, plan.solution.point if plan.solution else None)
        except NoPowerFlow:
            return replace(plan, v_pu=None)
        worth = np.zeros(len(point.excess)) if plan.multipliers is None else plan.multipliers
        solution = plan.solution or Solution(point, plan.positions, worth, 0)
        return plan.on(model, replace(solution, point=point))

    def _proved(self, plan: Plan, good_enough: float = 0.0) -> Plan:
        if plan.solution is None:
            return replace(plan, proof=Proof(reason=no_proof(self.study)))
        self._refutations_left -= not plan.feasible
        effort = ProofEffort(
            self.steps, not self.couplings, self._refutations_left >= 0, good_enough
        )
        with self.stages("bound"):
            return proved(plan, self.study, effort, self.couplings)

    def _together(self, first: int, problems: list[Problem], state: State) -> list[Plan]:
        models = [self.model(problem, state.positions) for problem in problems]
        told = partial(self._tell, first, len(problems))

        def solve(posed: list[Model], last: Schedule | None) -> Schedule:
            def model_at(at: int, positions: dict[str, int]) -> Model:
                model = self.model(problems[at], positions)
                rows = model.rows.shifted(posed[at].rows.offset)
                return replace(model, problem=posed[at].problem, rows=rows)

            horizon = Horizon(model_at, len(problems), state.positions, self._worthwhile, told)
            return solve_schedule(horizon, first, self.couplings, state.carried)

        schedule, plans = solve_around_jumps(models, solve), []
        for at, (problem, solution) in enumerate(zip(problems, schedule.solutions, strict=True)):
            prices = {name: each[at] for name, each in schedule.prices.items()}
            plan = Plan.of(self.model(problem, solution.positions), solution, prices=prices)
            plans.append(self._within_reason(plan))
        return plans

    @cached_property
    def _batch_solver(self) -> BatchSolver | None:
        # Reducing the feeder for it costs more than one step does.
        plain = self.steps > 1 and self.problem.setting_count == 1 and not self.couplings
        plain = plain and not narrowing(self.problem) and suits(self._base)
        return BatchSolver(self._base) if plain else None

    def _at_once(self, problems: list[Problem]) -> list[Plan | None]:
        """The plan of each step that the batch solver can solve."""
        plans: list[Plan | None] = [None] * len(problems)
        own, unproved = self.problem, no_proof(self.study)
        alike = [
            at
            for at, p in enumerate(problems)
            if self._shares_grid(p)
            and p.network.curves is own.network.curves
            and p.limits is own.limits
        ]
        try:
            with self.stages("optimise"), np.errstate(all="ignore"):
                if not (alike and self._batch_solver):
                    return plans
                batch = self._batch_solver.solve([problems[at] for at in alike])
                v_pu = (self._base.grid.expand @ batch.kept_v_pu.T).T
            bounds = np.full(len(alike), np.nan)
            if not unproved:
                with self.stages("bound"), np.errstate(all="ignore"):
                    bounds = prove_batch(self._batch_solver, batch, self.study.gap)
                    allowed = self.study.gap * np.abs(batch.objective)
                    bounds = near_enough(bounds, batch.objective, allowed)
        except (NoPowerFlow, np.linalg.LinAlgError) as error:
            log.info("The batch solver failed, so its steps are solved one by one: %s.", error)
            return plans

        for row in np.flatnonzero(batch.solved):
            problem, kva, bound = problems[alike[row]], batch.kva[row], float(bounds[row])
            # The batch solver knows nothing of an inverter's operating ranges, nor of jumps.
            if undeliverable(problem.units, kva).any():
                continue
            known = {"multipliers": batch.multipliers[row], "proof": Proof(bound, bound)}
            plan = Plan(problem, kva, self._base.positions, v_pu[row], **known)
            jumps = len(kva) and jumping(problem).any()
            if jumps or (np.isnan(bound) and not unproved):
                with self.stages("optimise" if jumps else "bound"):
                    if (plan := self.evaluated(plan)).solution is None:
                        continue
                    if jumps and not holds(*plan.solved):
                        continue
            plans[alike[row]] = plan
        return plans

"""Choose the setpoints of some steps, and bound each step's objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import SAME_PU, NoPowerFlow
from dss_opf.problem.operating_ranges import undeliverable
from dss_opf.problem.problem import Problem
from dss_opf.problem.problem_notes import narrowing
from dss_opf.solvers.batch import BatchSolver, prove_batch, suits
from dss_opf.solvers.bound import prove, prove_infeasible
from dss_opf.solvers.bound.settings import count_settings, few_settings, try_other_settings
from dss_opf.solvers.discrete import search
from dss_opf.solvers.horizon import Horizon, Schedule, held, solve_horizon
from dss_opf.solvers.horizon_bound import priced
from dss_opf.solvers.horizon_positions import Operations, choose_positions, free_positions
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.series.job import Job
from dss_opf.studies.stages import Stages

# What the numerical libraries raise when a step defeats them. Only that step is lost.
NUMERICAL = (NoPowerFlow, RuntimeError, np.linalg.LinAlgError, FloatingPointError)
# One step that is proved infeasible settles the status, so a block tries only its first few.
PROOFS_IN_BLOCK = 2
# Up to this many settings of the dials are all tried at every step.
MAX_SETTINGS = 8


@dataclass(frozen=True, eq=False)
class State:
    """What one step hands to the next."""

    kva: ndarray | None  # the last setpoints
    positions: dict[str, int]  # of the dials' elements
    stored_kwh: ndarray
    moved: dict[str, int]  # how far each of those elements has moved today


@dataclass(frozen=True, eq=False)
class Plan:
    """One step's setpoints, and what our own model says of them."""

    problem: Problem
    kva: ndarray
    positions: dict[str, int]
    v_pu: ndarray | None  # at every node; None if there is no power flow
    # A bound on the step's objective plus `battery_prices` times the batteries' kW.
    bound: float = float("nan")
    why_no_bound: str = ""
    battery_prices: ndarray = field(default_factory=lambda: np.zeros(0))
    bound_anywhere: float = float("nan")  # the same, at any positions of the dials
    infeasible: bool = False  # proved


class Planner:
    """Plans the steps of one job."""

    def __init__(self, job: Job, stages: Stages) -> None:
        self.job, self.stages, self._base = job, stages, Model.of(job.problem)
        self._base_at = lru_cache(maxsize=32)(lambda positions: self._base.at(dict(positions)))
        self._proofs_left = 0

    def _shares_grid(self, problem: Problem) -> bool:
        own, network = self.job.feeder.network, problem.network
        return network.branches is own.branches and network.sources is own.sources

    def model(self, problem: Problem, positions: dict[str, int]) -> Model:
        """A step's model at some positions, on a grid that is kept if it can be."""
        if not self._shares_grid(problem):
            return Model.of(problem).at(positions)
        return replace(self._base_at(tuple(positions.items())), problem=problem)

    def plan(self, first: int, problems: list[Problem], kept: int, state: State) -> Iterator[Plan]:
        """Plans for the first `kept` of some steps. Independent ones come as they are solved."""
        self._proofs_left = PROOFS_IN_BLOCK
        if not self.job.looks_ahead:
            yield from self._one_by_one(problems, state)
            return
        try:
            with self.stages("optimise"):
                schedule = self._together(first, problems, state)
        except NUMERICAL:
            # Some step has no power flow. The others can still be run, with the batteries at rest.
            yield from self._one_by_one(problems[:kept], state)
            return
        for at, solution in enumerate(schedule.solutions[:kept]):
            model = self.model(problems[at], solution.positions)
            yield self.bounded(model, solution, schedule.battery_prices[at])

    def _one_by_one(self, problems: list[Problem], state: State) -> Iterator[Plan]:
        job, like = self.job, None
        kva, positions = state.kva, state.positions
        for problem, quick in zip(problems, self._at_once(problems), strict=True):
            if quick:
                yield quick()
                continue
            model = free = self.model(problem, positions)
            if job.looks_ahead:
                model = held(free, job.battery_units, job.batteries.holding_kw)
                model = replace(model, problem=replace(model.problem, dials=()))
            try:
                with self.stages("optimise"):
                    # A search must not depend on more than a resumed run knows.
                    like = search(model, kva) if job.has_dials else search(model, like=like)
            except NUMERICAL:
                like = None
                plan = self.unsolved(model)
            else:
                plan = self._over_all_settings(free, like)
            kva, positions = plan.kva, plan.positions
            yield plan

    def _over_all_settings(self, model: Model, solution: Solution) -> Plan:
        """The plan, with a bound that holds at any positions if there are few enough to try."""
        job, free_of_charge = self.job, np.zeros(len(self.job.batteries))
        plan = self.bounded(model, solution, free_of_charge)
        few = count_settings(model) <= MAX_SETTINGS and few_settings(model)
        if not (job.has_dials and few) or job.looks_ahead or job.study.method == "local":
            return plan
        try:
            with self.stages("bound"):
                best, others = try_other_settings(model, solution, job.study.gap)
                hopeless = not solution.point.feasible and prove_infeasible(model, solution)
        except NUMERICAL:
            return plan
        anywhere = np.minimum(
            np.inf if hopeless else plan.bound, np.nan if others is None else others
        )
        if best is not solution:
            plan = self.bounded(model, best, free_of_charge)
        if narrowing(model.problem, to_refute=anywhere == np.inf):
            return plan
        return replace(plan, bound_anywhere=float(anywhere), infeasible=bool(anywhere == np.inf))

    @cached_property
    def _batch_solver(self) -> BatchSolver | None:
        job = self.job
        plain = not (job.has_dials or job.looks_ahead) and suits(self._base)
        return BatchSolver(self._base) if plain else None

    def _at_once(self, problems: list[Problem]) -> list[Callable[[], Plan] | None]:
        """For each step that the batch solver can solve, a way to finish its plan."""
        study, curves = self.job.study, self.job.feeder.network.curves
        alike = all(self._shares_grid(p) and p.network.curves is curves for p in problems)
        try:
            with self.stages("optimise"), np.errstate(all="ignore"):
                if not (alike and self._batch_solver):
                    return [None] * len(problems)
                batch = self._batch_solver.solve(problems)
                v_pu = (self._base.grid.expand @ batch.kept_v_pu.T).T
            bounds = np.full(len(problems), np.nan)
            if study.method != "local":
                with self.stages("bound"), np.errstate(all="ignore"):
                    bounds = prove_batch(self._batch_solver, batch, study.gap)
        except NUMERICAL:
            return [None] * len(problems)

        def finish(at: int) -> Plan:
            plan = Plan(problems[at], batch.kva[at], self._base.positions, v_pu[at], bounds[at])
            if study.method == "local" or np.isfinite(plan.bound):
                return plan
            model = self.model(plan.problem, plan.positions)
            try:
                with self.stages("bound"):
                    point = model.evaluate(plan.kva)
            except NUMERICAL:
                return plan
            solution = Solution(point, plan.positions, batch.multipliers[at], 0)
            return self.bounded(model, solution, plan.battery_prices, 0.9 * study.gap)

        # The batch solver knows nothing of an inverter's operating ranges.
        astray = [
            undeliverable(p.units, kva).any() for p, kva in zip(problems, batch.kva, strict=True)
        ]
        solved = batch.solved & ~np.array(astray)
        return [partial(finish, at) if done else None for at, done in enumerate(solved)]

    def reconciled(self, plan: Plan, opendss_v_pu: ndarray) -> Plan:
        """The plan on its power flow nearest to OpenDSS's: a jump in a load's curve gives two."""
        if plan.v_pu is None:
            return plan
        if (
            not np.abs(plan.problem.network.leg_voltages(plan.v_pu - opendss_v_pu)).max(initial=0)
            > SAME_PU
        ):
            return plan
        try:
            model = self.model(plan.problem, plan.positions)
            point = model.reconciled(model.evaluate(plan.kva), opendss_v_pu)
        except NUMERICAL:
            return plan
        return replace(plan, v_pu=point.flow.node_v_pu)

    def unsolved(self, model: Model) -> Plan:
        """What OpenDSS is given at a step that our own power flow cannot solve."""
        prices = np.zeros(len(self.job.batteries))
        problem = model.problem
        return Plan(problem, problem.start_kva, model.positions, None, battery_prices=prices)

    def _together(self, first: int, problems: list[Problem], state: State) -> Schedule:
        job, units = self.job, self.job.battery_units
        kw = np.tile(job.batteries.holding_kw, (len(problems), 1))

        def model_at(at: int, positions: dict[str, int]) -> Model:
            return held(self.model(problems[at], positions), units, kw[at])

        def with_positions() -> list[Solution]:
            if job.counts_operations:
                operations = self.operations(first, len(problems), state)
                return choose_positions(model_at, state.positions, operations)
            return free_positions(model_at, len(problems), state.positions)

        def with_batteries(solutions: list[Solution]) -> Schedule:
            pairs = zip(problems, solutions, strict=True)
            models = [self.model(problem, solution.positions) for problem, solution in pairs]
            horizon = Horizon(
                job.batteries, units, job.hours, state.stored_kwh, job.study.battery_end
            )
            return solve_horizon(models, solutions, horizon)

        if not len(units):
            return Schedule(with_positions(), kw)
        schedule = with_batteries(with_positions())
        if not job.has_dials:
            return schedule
        # The positions were chosen with the batteries at rest. Choose again, with them at work.
        kw[:] = [solution.point.kva.real[units] for solution in schedule.solutions]
        again = with_positions()
        if [s.positions for s in again] == [s.positions for s in schedule.solutions]:
            return schedule
        return min(schedule, with_batteries(again), key=lambda each: self._rank(each, state))

    def _rank(self, schedule: Schedule, state: State) -> tuple[int, float]:
        study, solutions = self.job.study, schedule.solutions
        cost = self.job.hours * sum(solution.point.objective for solution in solutions)
        for name, position in state.positions.items():
            path = [position, *(solution.positions[name] for solution in solutions)]
            cost += study.operation_cost(name) * np.abs(np.diff(path)).sum()
        return sum(not solution.point.feasible for solution in solutions), cost

    def operations(self, first: int, count: int, state: State) -> Operations:
        """The price of each dial's moves over some steps, and what is left of its allowance."""
        job, study, dials = self.job, self.job.study, self.job.problem.dials
        day = job.day(first + np.arange(count)) - job.day(first)
        cost = [sum(map(study.operation_cost, dial.elements)) / job.hours for dial in dials]
        allowed = np.tile([study.max_operations(d.elements[0]) for d in dials], (day[-1] + 1, 1))
        if first and job.day(first - 1) == job.day(first):
            allowed[0] -= [max(state.moved[name] for name in dial.elements) for dial in dials]
        return Operations(np.array(cost), day, np.maximum(allowed, 0.0))

    def bounded(
        self, model: Model, solution: Solution, prices: ndarray, good_enough: float = 0.0
    ) -> Plan:
        """A solution as a plan, with a bound at its positions, or a proof that there is none.

        Work on the bound stops at a gap of `good_enough`.
        """
        job, point = self.job, solution.point
        v_pu = point.flow.node_v_pu
        plan = Plan(model.problem, point.kva, solution.positions, v_pu, battery_prices=prices)
        if job.study.method == "local" or job.programme.live:
            return plan
        value = point.objective + float(prices @ point.kva.real[job.battery_units])
        try:
            with self.stages("bound"):
                if not point.feasible:
                    self._proofs_left -= 1
                    tried = self._proofs_left >= 0 and not job.has_dials
                    return replace(plan, infeasible=tried and prove_infeasible(model, solution))
                if not model.scale_kva.any():
                    return replace(plan, bound=value)  # There is nothing to choose.
                model = priced(model, job.battery_units, prices)
                solution = replace(solution, point=replace(point, objective=value))
                found = prove(model, solution, job.study.gap, value - good_enough * abs(value))
        except NUMERICAL:
            return replace(plan, why_no_bound="the proof failed numerically")
        if found.value is None:
            return replace(plan, why_no_bound=found.reason)
        return replace(plan, bound=found.value)

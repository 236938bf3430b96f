"""One optimal power flow, from the problem to OpenDSS's verdict."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dss_opf.network.feeder import Feeder
from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.opendss.replay import Reading, Replay, open_replay
from dss_opf.problem.problem import Problem, build_problem, problem_notes
from dss_opf.problem.study import Study
from dss_opf.solvers.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.inspection import no_power_flow
from dss_opf.studies.outcome import Outcome, Status, Trial
from dss_opf.verify.judge import judge, judge_state
from dss_opf.verify.verdict import Validation

# Told what is being done, how much of it is finished and how much there is (0 if unknown).
Progress = Callable[[str, int, int], None]


class Stages:
    """Times the stages of a study, and says which one is running."""

    def __init__(self, progress: Progress | None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.progress = progress

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        if self.progress:
            self.progress(name, 0, 0)
        start = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - start


def solve_study(feeder: Feeder, study: Study, stages: Stages) -> Outcome:
    """Optimise, validate and bound."""
    problem = build_problem(feeder.network, study)
    with stages("optimise"):
        try:
            model = Model.of(problem)
            solution = solve_local(model)
        except NoPowerFlow:
            raise no_power_flow(feeder) from None
    with stages("validate"), open_replay(feeder) as replay:
        start, before = as_it_stands(replay, problem)
        replay.freeze()
        trial = confirm(replay, model, solution)
    status = Status.FEASIBLE if trial.validation.passed else Status.FAILED
    notes = (*feeder.notes, *problem_notes(problem, study))
    return Outcome(
        status,
        trial.validation.objective,
        None,
        None,
        None,
        None,
        "No bound was sought.",
        trial.validation,
        before,
        None,
        None,
        notes,
        dict(stages.seconds),
        feeder,
        study,
        trial,
        start,
    )


def as_it_stands(replay: Replay, problem: Problem) -> tuple[Reading, Validation]:
    """The circuit before any setpoint, judged by the same limits and objective."""
    units = problem.units
    reading = replay.as_it_stands(list(units.element))
    parts = np.where(units.leg > 0, np.bincount(problem.network.legs.device)[units.device], 1)
    return reading, judge_state(problem, reading, reading.delivered_kva / parts)


def confirm(replay: Replay, model: Model, solution: Solution) -> Trial:
    """Hand a solution's setpoints to OpenDSS, and judge what it does."""
    setpoints = model.problem.setpoints(solution.point.kva, solution.positions)
    reading = replay.run(setpoints)
    validation = judge(model.problem, setpoints, reading, solution.point.flow.node_v_pu)
    return Trial(
        model.at(solution.positions), solution, setpoints, reading, validation, replay.script_lines
    )

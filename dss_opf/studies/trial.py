"""Hand a solution to OpenDSS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dss_opf.opendss.replay import Reading, Replay
from dss_opf.problem.problem import Problem
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.outcome import Trial
from dss_opf.verify.judge import judge, judge_state, uncurtailed
from dss_opf.verify.verdict import Validation


def as_it_stands(replay: Replay, problem: Problem) -> tuple[Reading, Validation]:
    """The circuit before any setpoint, judged by the same limits and objective."""
    units = problem.units
    reading = replay.as_it_stands(list(units.element))
    parts = np.where(units.leg > 0, np.bincount(problem.network.legs.device)[units.device], 1)
    return reading, judge_state(problem, reading, uncurtailed(units, reading.delivered_kva / parts))


def confirm(replay: Replay, model: Model, solution: Solution) -> Trial:
    """Run a solution's setpoints, and judge what OpenDSS does."""
    setpoints = model.problem.setpoints(solution.point.kva, solution.positions)
    reading = replay.run(setpoints)
    model = model.at(solution.positions)
    solution = replace(solution, point=model.reconciled(solution.point, reading.v_pu))
    validation = judge(model.problem, setpoints, reading, solution.point.flow.node_v_pu)
    return Trial(model, solution, setpoints, reading, validation, replay.script_lines)

"""With the feeder's own controls live: fit each step's setpoints to how those controls react.

The circuit that validates gets one set of setpoints a step, as the real feeder would. The
reaction is tried out beforehand in another circuit, the scout, put into the same state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dss_opf.network.feeder import Network
from dss_opf.opendss import live
from dss_opf.opendss.playback import Playback
from dss_opf.problem.limits import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.solvers.discrete import search
from dss_opf.solvers.horizon import held
from dss_opf.solvers.model import LimitRows
from dss_opf.studies.series.planner import NUMERICAL, Plan, Planner
from dss_opf.verify.judge import limit_values

MAX_ROUNDS = 6
# An inverter's own control stops anywhere within its tolerance, so the scout's voltages and the
# real ones differ. This much is kept from the limits for that, in their own units.
INVERTER_SLACK = 3e-4
MAX_MARGIN = 0.02


def settled_plan(
    planner: Planner, step: int, plan: Plan, playback: Playback, scout: Playback
) -> Plan:
    """`plan`, mended for the state that the controls are in and for what they will do next.

    What was planned ahead stays: the batteries' kW, and positions whose moves are counted.
    """
    forecast = plan.problem.network
    devices, setpoints = forecast.devices, plan.problem.setpoints(plan.kva, plan.positions)
    left_alone = np.delete(devices.governed, plan.problem.units.device)
    slack = INVERTER_SLACK * bool(left_alone.any())
    # The devices that the controls govern are first taken as in the period without optimisation.
    assumed = replace(playback.reached(forecast, setpoints), devices=devices)
    restoring, margin = playback.restoring_commands(), 1.5 * slack
    tried: list[tuple[float, float, Plan]] = []
    for number in range(MAX_ROUNDS):
        problem = planner.job.problem_at(step, assumed)
        try:
            plan = _optimised(planner, problem, plan, margin)
        except NUMERICAL:
            break
        scout.restore(restoring, step)
        played = scout.run(problem.setpoints(plan.kva, plan.positions))
        if not (reading := played.reading).converged or played.unsettled:
            break
        excess = problem.limits.excess(limit_values(problem, reading)).max(initial=-np.inf) + slack
        cost = problem.objective.value(reading.losses_kw, reading.source_kva, plan.kva)
        tried.append((max(excess - TOLERANCE / 2, 0.0), cost, plan))
        reached = scout.reached(forecast, setpoints)
        if not live.differences(assumed, reached) or (number and not tried[-1][0]):
            break
        if number:
            margin = min(margin + max(excess, 0.0), MAX_MARGIN)
        assumed = reached
    return min(tried, key=lambda each: each[:2])[2] if tried else plan


def _optimised(planner: Planner, problem: Problem, plan: Plan, margin: float) -> Plan:
    job = planner.job
    model = planner.model(problem, plan.positions)
    model = held(model, job.battery_units, plan.kva.real[job.battery_units])
    limits = problem.limits.widened(-margin)
    dials = () if job.counts_operations else problem.dials
    model = replace(
        model,
        problem=replace(model.problem, limits=limits, dials=dials),
        rows=LimitRows.of(limits, model.grid),
    )
    solution = search(model, plan.kva)
    return replace(plan, problem=problem, kva=solution.point.kva, positions=solution.positions)


def as_reached(planner: Planner, step: int, plan: Plan, network: Network) -> Plan:
    """The plan, with our own power flow at the state that the controls have reached."""
    problem = planner.job.problem_at(step, network)
    try:
        point = planner.model(problem, plan.positions).evaluate(plan.kva)
    except NUMERICAL:
        return replace(plan, problem=problem, v_pu=None)
    return replace(plan, problem=problem, v_pu=point.flow.node_v_pu)

"""Have OpenDSS run a plan, judge it, and retry: for an instant or a step, frozen or live."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_opf.errors import NoPowerFlow, listing
from dss_opf.network.powerflow import SAME_PU
from dss_opf.opendss.run import live
from dss_opf.opendss.run.replay import Reading
from dss_opf.pipeline.plan import Plan, Trial
from dss_opf.pipeline.planner import Planner
from dss_opf.problem.violation import Violation, fault
from dss_opf.solvers.jumps import jumping
from dss_opf.solvers.model import Model
from dss_opf.solvers.shortfall import BARELY
from dss_opf.verify.judge import judge

log = logging.getLogger(__name__)

# Regulators settle in two or three rounds. The rest are for inverters, which creep.
MAX_ROUNDS = 12
# A live control's first reaction is to our arrival, and says nothing of how it reacts to small
# changes. So only from this round on are the limits drawn in by what its reaction broke them by.
FIRST_CAUTIOUS_ROUND = 2
# Margins, in the limits' own scale. The least is the error that the validator allows our model,
# and the most is a regulator's usual band.
LEAST_MARGIN, MAX_MARGIN = 1e-5, 0.02
# With nothing moving but the margin, it is widened by this factor, at most this often.
MARGIN_GROWTH, MAX_WIDENINGS = 5.0, 5
# A round that gains less than this share of the objective, a tenth of the usual gap, is the last.
STALLED_GAIN = 1e-4


def judged(
    plan: Plan,
    reading: Reading,
    script_lines: Sequence[str] = (),
    faults: Sequence[Violation] = (),
) -> Trial:
    """OpenDSS's verdict on a plan, given what it made of the setpoints."""
    faults = list(faults)
    # Controls that are still moving have no state to predict.
    at_rest = all(found.kind != "hunting" for found in faults)
    if at_rest and reading.converged:
        plan = _reconciled(plan, reading)
    if at_rest and plan.v_pu is None:
        faults.insert(0, fault("convergence", "Our power flow", "has no solution here."))
    validation = judge(
        plan.problem, plan.setpoints, reading, plan.v_pu if at_rest else None, faults
    )
    return Trial(plan, reading, validation, list(script_lines))


def _reconciled(plan: Plan, reading: Reading) -> Plan:
    """The plan on its power flow nearest to OpenDSS's: a jump in a device's curve gives two."""
    network = plan.problem.network
    if plan.v_pu is None:
        return plan
    if not np.abs(network.leg_voltages(plan.v_pu - reading.v_pu)).max(initial=0) > SAME_PU:
        return plan
    with suppress(NoPowerFlow):
        model = plan.model or Model.of(plan.problem).at(plan.positions)
        own = plan.solution.point if plan.solution else model.evaluate(plan.kva)
        point = model.reconciled(own, reading.v_pu)
        if plan.solution is None:
            return replace(plan, v_pu=point.flow.node_v_pu)
        # Whether the solver met the limits stays as it was.
        return plan.on(model, replace(plan.solution, point=replace(point, excess=own.excess)))
    return plan


def confirm(
    planner: Planner, plan: Plan, run: Callable[[Plan], Trial], margin: float = 0.0
) -> Trial:
    """The best trial of a plan, and of others made in the light of what OpenDSS does with it.

    `run` starts from the same state each time. If the feeder's own controls move, the next plan
    takes them where they went. If a limit that our model holds is broken all the same, the limits
    are drawn in, beyond the `margin` that `plan` was made with.
    """
    trials, widenings, too_wide = list[Trial](), 0, np.inf
    # For each trial in which the feeder's own controls moved something, those controls; none if
    # the plan missed the limits even before they did.
    restless: dict[Trial, list[str]] = {}
    for number in range(MAX_ROUNDS):
        trials.append(trial := run(plan))
        assumed, reached = plan.problem.network, trial.plan.problem.network
        moved = [] if reached is assumed else live.differences(assumed, reached)
        if "hunting" in trial.faults:
            return _cheapest_passed(trials) or trial
        if moved and "convergence" not in trial.faults:
            controls = [name for name, own in trial.controls.items() if {*own} & {*moved}]
            restless[trial] = (controls or moved) * plan.feasible
            if number and _stalled(trials, margin):
                break
            if number >= FIRST_CAUTIOUS_ROUND and plan.feasible:
                margin = min(margin + trial.excess, MAX_MARGIN)
        elif (widenings := widenings + 1) > MAX_WIDENINGS or not _may_help(trial, plan, margin):
            break
        elif plan.feasible:
            excess = trial.excess if trial.reading.converged else 0.0
            wider = max(margin + excess, MARGIN_GROWTH * margin, LEAST_MARGIN)
            margin = min(wider, (margin + too_wide) / 2, MAX_MARGIN)
        else:
            too_wide, margin = margin, margin / MARGIN_GROWTH
        log.info("Optimising again: %d moved, and the margin is %.1e.", len(moved), margin)
        plan = planner.again(trial.plan, margin)
    if best := _cheapest_passed(trials):
        return best
    nearest = min(reversed(trials), key=_shortfall) if restless else trials[0]
    return _with_hunting(nearest, restless.get(nearest, []))


def _shortfall(trial: Trial) -> tuple[bool, float]:
    cost = trial.validation.objective + BARELY * trial.plan.problem.worth * trial.excess
    return bool(trial.faults), cost if trial.reading.converged else np.inf


def _may_help(trial: Trial, plan: Plan, margin: float) -> bool:
    """Whether another margin may make a trial pass, in which nothing else has moved."""
    problem = plan.problem
    movable = len(problem.units) or problem.setting_count > 1
    # Setpoints that are not the solver's optimum were chosen so, and must stay.
    if trial.validation.passed or not movable or plan.optimum or plan.v_pu is None:
        return False
    # Next to a jump, OpenDSS may find another power flow than ours, or none.
    excused = {"prediction", "convergence"} if jumping(problem).any() else set()
    return trial.faults <= excused and (plan.feasible or margin > 0)


def _stalled(trials: list[Trial], margin: float) -> bool:
    """Whether another round with the controls live is unlikely to bring more."""
    *earlier, last = trials
    objectives = [trial.validation.objective for trial in earlier]
    repeated = np.isclose(objectives, last.validation.objective, rtol=STALLED_GAIN, atol=0).any()
    if last.validation.passed:
        return bool(repeated or (margin and len(earlier) >= FIRST_CAUTIOUS_ROUND))
    return bool(repeated and not last.plan.feasible and len(earlier) > 2 * FIRST_CAUTIOUS_ROUND)


def _cheapest_passed(trials: list[Trial]) -> Trial | None:
    passed = [trial for trial in reversed(trials) if trial.validation.passed]
    return min(passed, key=lambda trial: trial.validation.objective, default=None)


def hunting(controls: list[str], how: str) -> Violation:
    """The violation that names controls which do not come to rest."""
    message = (
        f"The feeder's own controls {how}: {listing(controls)}. Widen their bands, add what they "
        "move to --control, or use --local-controls frozen."
    )
    return Violation("hunting", controls[0], "", None, None, message)


def _with_hunting(trial: Trial, controls: list[str]) -> Trial:
    if not controls:
        return trial
    found = hunting(controls, "move whenever the setpoints do, and then a limit is broken")
    violations = (found, *trial.validation.violations)
    return replace(trial, validation=replace(trial.validation, passed=False, violations=violations))

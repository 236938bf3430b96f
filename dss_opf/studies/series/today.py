"""The feeder as it runs today: the period played with no setpoints, under its own controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.notes import Caveat
from dss_opf.opendss.run.forecast import Forecast, Instant, instants, open_forecast
from dss_opf.pipeline.stages import Stages
from dss_opf.studies.series.figures import step_figures
from dss_opf.studies.series.job import BLOCK_STEPS, BLOCK_VOLTAGES, Job

STAGE = "today"


@dataclass(frozen=True, eq=False)
class Today:
    """What `step_figures` gives for every step, and where the feeder's own controls went."""

    figures: ndarray
    shares: ndarray
    stored_kwh: ndarray
    service_pu: ndarray  # the lowest and the highest of each judged voltage
    elements: list[str]  # the job's tracked elements, and then all others that may have moved
    positions: ndarray
    notes: list[str]


def differs_from_before(job: Job) -> bool:
    """Whether the job holds controls that act when the feeder runs by itself."""
    return job.has_own_controls and not job.simulation.live


def play_today(job: Job, stages: Stages) -> Today | None:
    """Play the whole period in one circuit. None where the figures before are today's already.

    Nothing of it is kept in the parts: the controls' state runs through every block, and playing
    it again costs little beside the steps.
    """
    if not differs_from_before(job):
        return None
    network, simulation = job.feeder.network, replace(job.simulation, live=True)
    in_use = [name for name, each in network.discrete.items() if each.in_use]
    elements = list(dict.fromkeys([*job.tracked, *in_use]))
    service_pu = np.full((2, len(job.problem.limits.voltage)), np.nan)
    pieces, unsettled = [], []
    with (
        stages(STAGE),
        np.errstate(all="ignore"),  # A step that diverges is full of overflows.
        open_forecast(job.feeder, simulation, elements) as forecast,
    ):
        timed_mode, opened = forecast.keep_to_delays(), forecast.opened_protection()
        for block in _blocks(job, forecast):
            problems = [job.problem_at(at, each.network, each.before) for at, each in block.items()]
            readings = [each.before for each in block.values()]
            limits = [problem.limits for problem in problems]
            figures, shares, judged_pu = step_figures(job, problems, limits, readings, False)
            service_pu[0] = np.fmin(service_pu[0], np.fmin.reduce(judged_pu))
            service_pu[1] = np.fmax(service_pu[1], np.fmax.reduce(judged_pu))
            stored_kwh = np.array([each.stored_kwh for each in block.values()])
            positions = np.array([each.positions for each in block.values()], int)
            pieces.append((figures, shares, stored_kwh, positions))
            unsettled += [step for step, each in block.items() if each.unsettled]
            if stages.progress:
                stages.progress(STAGE, max(block) + 1, job.steps)
        tripped = [name for name in forecast.opened_protection() if name not in opened]
    figures, shares, stored_kwh, positions = map(np.concatenate, zip(*pieces, strict=True))
    notes = _notes(timed_mode, unsettled, tripped)
    return Today(figures, shares, stored_kwh, service_pu, elements, positions, notes)


def _blocks(job: Job, forecast: Forecast) -> Iterator[dict[int, Instant]]:
    """Some steps at a time. OpenDSS plays the next ones while the caller works on these."""
    network = job.feeder.network
    size = min(BLOCK_STEPS, 1 + BLOCK_VOLTAGES // len(network.nodes))
    block = None
    for start in range(0, job.steps, size):
        coming = instants(forecast, network, list(range(start, min(start + size, job.steps))))
        if block:
            yield block
        block = coming()
    if block:
        yield block


def _notes(timed_mode: str, unsettled: list[int], tripped: list[str]) -> list[str]:
    notes: list[str] = []
    if timed_mode:
        notes.append(
            f"Today's controls keep to their delays, by the script's ControlMode={timed_mode}."
        )
    if unsettled:
        notes.append(
            Caveat(
                f"Today's controls do not come to rest at {len(unsettled):,} of the steps: "
                f"{listing([str(step + 1) for step in unsettled])}. Today's figures there are of "
                "the state in which OpenDSS gave up, and leave out the moves to and fro. Widen "
                "the controls' bands."
            )
        )
    if tripped:
        notes.append(
            Caveat(
                f"As the feeder runs today, protection opens: {listing(tripped)}. From then on, "
                "today's figures are without whatever that cuts off."
            )
        )
    return notes

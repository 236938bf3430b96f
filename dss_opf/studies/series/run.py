"""Run whatever steps of a job are not finished yet, here or on a cluster."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from dss_opf.network.setpoints import Setpoints
from dss_opf.pipeline import unchanged
from dss_opf.pipeline.plan import State
from dss_opf.pipeline.stages import Progress, Stages, one_thread
from dss_opf.problem.coupling.stored_energy import StoredEnergy
from dss_opf.studies.series.bound import negligible
from dss_opf.studies.series.comparison import comparison_notes
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.parts import Store
from dss_opf.studies.series.runner import Runner, first_state
from dss_opf.studies.series.today import Today, play_today
from dss_opf.studies.series.totals import conclude
from dss_opf.verify.status import Proof

log = logging.getLogger(__name__)

STAGE, UNCHANGED_STAGE, CATCHING_UP_STAGE = "steps", "steps without setpoints", "catching up"
_FROZEN = " That holds its own controls where the script left them, which is not how it runs today."


def run_series(
    job: Job, store: Store, spare: Callable[[Job], Store], stages: Stages
) -> SeriesOutcome:
    """The job's outcome, or that of the feeder as it stands if that does better.

    `spare` gives a store in which to play the latter.
    """
    progress = stages.progress
    notes, today = run_job(job, store, progress), play_today(job, stages)
    found = conclude(job, store, notes, stages.seconds, today=today, progress=progress)
    if _may_lose_to_no_change(found):
        log.info("The feeder as it stands may do better, so that is played.")
        found = _or_unchanged(found, spare, today, progress)
    return replace(found, notes=(*comparison_notes(found), *found.notes))


def _may_lose_to_no_change(found: SeriesOutcome) -> bool:
    job, steps, before = found._job, found.steps, found.before["objective"] or 0.0
    sound = job.study.tolerate is not None or not steps.before_outside_limits.any()
    return bool(
        (len(job.problem.units) or job.problem.integers)
        and sound
        and steps.before_objective.notna().all()
        and unchanged.does_better(before, found.objective, found.validation.passed, negligible(job))
    )


def _or_unchanged(
    found: SeriesOutcome,
    spare: Callable[[Job], Store],
    today: Today | None,
    progress: Progress | None,
) -> SeriesOutcome:
    """The outcome of the feeder as it stands, unless that is not what the study asks for."""
    job = found._job
    standing = job.as_it_stands()
    if standing.looks_ahead:
        # A peak still ties the steps together, and the study's horizon is what fits into memory.
        standing = replace(standing, study=job.study)
    store = spare(standing)
    run_job(standing, store, progress)
    proof = Proof(np.nan if found.lower_bound is None else found.lower_bound)
    note = unchanged.NOTE + _FROZEN * (today is not None)
    other = conclude(standing, store, [note], found.seconds, proof, today=today, progress=progress)
    last = other.storage[other.storage.step == job.steps].set_index("element").stored_kwh
    stored_kwh = last.reindex(job.batteries.name).to_numpy()
    emptied = [c.end_faults(stored_kwh) for c in job.couplings if isinstance(c, StoredEnergy)]
    if not (faults := [*other.validation.violations, *chain(*emptied)]):
        return other
    notes = [unchanged.RULED_OUT.format(faults[0])] * found.validation.passed
    return replace(found, notes=(*found.notes, *notes))


def run_job(job: Job, store: Store, progress: Progress | None) -> list[str]:
    """Fill `store` with every step. Returns notes on how the run went."""
    study, notes = job.study, []
    done = kept = sum(map(len, store.finished()))
    if kept:
        notes.append(f"{kept:,} of {job.steps:,} steps were kept from an earlier run.")

    def tick(steps: int = 1) -> None:
        nonlocal done
        done += steps
        if progress:
            progress(UNCHANGED_STAGE if job.unchanged else STAGE, done, job.steps)

    tick(0)
    parallel = study.workers > 1 or study.scheduler is not None
    if parallel and job.sequential:
        apart = (
            " With --battery-end same and --advance equal to --horizon, windows are independent."
        )
        notes.append(
            "Each step depends on those before it, so they ran in one process."
            + apart * (not job.simulation.live and [*map(type, job.couplings)] == [StoredEnergy])
        )
    if kept == job.steps:
        return notes
    if parallel and not job.sequential:
        from dss_opf.studies.series.cluster import run_on_cluster

        with closing(run_on_cluster(job, _unfinished(job, store))) as parts:
            for part in parts:
                store.put(part)
                tick(len(part.steps))
        return notes
    # The matrices are too small for threads to pay.
    with one_thread(), closing(Runner(job, progress)) as runner:
        if job.simulation.live:
            runner.catch_up(_history(job, store, progress))
        following = dict(pairwise(_left(job, store)))
        for steps, state in _unfinished(job, store):
            for part in runner.run(steps, state, tick, following.get(steps, range(0))):
                store.put(part)
                log.info("Steps %d to %d are kept.", part.steps.start + 1, part.steps.stop)
    return notes


def _history(job: Job, store: Store, progress: Progress | None) -> Iterator[Setpoints]:
    """The setpoints of the steps that are kept."""
    finished = store.finished()
    for steps in finished:
        if progress:
            progress(CATCHING_UP_STAGE, steps.start, finished[-1].stop)
        yield from store.get(steps).setpoints(job)


def _left(job: Job, store: Store) -> Iterator[range]:
    """What is left of each block."""
    stops = {steps.start: steps.stop for steps in store.finished()}
    for block in job.blocks():
        at = block.start
        while at in stops and at < block.stop:
            at = stops[at]
        if at < block.stop:
            yield range(at, block.stop)


def _unfinished(job: Job, store: Store) -> Iterator[tuple[range, State]]:
    """The same, each with the state to start it from."""
    starts = {block.start for block in job.blocks()}
    for steps in _left(job, store):
        if steps.start and (job.sequential or steps.start not in starts):
            last = next(done for done in store.finished()[::-1] if done.stop == steps.start)
            yield steps, store.get(last).state(job)
        else:
            yield steps, first_state(job)

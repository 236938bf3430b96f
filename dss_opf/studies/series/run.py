"""Run whatever steps of a job are not finished yet, here or on a cluster."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import Store
from dss_opf.studies.series.planner import State
from dss_opf.studies.series.runner import Runner, first_state
from dss_opf.studies.stages import Progress, one_thread

STAGE = "steps"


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
            progress(STAGE, done, job.steps)

    tick(0)
    parallel = study.workers > 1 or study.scheduler is not None
    if parallel and job.sequential:
        apart = (
            " With --battery-end same and --advance equal to --horizon, windows are independent."
        )
        notes.append(
            "Each step depends on those before it, so they ran in one process."
            + apart * (not job.programme.live and not job.counts_operations)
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
    with one_thread(), closing(Runner(job)) as runner:
        if job.programme.live:
            runner.catch_up(
                s for steps in store.finished() for s in store.get(steps).setpoints(job)
            )
        for steps, state in _unfinished(job, store):
            for part in runner.run(steps, state, tick):
                store.put(part)
    return notes


def _unfinished(job: Job, store: Store) -> Iterator[tuple[range, State]]:
    """What is left of each block, with the state to start it from."""
    by_start = {steps.start: steps for steps in store.finished()}
    for block in job.blocks():
        at, last = block.start, None
        while at in by_start and at < block.stop:
            last = by_start[at]
            at = last.stop
        if at < block.stop:
            if last is None and job.sequential and at:
                last = store.finished()[-1]
            yield range(at, block.stop), store.get(last).state if last else first_state(job)

"""Run the tasks of a period, here or on a cluster, but for those that an earlier run finished."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

from dss_opf.pipeline.stages import Stages
from dss_opf.studies.hosting.stepper import Finding, Stepper

if TYPE_CHECKING:
    from dss_opf.studies.series.cluster import Cluster


class FindingStore(Protocol):
    """Keeps findings by the names of their tasks."""

    def get(self, name: str) -> Finding | None:
        """None if the task is not finished."""

    def put(self, name: str, finding: Finding) -> None:
        """Keep a finding."""


class Task(NamedTuple):
    """Some work whose finding depends on nothing but the job and its own arguments."""

    work: Callable[[Stepper], Finding]
    steps: int


def _named(name: str, task: Task, stepper: Stepper) -> tuple[str, Finding]:
    return name, task.work(stepper)


class Tasks:
    """`closing` holds the cluster, which starts with the first task that needs it."""

    def __init__(
        self, stepper: Stepper, store: FindingStore | None, stages: Stages, closing: ExitStack
    ) -> None:
        self._stepper, self._store, self._stages, self._closing = stepper, store, stages, closing
        self._cluster: Cluster[tuple[str, Finding]] | None = None
        self.kept = self.count = 0

    def run(self, stage: str, part: str, tasks: Mapping[str, Task]) -> dict[str, Finding]:
        """The finding of each task, in their order. Progress counts their steps."""
        store = self._store
        found = {name: kept for name in tasks if store and (kept := store.get(name))}
        self.kept, self.count = self.kept + len(found), self.count + len(tasks)
        total, done = (sum(tasks[name].steps for name in names) for names in (tasks, found))
        told, progress = ", ".join(filter(None, (stage, part))), self._stages.progress
        within = 0

        def tick(steps: int = 1) -> None:
            nonlocal within
            within += steps
            if progress:
                progress(told, done + within, total)

        left = [partial(_named, name, task) for name, task in tasks.items() if name not in found]
        self._stepper.tick = tick
        with self._stages(stage):
            tick(0)
            cluster = self._opened() if left else None
            for name, finding in cluster(left) if cluster else (t(self._stepper) for t in left):
                if store:
                    store.put(name, finding)
                found[name], done, within = finding, done + tasks[name].steps, 0
                tick(0)
        return {name: found[name] for name in tasks}

    def _opened(self) -> Cluster[tuple[str, Finding]] | None:
        job = self._stepper.job
        study = job.period.study
        if self._cluster is None and (study.workers > 1 or study.scheduler is not None):
            from dss_opf.studies.series.cluster import open_cluster

            self._cluster = self._closing.enter_context(open_cluster(study, partial(Stepper, job)))
        return self._cluster

"""The feeder at any step of a period: as it stands, and in circuits that take new PV."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple

from numpy import ndarray

from dss_opf.opendss.run.forecast import instants, open_forecast
from dss_opf.opendss.run.new_pv_period import PeriodCircuit, open_period_circuit
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.hosting import Host
from dss_opf.problem.problem import Problem
from dss_opf.solvers.model import Model
from dss_opf.studies.hosting.job import HostingJob


class Finding(NamedTuple):
    """What one task found, in the form in which it is kept."""

    arrays: dict[str, ndarray]
    facts: Any  # JSON
    script: str = ""


class Stepper:
    """The circuits of one job, kept from task to task. Close it when done.

    Steps come cheapest in order: a circuit with a memory is loaded afresh to go back.
    """

    def __init__(self, job: HostingJob) -> None:
        self.job = job
        self.tick: Callable[[], None] = lambda: None  # called after each step of a task
        self._open: dict[str, tuple[Any, ExitStack]] = {}
        # A block's steps are kept for the next task to use again.
        self._steps: dict[int, tuple[Host, Reading]] = {}
        self._models: list[Model] = []
        self._first: Host | None = None
        self._forecast_step = 0

    def close(self) -> None:
        """Give the circuits back."""
        while self._open:
            self._open.popitem()[1][1].close()

    def _opened(self, name: str, opening: AbstractContextManager[Any]) -> Any:
        if name in self._open:
            self._open.pop(name)[1].close()
        stack = ExitStack()
        self._open[name] = stack.enter_context(opening), stack
        return self._open[name][0]

    def host(self, step: int) -> Host:
        """The feeder as it stands at a step."""
        return self._forecast(step)[0]

    def before(self, step: int) -> Reading:
        """What OpenDSS makes of a step with no new PV."""
        return self._forecast(step)[1]

    def _forecast(self, step: int) -> tuple[Host, Reading]:
        if step in self._steps:
            return self._steps[step]
        job, network = self.job, self.job.feeder.network
        if "forecast" not in self._open or (job.remembers and step < self._forecast_step):
            self._opened("forecast", open_forecast(job.feeder, job.period.simulation, []))
        instant = instants(self._open["forecast"][0], network, [step])()[step]
        self._forecast_step = step + 1
        if self._first is None:
            self._first = Host.of(network, job.study, instant.before)
        if len(self._steps) >= job.block_steps:
            del self._steps[next(iter(self._steps))]
        now = instant.network.rated_at(float(job.clock_hour(step)))
        self._steps[step] = self._first.at(now, instant.before), instant.before
        return self._steps[step]

    def model(self, problem: Problem) -> Model:
        """The model of a problem without control, on a grid that is kept if it can be."""
        for model in self._models:
            own = model.problem
            same_limits = own.limits.scope is problem.limits.scope
            if same_limits and own.network.sources is problem.network.sources:
                return model.posing(problem)
        self._models = [*self._models[-1:], Model.of(problem)]
        return self._models[-1]

    def circuit(self, step: int, *, controlled: bool = False) -> PeriodCircuit:
        """A circuit that stands at a step."""
        name, job = "controlled" if controlled else "uncontrolled", self.job
        if name not in self._open or not self._open[name][0].go_to(step):
            self._opened(name, open_period_circuit(job.feeder, job.period.simulation)).go_to(step)
        return self._open[name][0]

"""The closed loop of a series, driven a step at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from dss_opf.errors import InputError, did_you_mean
from dss_opf.pipeline.plan import Plan
from dss_opf.problem.keywords import keywords_of, with_keywords
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.setpoint_table import read_setpoints
from dss_opf.problem.study_file import load_study
from dss_opf.studies.inputs import FeederLike, PathLike, read_for, study_for
from dss_opf.studies.series.job import prepare_job
from dss_opf.studies.series.runner import Runner, first_state
from dss_opf.studies.tables import voltage_table
from dss_opf.verify.screening import applicable
from dss_opf.verify.verdict import Validation


@dataclass(frozen=True, eq=False)
class StepResult:
    """The state that OpenDSS reached in one step, and its verdict.

    Attributes:
        step: The number of the step, from 1.
        validation: OpenDSS's verdict on it, with its losses and its range of voltages.
        setpoints: What was played, in the columns of `CoSimulation.plan`.
        voltages: Every node's voltage to ground. `opendss_v_pu` is what a meter would read.
        stored_kwh: By battery, the energy at the step's end.
        positions: By tap changer and capacitor, where it stood.
    """

    step: int
    validation: Validation
    setpoints: pd.DataFrame = field(repr=False)
    voltages: pd.DataFrame = field(repr=False)
    stored_kwh: dict[str, float]
    positions: dict[str, int]


class CoSimulation:
    """A series in which you take each step. It has the options of `series`.

    OpenDSS keeps the clock, the stored energy and its own controls from one step to the next.
    Use it in a `with` block, or call `close`.
    """

    @with_keywords(keywords_of(SeriesStudy, "series", unused="workers scheduler"))
    def __init__(
        self, feeder: FeederLike, *, study: PathLike | None = None, **options: Any
    ) -> None:
        """It begins with the feeder loaded, and no step played."""
        settings = study_for(SeriesStudy, feeder, study, options)
        self._runner = Runner(prepare_job(read_for(feeder, settings), settings))
        self._state = first_state(self._runner.job)
        self._played, self._closed = 0, False
        self._plans: Iterator[Plan] = iter(())
        self._plan: Plan | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Give back the OpenDSS circuits."""
        self._closed = True
        self._runner.close()

    @property
    def step(self) -> int:
        """The number of the next step, from 1."""
        return self._played + 1

    @property
    def done(self) -> bool:
        """Whether every step has been played."""
        return self._played == self._runner.job.steps

    def _check_running(self) -> None:
        if self._closed or self.done:
            how = "is closed" if self._closed else f"has played all its {self._played} steps"
            raise InputError(f"This co-simulation {how}. Start another, and test `done`.")

    def forecast(self) -> pd.DataFrame:
        """Every device at the next step: its kW and kvar without a setpoint, and its ranges."""
        self._check_running()
        network = self._runner.instant(self._played).network
        return replace(self._runner.job.feeder, network=network).devices

    def update(self, *, profiles: Any = None, prices: Any = None) -> None:
        """Take new profiles or prices from the next step on. Their rows begin at step 1."""
        self._check_running()
        job = self._runner.job
        tables = load_study(SeriesStudy, None, {"profiles": profiles, "prices": prices})
        study = job.study.model_copy(update={"profiles": tables.profiles, "prices": tables.prices})
        new = prepare_job(job.feeder, study)
        priced = job if prices is None else new
        revised = replace(job, prices=priced.prices, export_prices=priced.export_prices)
        self._runner.revise(revised, self._played, new.simulation.profiles)
        self._plans, self._plan = iter(()), None

    def _next_plan(self) -> Plan:
        self._check_running()
        if self._plan is None:
            runner, step = self._runner, self._played
            plan = next(self._plans, None)
            if plan is None:
                block = next(block for block in runner.job.blocks() if step in block)
                self._plans = runner.plans(range(step, block.stop), self._state)
                plan = next(self._plans)
            self._plan = runner.settled(step, plan, self._state)
        return self._plan

    def plan(self) -> pd.DataFrame:
        """The optimal setpoints for the next step, from the state that OpenDSS is in."""
        return self._next_plan().setpoints.to_frame()

    def advance(self, setpoints: pd.DataFrame | None = None) -> StepResult:
        """Play the next step. What `setpoints` leave out is as `plan` has it."""
        plan, runner, job = self._next_plan(), self._runner, self._runner.job
        if setpoints is not None:
            changed = self._overridden(plan, setpoints)
            if changed.positions != plan.positions or not np.array_equal(changed.kva, plan.kva):
                plan = runner.planner.evaluated(changed)
                self._plans = iter(())
        ends = self.step == job.steps
        played = runner.play(self._played, plan, self._state, ends, retry=setpoints is None)
        self._state, self._plan, self._played = played.state, None, self._played + 1
        ours, theirs = played.trial.plan.v_pu, played.trial.reading.v_pu
        return StepResult(
            self._played,
            played.trial.validation,
            played.trial.plan.setpoints.to_frame(),
            voltage_table(job.feeder.network, theirs * np.nan if ours is None else ours, theirs),
            dict(
                zip(
                    job.batteries.name, played.listed_kwh[job.battery_columns].tolist(), strict=True
                )
            ),
            dict(zip(job.tracked, played.positions, strict=True)),
        )

    def _overridden(self, plan: Plan, table: pd.DataFrame) -> Plan:
        given, units = read_setpoints(table, self._runner.job.study.decimal)[0], plan.problem.units
        for found in applicable(plan.problem.network, given)[1]:
            raise InputError(f"{found.message} Correct its row.", element=found.element)
        row_of = {key: row for row, key in enumerate(zip(units.element, units.leg, strict=True))}
        kva, powers = plan.kva.copy(), given.powers
        keys = list(zip(powers.element, powers.leg, strict=True))
        foreign = [key[0] for key in keys if key not in row_of]
        for name in (*foreign, *(given.positions.keys() - plan.positions.keys())):
            raise InputError(
                f"{name} gets no such setpoint in this study.{did_you_mean(name, units.element)} "
                "Use the rows that `plan` gives, or add its kind to `control`.",
                element=name,
            )
        rows = np.array([row_of[key] for key in keys], int)
        kva.real[rows] = np.where(np.isnan(powers.kw), kva.real[rows], powers.kw)
        kva.imag[rows] = np.where(np.isnan(powers.kvar), kva.imag[rows], powers.kvar)
        return replace(plan, kva=kva, positions={**plan.positions, **given.positions})

"""What a time series found."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dss_opf.network.feeder import Feeder
from dss_opf.notes import caveats
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.violation import Violation
from dss_opf.studies.outcome import versions
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import Store
from dss_opf.studies.series.solve_command import SolveCommands
from dss_opf.studies.series.worst import worst_steps
from dss_opf.verify.status import Standing

FORMAT = 1


@dataclass(frozen=True)
class SeriesValidation:
    """OpenDSS's verdict on every step, and on the batteries' energy.

    Attributes:
        passed: Whether every step passed.
        failed_steps: Those that did not, counted from 1.
        violations: The first few of the first of those steps.
        violation_count: How many there are in all.
        max_voltage_error_pu: The largest difference between our own power flow and OpenDSS.
    """

    passed: bool
    failed_steps: tuple[int, ...] = field(repr=False)
    violations: tuple[Violation, ...] = field(repr=False)
    violation_count: int
    max_voltage_error_pu: float


@dataclass(frozen=True, eq=False)
class SeriesOutcome(Standing):
    """Setpoints for every step, OpenDSS's verdict, and the same period without optimisation.

    `totals` are with the setpoints, `today` under the feeder's own controls, and `before` with
    those as the study has them: frozen, unless it is live.
    """

    validation: SeriesValidation
    totals: dict[str, float | None]
    before: dict[str, float | None] = field(repr=False)
    today: dict[str, float | None] = field(repr=False)
    steps: pd.DataFrame = field(repr=False)
    storage: pd.DataFrame = field(repr=False)
    positions: pd.DataFrame = field(repr=False)
    service_voltages: pd.DataFrame = field(repr=False)
    binding: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]
    seconds: dict[str, float] = field(repr=False)
    _job: Job = field(repr=False)
    _store: Store = field(repr=False)
    _study_file: Path | None = field(default=None, repr=False, kw_only=True)

    @property
    def feeder(self) -> Feeder:
        """The feeder that was studied."""
        return self._job.feeder

    @property
    def _study(self) -> SeriesStudy:
        return self._job.study

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return self._job.hours

    @property
    def unit(self) -> str:
        """The unit of the objective and its bounds."""
        if self._study.objective == "peak":
            return "kW"
        return "kWh" if self._job.problem.objective.unit == "kW" else "money"

    @property
    def worst_steps(self) -> dict[str, dict[str, Any]]:
        """By kind, the worst step with the setpoints, and the `command` that studies it."""
        return self._worst("")

    @property
    def today_worst_steps(self) -> dict[str, dict[str, Any]]:
        """The same for the feeder as it runs today."""
        return self._worst("today_")

    @property
    def _commands(self) -> SolveCommands:
        return SolveCommands(self._job, self._study_file)

    def _worst(self, prefix: str) -> dict[str, dict[str, Any]]:
        commands, found = self._commands, worst_steps(self.steps, prefix).items()
        return {kind: each | {"command": commands.at(each["step"] - 1)} for kind, each in found}

    def _setpoint_parts(self) -> Iterator[pd.DataFrame]:
        problem = self._job.problem
        names = problem.discrete_elements
        one = problem.setpoints(problem.start_kva, dict.fromkeys(names, 0)).to_frame()
        for steps in self._store.finished():
            arrays = self._store.get(steps).arrays
            kva = np.pad(arrays["kva"], ((0, 0), (0, len(names))), constant_values=np.nan * 1j)
            position = np.full(kva.shape, np.nan)
            position[:, len(problem.units) :] = arrays["positions"][:, : len(names)]
            table = one.take(np.tile(np.arange(len(one)), len(steps))).reset_index(drop=True)
            table.insert(0, "step", np.repeat(np.array(steps) + 1, len(one)))
            yield table.assign(
                kw=kva.real.ravel(),
                kvar=kva.imag.ravel(),
                position=pd.array(position.ravel(), dtype="Int64"),
            )

    def _script_parts(self) -> Iterator[str]:
        yield (
            "! Setpoints from dss-opf. Redirect this file after the feeder's script, "
            "and it plays every step.\n"
        )
        yield from (self._store.get(steps).script for steps in self._store.finished())

    def _large_table(self, name: str) -> pd.DataFrame:
        parts = (self._store.table(name, steps) for steps in self._store.finished())
        return pd.concat([pd.read_parquet(io.BytesIO(part)) for part in parts], ignore_index=True)

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """`step`, `element`, `kw`, `kvar`, `position` and `leg`, in OpenDSS's signs."""
        return pd.concat(self._setpoint_parts(), ignore_index=True)

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """Every node's voltage at every step, by our model, with OpenDSS's beside it."""
        return self._large_table("voltages")

    @cached_property
    def branches(self) -> pd.DataFrame:
        """Every branch's flow, losses and loading at every step, by OpenDSS."""
        return self._large_table("branches")

    @property
    def script(self) -> str:
        """The text of `setpoints.dss`."""
        return "".join(self._script_parts())

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        validation = asdict(self.validation)
        return {
            "format": FORMAT,
            "command": "series",
            "feeder": self.feeder.name,
            "status": self.status.value,
            "warnings": caveats(self.notes),
            "objective": self.objective,
            "unit": self.unit,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "lower_bound_at_positions": self.lower_bound_at_positions,
            "gap_at_positions": self.gap_at_positions,
            "reason": self.reason,
            "steps": self._job.steps,
            "step_hours": self.step_hours,
            "validation": {
                k: list(v) if isinstance(v, tuple) else v for k, v in validation.items()
            },
            "totals": self.totals,
            "today": self.today,
            "before": self.before,
            "worst_steps": self.worst_steps,
            "today_worst_steps": self.today_worst_steps,
            "why_no_command": self._commands.why_none or None,
            "notes": list(self.notes),
            "options": self._study.model_dump(mode="json"),
            "seconds": self.seconds,
            "versions": versions(),
        }

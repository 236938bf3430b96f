"""A verdict on anybody's setpoints, with the state that it was reached on."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.feeder import Feeder
from dss_opf.notes import caveats
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.problem import Problem
from dss_opf.problem.study import Study
from dss_opf.studies.outcome import FORMAT, versions
from dss_opf.studies.tables import voltage_table
from dss_opf.verify.verdict import Validation


@dataclass(frozen=True, eq=False)
class Review(Validation):
    """What `validate` found."""

    feeder: Feeder = field(repr=False)
    _study: Study = field(repr=False)
    _problem: Problem = field(repr=False)
    _reading: Reading = field(repr=False)
    _predicted_v_pu: ndarray | None = field(repr=False)
    _files: tuple[Path, ...] = field(repr=False)  # that the setpoints were read from

    @property
    def voltages(self) -> pd.DataFrame:
        """Every node's voltage to ground by our model, with OpenDSS's beside it."""
        theirs = self._reading.v_pu
        ours = np.nan * theirs if self._predicted_v_pu is None else self._predicted_v_pu
        return voltage_table(self.feeder.network, ours, theirs)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        verdict = Validation(*(getattr(self, key.name) for key in fields(Validation))).summary()
        return {
            "format": FORMAT,
            "command": "validate",
            "feeder": self.feeder.name,
            "passed": self.passed,
            "warnings": caveats(self.feeder.notes),
            "objective": verdict["objective"],
            "unit": self._problem.objective.unit,
            "validation": verdict,
            "notes": list(self.feeder.notes),
            "options": self._study.model_dump(mode="json"),
            "versions": versions(),
        }

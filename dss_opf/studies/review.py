"""A verdict on anybody's setpoints, with the state that it was reached on."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from dss_opf.network.feeder import Feeder
from dss_opf.opendss.replay import Reading
from dss_opf.problem.problem import Problem
from dss_opf.problem.study import Study
from dss_opf.studies.outcome import FORMAT, versions
from dss_opf.verify.verdict import Validation


@dataclass(frozen=True, eq=False)
class Review(Validation):
    """What `validate` found."""

    feeder: Feeder = field(repr=False)
    _study: Study = field(repr=False)
    _problem: Problem = field(repr=False)
    _reading: Reading = field(repr=False)
    _files: tuple[Path, ...] = field(repr=False)  # that the setpoints were read from

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        verdict = Validation(*(getattr(self, key.name) for key in fields(Validation))).summary()
        return {
            "format": FORMAT,
            "command": "validate",
            "feeder": self.feeder.name,
            "passed": self.passed,
            "objective": verdict["objective"],
            "unit": self._problem.objective.unit,
            "validation": verdict,
            "notes": list(self.feeder.notes),
            "options": self._study.model_dump(mode="json"),
            "versions": versions(),
        }

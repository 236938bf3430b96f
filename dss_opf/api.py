"""The functions that users call, and the results that they get."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dss_opf.problem.study import Study
from dss_opf.report import inspection_report, solve_report, validation_report
from dss_opf.report.shown import Shown
from dss_opf.studies.inputs import FeederLike, PathLike, read, study_for
from dss_opf.studies.inspection import Inspection, inspect_feeder
from dss_opf.studies.outcome import FORMAT, Outcome, versions
from dss_opf.studies.review import Review
from dss_opf.studies.solve import solve_study
from dss_opf.studies.stages import Progress, Stages
from dss_opf.studies.validation import validate_setpoints


class Result(Shown, Outcome):
    """The result of `solve`."""

    _report = solve_report


class Verdict(Shown, Review):
    """The result of `validate`."""

    _report = validation_report


class Overview(Shown, Inspection):
    """What `dss-opf inspect` shows."""

    _report = inspection_report

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {"format": FORMAT, "command": "inspect", **super().summary(), "versions": versions()}


def solve(
    feeder: FeederLike,
    *,
    study: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Find optimal setpoints, have OpenDSS confirm them, and bound their distance from the optimum.

    `feeder` is a `Feeder`, the path of a script or the name of a bundled model. `options` have
    the names of the command line's flags (`control`, `objective`, `vmin`, ...) and override the
    TOML file `study`. `progress` is called with a stage's name, the work done and the total.
    """
    settings, stages = study_for(Study, feeder, study, options), Stages(progress)
    with stages("import"):
        imported = read(feeder)
    return Result(**vars(solve_study(imported, settings, stages)))


def validate(
    feeder: FeederLike,
    setpoints: PathLike | pd.DataFrame,
    *,
    study: PathLike | None = None,
    **options: Any,
) -> Verdict:
    """OpenDSS's verdict on anybody's setpoints: a DataFrame, a CSV file or a `.dss` script.

    The limits come from `options` and `study`, as in `solve`.
    """
    settings = study_for(Study, feeder, study, options)
    return Verdict(**vars(validate_setpoints(read(feeder), setpoints, settings)))


def inspect(feeder: FeederLike) -> Overview:
    """What a feeder holds, and how well our power flow agrees with OpenDSS's."""
    return Overview(**vars(inspect_feeder(read(feeder))))

"""The functions that users call, and the results that they get."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf import text
from dss_opf.problem.study import Study
from dss_opf.report.files import SOLVE_TABLES, write_files
from dss_opf.studies.inputs import FeederLike, PathLike, read, study_for
from dss_opf.studies.outcome import Outcome
from dss_opf.studies.solve import Progress, Stages, solve_study
from dss_opf.studies.validation import validate_setpoints
from dss_opf.verify.verdict import Validation


class Result(Outcome):
    """The result of `solve`."""

    def write(self, directory: PathLike) -> Path:
        """Write the summary, the setpoints, the tables and the report to a folder."""
        files = {f"{name}.csv": getattr(self, name) for name in SOLVE_TABLES}
        script = text.encode(self.script, self.feeder.script.encoding)
        return write_files(
            Path(directory), {"summary.json": self.summary(), "setpoints.dss": script, **files}
        )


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
) -> Validation:
    """OpenDSS's verdict on anybody's setpoints: a DataFrame, a CSV file or a `.dss` script.

    The limits come from `options` and `study`, as in `solve`.
    """
    settings = study_for(Study, feeder, study, options)
    return validate_setpoints(read(feeder), setpoints, settings)

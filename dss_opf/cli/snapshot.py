"""The commands `inspect`, `solve` and `validate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dss_opf.cli.options import FeederArgument, Json, Out, Quiet, StudyFile, Verbose, with_flags
from dss_opf.cli.terminal import run
from dss_opf.problem.study import Study


def inspect(
    feeder: FeederArgument,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Show what a feeder holds, and check its import against OpenDSS.

    \b
    Example:
      dss-opf inspect village --out village-as-it-stands
    """
    from dss_opf import api
    from dss_opf.report.inspection_report import FILES

    run(lambda _: api.inspect(feeder), FILES, out, as_json, quiet, verbose)


@with_flags(Study)
def solve(
    feeder: FeederArgument,
    study: StudyFile = None,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Find optimal setpoints, and have OpenDSS confirm them.

    \b
    Example:
      dss-opf solve village --control pv,taps --vmax 1.04 --out results
    """
    from dss_opf import api
    from dss_opf.report.solve_report import FILES

    run(
        lambda progress: api.solve(feeder, study=study, progress=progress, **options),
        FILES,
        out,
        as_json,
        quiet,
        verbose,
    )


@with_flags(Study, schedules=True)
def validate(
    feeder: FeederArgument,
    setpoints: Annotated[
        Path, typer.Argument(metavar="SETPOINTS", help="A table (.csv or .xlsx) or a .dss script.")
    ],
    study: StudyFile = None,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Have OpenDSS judge anybody's setpoints, for one instant or step by step.

    A table with a column `step`, or a script that solves step after step, is a schedule.

    \b
    Example:
      dss-opf validate village results/setpoints.csv --vmax 1.04
      dss-opf validate village day/setpoints.csv
    """
    from dss_opf import api
    from dss_opf.report.validation_report import FILES

    run(
        lambda progress: api.commands._validate(feeder, setpoints, study, out, progress, options),
        FILES,
        out,
        as_json,
        quiet,
        verbose,
    )

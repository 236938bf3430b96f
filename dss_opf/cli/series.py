"""The `series` command."""

from typing import Annotated, Any

import typer

from dss_opf.cli.options import FeederArgument, Json, Out, Quiet, StudyFile, Verbose, with_flags
from dss_opf.cli.terminal import run
from dss_opf.problem.series import SeriesStudy


@with_flags(SeriesStudy)
def series(
    feeder: FeederArgument,
    study: StudyFile = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the steps that --out already holds.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Optimise a day or a year, and have OpenDSS play and confirm every step.

    With --out, the same command resumes a run that was interrupted.

    \b
    Example:
      dss-opf series village --out day
    """
    from dss_opf import api
    from dss_opf.report.series_files import FILES

    run(
        lambda progress: api.commands._series(feeder, study, out, restart, progress, options),
        FILES,
        out,
        as_json,
        quiet,
        verbose,
        resumes=True,
    )

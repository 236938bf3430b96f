"""The `hosting` command."""

from typing import Annotated, Any

import typer

from dss_opf.cli.options import FeederArgument, Json, Out, Quiet, StudyFile, Verbose, with_flags
from dss_opf.cli.terminal import run
from dss_opf.problem.hosting_study import HostingStudy, asking_for_a_period


@with_flags(HostingStudy)
def hosting(
    feeder: FeederArgument,
    study: StudyFile = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the parts of a period that --out holds.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Find how much more PV fits: at each bus alone, and at all of them at once.

    With --steps the figures hold through a period, and each bus gets an export and an import limit
    for each step. With --out, the same command then resumes a run that was interrupted.

    \b
    Example:
      dss-opf hosting village --at farm,school --ratings normal --out room
      dss-opf hosting village --at farm,school --steps 24 --tolerate 0.005 --out day
    """
    from dss_opf import api
    from dss_opf.report.hosting_files import FILES

    run(
        lambda progress: api.commands._hosting(feeder, study, out, restart, progress, options),
        FILES,
        out,
        as_json,
        quiet,
        verbose,
        resumes=bool(asking_for_a_period(options)["period"]),
    )

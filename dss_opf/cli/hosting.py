"""The `hosting` command."""

from typing import Any

from dss_opf.cli.options import FeederArgument, Json, Out, Quiet, StudyFile, Verbose, with_flags
from dss_opf.cli.terminal import run
from dss_opf.problem.hosting_study import HostingStudy


@with_flags(HostingStudy)
def hosting(
    feeder: FeederArgument,
    study: StudyFile = None,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
    **options: Any,
) -> None:
    """Find how much more PV fits: at each bus alone, and at all of them at once.

    \b
    Example:
      dss-opf hosting village --at farm,school --ratings normal --out room
    """
    from dss_opf import api
    from dss_opf.report.hosting_report import FILES

    run(
        lambda progress: api.hosting(feeder, study=study, progress=progress, **options),
        FILES,
        out,
        as_json,
        quiet,
        verbose,
    )

"""The `hosting` command."""

from typing import Any

from dss_opf.cli.options import (
    CONTROLS,
    INSTANT,
    LIMITS,
    FeederArgument,
    Json,
    Out,
    Quiet,
    StudyFile,
    flags,
    with_flags,
)
from dss_opf.cli.terminal import run

# fmt: off
OWN = flags(
    ("at", list[str], "BUSES", "The buses, with commas; * and ? are patterns, and 675.2 is one "
     "phase. Default: all."),
    ("control", list[str], "LIST", "What may move besides the new inverter's kvar: any of pv, "
     "capacitors, taps, storage, generators and loads. none leaves out the figures with control. "
     "Default: pv,capacitors,taps."),
    ("new_power_factor", float, "PF", "With control, the new inverter's lowest power factor. "
     "Default: 0.9."),
    ("max_kw", float, "KW", "The largest system tried. Default: 2000 A on each phase."),
    ("sharing", str, "WORD", "Export limits are proportional (default) to what fits at each bus "
     "alone, or equal."),
    ("tolerate", float, "PU", "Let limits that are broken already get this much worse."),
    ("local_controls", str, "WORD", "frozen only."),
    ("method", str, "WORD", "auto or local only."),
)
# fmt: on


@with_flags(OWN, LIMITS, INSTANT, CONTROLS)
def hosting(
    feeder: FeederArgument,
    study: StudyFile = None,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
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
    )

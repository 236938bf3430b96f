"""The `series` command."""

from typing import Annotated, Any

import typer

from dss_opf.cli.options import (
    RELAXATION,
    STUDY,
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
    ("steps", int, "N", "How many steps. Default: as long as the circuit's shapes last."),
    ("step", str, "LENGTH", "The length of a step, such as 15min or 1h. Default: the shapes' own."),
    ("mode", str, "WORD", "daily or yearly: which LoadShapes to play. Default: those it has."),
    ("hour", float, "H", "The hour on OpenDSS's clock at which step 1 begins. Default: 0."),
    ("prices", str, "FILE", "The price of energy at the source, by step, hour or timestamp: "
     "a CSV file or a workbook, such as a market's download."),
    ("price_column", str, "HEADER", "The column of prices, where a table has several."),
    ("price_zone", str, "NAME", "The zone or node, where a table has prices for several."),
    ("price_unit", str, "WORD", "kWh (default) or MWh: what a price is for, where a table does "
     "not say."),
    ("profiles", str, "FILE", "Multipliers to play in place of the circuit's shapes, in columns "
     "named like load.*, pvsystem.roof1 or loadshape.sun."),
    ("profile_columns", list[str], "HEADER=NAME", "Read a column as if it had this name, as in "
     "GHI=pvsystem.*. Give the flag once for each column."),
    ("timestamps", str, "WORD", "start or end: where in its interval a table's time stands. "
     "Default: as its header says, or else start."),
    ("timezone", str, "ZONE", "The feeder's clock, such as Europe/Berlin. Times with a UTC offset "
     "are put on it, and others are taken to be on it."),
    ("start", str, "TIME", "When the first step begins, in tables with timestamps, such as "
     "2024-06-01T00:00 or 2024-06-01T00:00+02:00. Default: their first row."),
    ("repeat_tables", bool, "", "Begin the prices and profiles again where they end."),
    ("horizon", int, "N", "Plan batteries and operations this many steps ahead. "
     "Default: the whole study, or two days of a long one."),
    ("advance", int, "N", "Keep this many steps of each plan. Default: half the horizon."),
    ("battery_end", str, "WORD", "no-emptier (default), same or free: a battery's energy at the "
     "end of each plan, against that at the study's start."),
    ("tap_cost", float, "COST", "Add this to the objective for each position that a tap moves."),
    ("capacitor_cost", float, "COST", "The same for each capacitor step that is switched."),
    ("max_tap_operations", int, "N", "The most positions that a tap changer may move in a day."),
    ("max_capacitor_operations", int, "N", "The same for a capacitor's steps."),
    ("workers", int, "N", "Run independent steps in this many processes. Default: 1."),
    ("scheduler", str, "ADDRESS", "Run them on this Dask scheduler's workers instead."),
    ("control", list[str], "LIST", "Any of pv, capacitors, taps, storage, generators and loads, "
     "with commas, or none. Default: pv,capacitors,taps,storage."),
    ("method", str, "WORD", "auto (default: a local optimum and a lower bound), or local."),
)
# fmt: on


@with_flags(OWN, STUDY, without=tuple(flag.name for flag in RELAXATION))
def series(
    feeder: FeederArgument,
    study: StudyFile = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the steps that --out already holds.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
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
        lambda progress: api._series(feeder, study, out, restart, progress, options),
        FILES,
        out,
        as_json,
        quiet,
        resumes=True,
    )

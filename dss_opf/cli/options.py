"""Every argument and flag that commands share. The study checks the values, not the parser."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import dss_models

Command = TypeVar("Command", bound=Callable[..., None])

FeederArgument = Annotated[
    str,
    typer.Argument(
        metavar="FEEDER",
        help=f"An OpenDSS script, or a bundled model: {', '.join(dss_models.names())}.",
        show_default=False,
    ),
]
StudyFile = Annotated[
    Path | None,
    typer.Option(
        "--study",
        metavar="FILE",
        help="A TOML file of these options, and of ranges by element and limits by bus. "
        "Flags override it.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Write the tables and report.html to this folder.",
    ),
]
Json = Annotated[
    bool,
    typer.Option("--json", help="Print summary.json, and nothing else."),
]
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", help="Print no summary or progress."),
]


def _flag(name: str, kind: type, metavar: str, text: str) -> inspect.Parameter:
    """A study's option as a flag. Unset it is None, so that the study file holds."""
    word = name.replace("_", "-")
    declared = typer.Option(
        f"--{word}/--no-{word}" if kind is bool else f"--{word}",
        metavar=metavar or None,
        help=text,
        show_default=False,
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, declared],
    )


def flags(*rows: tuple[str, type, str, str]) -> list[inspect.Parameter]:
    """Flags that belong together. A row has the name, type, metavar and help."""
    return [_flag(*row) for row in rows]


def with_flags(
    *groups: list[inspect.Parameter], without: tuple[str, ...] = ()
) -> Callable[[Command], Command]:
    """Give a command these flags, which it takes as `**options`. The first of a name holds."""

    def extend(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared: dict[str, inspect.Parameter] = {}
        for parameter in (p for group in groups for p in group if p.name not in without):
            shared.setdefault(parameter.name, parameter)
        output = [p for p in own if p.annotation in (Out, Json, Quiet)]
        last = [p.replace(kind=p.KEYWORD_ONLY) for p in output]
        parameters = [*(p for p in own if p not in output), *shared.values(), *last]
        described: Any = command
        described.__signature__ = signature.replace(parameters=parameters)
        described.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend


# fmt: off
CONTROLS = flags(
    ("control", list[str], "LIST", "Any of pv, capacitors, taps, storage, generators and loads, "
     "with commas, or none. Default: pv,capacitors,taps."),
    ("min_power_factor", float, "PF", "The lowest power factor of an inverter or generator."),
    ("min_load_share", float, "SHARE", "The share of its power that a controlled load keeps. "
     "Default: 0.5."),
    ("fair_curtailment", bool, "", "Curtail every PV system by the same share."),
    ("local_controls", str, "WORD", "frozen (default) or live: whether the feeder's own controls "
     "keep acting on devices that we do not set."),
)
INSTANT = flags(
    ("hour", float, "H", "Take the circuit's shapes at this hour of OpenDSS's clock, in place of "
     "the snapshot: hour 9 is point 9 of an hourly shape."),
    ("mode", str, "WORD", "daily or yearly: the shapes that --hour reads, if it has both."),
)
LIMITS = flags(
    ("vmin", float, "PU", "The lowest voltage. Default: 0.95."),
    ("vmax", float, "PU", "The highest voltage. Default: 1.05."),
    ("source_pu", str, "PU", "Move the source to this voltage, or to vmax."),
    ("limits_at", str, "WORD", "service (default): across each load and generator. "
     "all: at every bus too."),
    ("ratings", str, "WORD", "Limit currents: off (default), normal or emergency."),
    ("max_loading", float, "SHARE", "The share of its rating that a branch may carry. Default: 1."),
    ("max_unbalance", float, "SHARE", "The largest negative over positive sequence voltage, "
     "such as 0.02."),
    ("max_export_kw", float, "KW", "The most that the source may take back."),
)
OBJECTIVE = flags(
    ("objective", str, "WORD", "losses (default: losses plus curtailed PV), import, cost "
     "or tracking."),
    ("price", float, "MONEY", "For cost: the price of a kWh at the source. Default: 1."),
    ("curtailment_cost", float, "MONEY", "For cost: the charge for a kWh of curtailed PV. "
     "Default: 0."),
    ("target_kw", float, "KW", "For tracking: the real power wanted at the source."),
    ("target_kvar", float, "KVAR", "For tracking: the reactive power wanted at the source."),
)
METHOD = flags(
    ("method", str, "WORD", "auto (default: a local optimum and a lower bound), local, or the "
     "semidefinite relaxations bfm and bim."),
    ("gap", float, "SHARE", "The proved distance from the optimum that counts as optimal. "
     "Default: 0.001."),
)
RELAXATION = flags(
    ("recovery", str, "WORD", "penalty (default) or post: how delta currents are recovered."),
    ("penalty", float, "WEIGHT", "The weight of the penalty on delta currents."),
    ("polish", bool, "", "Refine the relaxation's point with the exact solver. Default: on."),
    ("rho_cap", bool, "", "Cap the delta currents in the relaxation. Default: on."),
    ("solver", str, "WORD", "The conic solver: auto (default), clarabel, mosek or scs."),
)
TABLES = flags(
    ("decimal", str, "WORD", "point or comma: the decimal mark, where a table leaves doubt."),
    ("dates", str, "WORD", "day-first or month-first, where a table leaves doubt."),
)
# fmt: on
STUDY = [*CONTROLS, *LIMITS, *INSTANT, *OBJECTIVE, *METHOD, *RELAXATION, *TABLES]

"""Every argument and flag that commands share. The study checks the values, not the parser."""

import inspect
from collections.abc import Callable, Iterator
from copy import copy
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import typer

import dss_models
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from dss_opf.problem.validation_options import (
    PLANNING_OPTIONS,
    SCHEDULE_OPTIONS,
    VALIDATION_DEFAULTS,
)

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
Verbose = Annotated[
    bool,
    typer.Option("--verbose", "-v", help="Log each stage of the work to standard error."),
]


def _parsed_as(annotation: Any) -> Any:
    """The type that the parser gives an option, before the study checks it."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _parsed_as(parts[0])
    if origin in (Union, UnionType):
        kinds = {_parsed_as(part) for part in parts if part is not NoneType}
        return kinds.pop() if len(kinds) == 1 else str
    if origin in (tuple, dict):
        return list[str]
    return annotation if annotation in (bool, int, float) else str


def _default_words(default: Any) -> str:
    if default is None or default is False or default == {}:
        return ""
    if isinstance(default, tuple):
        default = ",".join(default)
    elif isinstance(default, float):
        default = f"{default:g}"
    return f" Default: {'on' if default is True else default}."


def _offered(study: type[Study], command: str) -> dict[str, Any]:
    """The options that a command has as flags, the study's own first."""
    names = sorted(study.model_fields, key=lambda name: name in Study.model_fields)
    fields: dict[str, Any] = {name: study.model_fields[name] for name in names}
    return {
        name: field
        for name, field in fields.items()
        if field.json_schema_extra and command not in field.json_schema_extra["not_in"]
    }


def _flag(name: str, field: Any, words: str = "", **settings: Any) -> inspect.Parameter:
    """An option as a flag. Unset it is None, so the study file holds."""
    word, kind = name.replace("_", "-"), _parsed_as(field.annotation)
    declared = typer.Option(
        f"--{word}/--no-{word}" if kind is bool else f"--{word}",
        metavar=field.json_schema_extra["metavar"] or None,
        help=f"{words or field.description}{_default_words(field.default)}",
        show_default=False,
        **settings,
    )
    annotation = Annotated[kind | None, declared]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _flags(study: type[Study], command: str, schedules: bool) -> Iterator[inspect.Parameter]:
    own = _offered(study, command)
    of_series = _offered(SeriesStudy, "series") if schedules else {}
    for name, field in own.items():
        if schedules and name in VALIDATION_DEFAULTS:
            field = copy(field)
            field.default = VALIDATION_DEFAULTS[name]
        meanings = dict.fromkeys([field.description, of_series.pop(name, field).description])
        yield _flag(name, field, " For a schedule: ".join(meanings))
    for name, field in of_series.items():
        words = f"For a schedule: {field.description}" * (name in SCHEDULE_OPTIONS)
        yield _flag(name, field, words, hidden=name in PLANNING_OPTIONS)


def with_flags(study: type[Study], *, schedules: bool = False) -> Callable[[Command], Command]:
    """Give a command the flags of a kind of study, which it takes as `**options`.

    One that takes `schedules` has those of `series` as well.
    """

    def extend(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        output = [p for p in own if p.annotation in (Out, Json, Quiet, Verbose)]
        last = [p.replace(kind=p.KEYWORD_ONLY) for p in output]
        flags = _flags(study, command.__name__, schedules)
        parameters = [*(p for p in own if p not in output), *flags, *last]
        described: Any = command
        described.__signature__ = signature.replace(parameters=parameters)
        described.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend

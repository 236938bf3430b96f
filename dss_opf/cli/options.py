"""Every argument and flag that commands share. The study checks the values, not the parser."""

import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import typer

import dss_models
from dss_opf.problem.study import Study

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


def _flags(study: type[Study], command: str) -> Iterator[inspect.Parameter]:
    """A study's options as flags, its own first. Unset they are None, so the study file holds."""
    for name in sorted(study.model_fields, key=lambda name: name in Study.model_fields):
        field = study.model_fields[name]
        flag: Any = field.json_schema_extra
        if flag is None or command in flag["not_in"]:
            continue
        word, kind = name.replace("_", "-"), _parsed_as(field.annotation)
        declared = typer.Option(
            f"--{word}/--no-{word}" if kind is bool else f"--{word}",
            metavar=flag["metavar"] or None,
            help=f"{field.description}{_default_words(field.default)}",
            show_default=False,
        )
        annotation = Annotated[kind | None, declared]  # type: ignore[valid-type]
        yield inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )


def with_flags(study: type[Study]) -> Callable[[Command], Command]:
    """Give a command the flags of a kind of study, which it takes as `**options`."""

    def extend(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        output = [p for p in own if p.annotation in (Out, Json, Quiet, Verbose)]
        last = [p.replace(kind=p.KEYWORD_ONLY) for p in output]
        flags = _flags(study, command.__name__)
        parameters = [*(p for p in own if p not in output), *flags, *last]
        described: Any = command
        described.__signature__ = signature.replace(parameters=parameters)
        described.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend

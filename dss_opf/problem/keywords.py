"""A study's options as the keywords of a function, for `help` and `inspect.signature`.

The function goes on taking `**options`, so it sees only what was passed: a default that the
signature shows never overrides the study file.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, get_type_hints

from pydantic.fields import FieldInfo

from dss_opf.problem.keyword_types import admitted, table_in, type_text
from dss_opf.problem.options import Options
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from dss_opf.problem.validation_options import (
    PLANNING_OPTIONS,
    SCHEDULE_OPTIONS,
    VALIDATION_DEFAULTS,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# The arguments beside the options.
ARGUMENTS = {
    "feeder": "A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.",
    "setpoints": "A DataFrame, or the path of a table or of a `.dss` script.",
    "study": "A TOML file of options. A bundled model has its own, which this replaces: those of "
    "the IEEE models control loads, for the objective tracking. A result's "
    '`summary()["options"]` has all that were used.',
    "out": "A folder. Steps are kept there as they finish and the results are written there, "
    "so the same call resumes a run that was interrupted.",
    "restart": "Discard the unfinished run in `out`, and begin again.",
    "progress": "Called with a stage's name, the work done, and the total (0 if unknown).",
}
PRECEDENCE = "An option that is left out, or None, has the study file's value, or else its default."
UNUSED = "Accepted, so that one set of options serves every function, but of no effect here:"
_COMMANDS = {"solve", "series", "validate", "hosting"}
_UNITS = {"PU": "per unit", "SHARE": "a fraction"}


@dataclass(frozen=True)
class Keyword:
    """An option as a Python user meets it."""

    name: str
    hint: Any
    default: Any
    meaning: str
    unit: str
    acts: bool

    @property
    def form(self) -> str:
        """Its type and unit in brief. The meaning lists the words that it takes."""
        types = re.sub(r"Literal\[.*?\] \| | \| None$", "", type_text(self.hint))
        return ", ".join(filter(None, [types, self.unit]))

    @property
    def help(self) -> str:
        """Its meaning and its default."""
        return self.meaning + f" Default: {self.default!r}." * (self.default is not None)


def keywords_of(
    study: type[Options], command: str, *, unused: str = "", refused: str = ""
) -> list[Keyword]:
    """Every option of a study, its own first, with the meaning that it has in a command.

    A flag's `not_in` tells most of those that have no effect, and `unused` names the others.
    Those that are `refused` are left out.
    """
    fields, own = study.model_fields, inspect.get_annotations(study)
    added = [name for name in (*own, *fields) if name in fields.keys() - Study.model_fields.keys()]
    names = dict.fromkeys(["control", *added, *fields])
    found = [_keyword(name, fields[name], command) for name in names if name not in refused.split()]
    return [replace(each, acts=False) if each.name in unused.split() else each for each in found]


def validation_keywords() -> list[Keyword]:
    """The options of `validate`: those of an instant, and for a schedule those of a series."""
    found = {each.name: each for each in keywords_of(Study, "validate")}
    for each in keywords_of(SeriesStudy, "series"):
        own = found.get(each.name, each)
        meanings = dict.fromkeys(
            ["" if each.name in SCHEDULE_OPTIONS else own.meaning, each.meaning]
        )
        found[each.name] = replace(
            own,
            meaning=" For a schedule: ".join(meanings).strip(),
            acts=(own.acts or each.acts) and each.name not in PLANNING_OPTIONS,
        )
    for name, default in VALIDATION_DEFAULTS.items():
        found[name] = replace(found[name], default=default)
    return list(found.values())


def _keyword(name: str, field: FieldInfo, command: str) -> Keyword:
    flag: Any = field.json_schema_extra or {"metavar": "", "not_in": []}
    meaning = _in_python(field.description or "")
    if table := table_in(field.annotation):
        meaning = meaning or _table_meaning(table)
    # An option that is no command's flag is for Python alone.
    acts = command not in flag["not_in"] or set(flag["not_in"]) >= _COMMANDS
    return Keyword(
        name,
        admitted(field.annotation, flag["metavar"]),
        None if field.default_factory or field.default == {} else field.default,
        meaning,
        _UNITS.get(flag["metavar"], ""),
        acts and name != "format",
    )


def _table_meaning(table: type[Options]) -> str:
    about = " ".join((table.__doc__ or "").split())
    return (
        f"A dict by name, in place of the study file's tables {about} "
        f"Each is a dict with any of: {', '.join(table.model_fields)}."
    )


def _in_python(description: str) -> str:
    """A flag's help, with keywords for flags, and without what holds only on the command line."""
    kept = [each for each in re.split(r"(?<=\.) ", description) if "the flag" not in each]
    text = re.sub(r"--([\w-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", " ".join(kept))
    return text.replace("with commas", "in a list or with commas")


def with_keywords(keywords: Iterable[Keyword], **meanings: str) -> Callable[[Function], Function]:
    """Show these keywords in place of a function's `**options`, and add them to its docstring.

    `meanings` are for arguments and options that mean something else in this function.
    `python -m tools.generate` writes it all into `dss_opf/__init__.pyi`, for editors.
    """
    keywords = [replace(each, meaning=meanings.get(each.name, each.meaning)) for each in keywords]

    def describe(function: Function) -> Function:
        signature, hints = inspect.signature(function), get_type_hints(function)
        own = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        options = sorted((k for k in keywords if k.name not in own), key=lambda k: not k.acts)
        hints = {name: hint for name, hint in hints.items() if name in (*own, "return")}
        hints |= {each.name: each.hint for each in options}
        only = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(each.name, only, default=each.default) for each in options]
        shown = {name: type_text(hint) for name, hint in hints.items()}
        described: Any = function
        described.__signature__ = inspect.Signature(
            [p.replace(annotation=shown.get(p.name, p.empty)) for p in (*own.values(), *added)],
            return_annotation=shown["return"],
        )
        described.__annotations__, described.__keywords__ = hints, options
        known = ARGUMENTS | meanings
        arguments = {name: known[name] for name in own if name in known}
        described.__doc__ = _docstring(function.__doc__ or "", arguments, options)
        return function

    return describe


def _docstring(text: str, arguments: dict[str, str], options: list[Keyword]) -> str:
    def entry(head: str, words: str) -> str:
        return _filled(f"{head}: {words}", initial_indent=" " * 4, subsequent_indent=" " * 8)

    own = [entry(name, words) for name, words in arguments.items()]
    acting = [entry(f"{each.name} ({each.form})", each.help) for each in options if each.acts]
    unused = ", ".join(each.name for each in options if not each.acts)
    arguments_text = "\n".join(["Args:", *own, *acting])
    parts = [inspect.cleandoc(text), PRECEDENCE, arguments_text]
    return "\n\n".join(parts + [_filled(f"{UNUSED} {unused}.")] * bool(unused))


def _filled(text: str, **indents: Any) -> str:
    return textwrap.fill(text, 92, break_on_hyphens=False, break_long_words=False, **indents)

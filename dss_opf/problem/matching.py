"""Match the study file's tables to a feeder's elements and buses."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from dss_opf.errors import InputError, did_you_mean
from dss_opf.problem.options import Options

Group = TypeVar("Group", bound=Options)


def with_class(name: str, elements: Iterable[str]) -> str:
    """The first element that has this name after its class; else the name as it is."""
    return next((each for each in elements if each.partition(".")[2] == name), name)


def match_names(pattern: str, names: Collection[str], what: str) -> list[str]:
    """The names that a name or a pattern with `*` and `?` stands for; at least one."""
    wanted = pattern.strip().lower()
    if wanted in names:
        return [wanted]
    expression = re.compile(re.escape(wanted).replace(r"\*", ".*").replace(r"\?", "."))
    found = [name for name in names if expression.fullmatch(name)]
    if not found:
        raise InputError(
            f"The study names '{pattern}', but the feeder has no such {what} in service."
            f"{did_you_mean(with_class(wanted, names), names)} "
            "Correct the name; `dss-opf inspect --out DIR` lists them.",
            element=pattern,
        )
    return found


def resolve(tables: Mapping[str, Group], names: Collection[str], what: str) -> dict[str, Group]:
    """The options of each name that some table covers."""
    resolved: dict[str, Group] = {}
    for pattern, options in tables.items():
        for name in match_names(pattern, names, what):
            earlier = resolved.get(name, options)
            resolved[name] = earlier.model_copy(update=options.model_dump(exclude_unset=True))
    return resolved

"""The type that a keyword admits, which is wider than the one its option is stored as."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence, Set
from datetime import date, timedelta, tzinfo
from functools import reduce
from operator import or_
from types import NoneType, UnionType
from typing import Annotated, Any, ForwardRef, Literal, Union, get_args, get_origin

import pandas as pd

from dss_opf.problem.options import Options

# By an option's metavar: all the forms that its validator converts.
_FORMS: dict[str, Any] = {
    "LIST": str | Sequence[str] | Set[str],
    "BUSES": str | int | Sequence[str | int] | Set[str | int],
    "FILE": str | os.PathLike[str] | pd.DataFrame | pd.Series,
    "HEADER": str | int,
    "HEADER=NAME": Mapping[str, str] | str | Sequence[str],
    "LENGTH": str | timedelta,
    "NAME": str | int,
    "TIME": str | date,
    "ZONE": str | tzinfo,
}


def admitted(annotation: Any, metavar: str) -> Any:
    """What a user may pass for an option. None is always among it, and means "not given"."""
    return _FORMS.get(metavar, _widened(annotation)) | None


def _widened(annotation: Any) -> Any:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _widened(parts[0])
    if origin in (Union, UnionType):
        return reduce(or_, map(_widened, parts))
    if origin is Literal:
        # An editor offers the words, and a word that a program holds in a variable passes too.
        return annotation | type(parts[0])
    if origin is dict:
        return Mapping[parts[0], _widened(parts[1])]  # type: ignore[valid-type,misc]
    if origin in (tuple, list):
        return Sequence[_widened(parts[0])]  # type: ignore[misc]
    return Mapping[str, Any] if _is_table(annotation) else annotation


def _is_table(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Options)


def table_in(annotation: Any) -> type[Options] | None:
    """The kind of table that an option such as `elements` holds."""
    return next(filter(_is_table, classes_in(annotation)), None)


def classes_in(hint: Any) -> list[type]:
    """Every class that a type hint names."""
    origin, parts = get_origin(hint), hint if isinstance(hint, list) else get_args(hint)
    named = [] if origin in (Annotated, Literal, Union, UnionType) else [origin or hint]
    parts = parts[:1] if origin is Annotated else parts
    inner = [each for part in parts for each in classes_in(part)]
    return [each for each in named if isinstance(each, type)] + inner


def type_text(hint: Any) -> str:
    """A type hint as it is written in source, the same in every version of Python."""
    origin, parts = get_origin(hint), get_args(hint)
    if isinstance(hint, list):
        return f"[{', '.join(map(type_text, hint))}]"
    if origin is Annotated:
        return type_text(parts[0])
    if origin in (Union, UnionType):
        return " | ".join(map(type_text, parts))
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, parts))}]"
    if origin is Callable and not parts:
        return "Callable[..., Any]"
    if origin and parts:
        return f"{origin.__name__}[{', '.join(map(type_text, parts))}]"
    if isinstance(hint, str | ForwardRef):
        return "Any"
    if hint is NoneType or hint is None:
        return "None"
    return "..." if hint is ... else (origin or hint).__name__

"""A study from its file and from the options given beside it, with errors that name the remedy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dss_opf.errors import InputError, did_you_mean
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.limits.sums import GroupOptions
from dss_opf.problem.options import Options
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import AnyStudy, BusOptions, ElementOptions, Study
from dss_opf.problem.user_terms import USER_FUNCTIONS
from dss_opf.tables.toml import read_toml

FORMAT = 1
STUDIES = (Study, SeriesStudy, HostingStudy)
# Keys that hold a path, which a study file gives from its own folder.
_PATH_KEYS = ("prices", "profiles")
_TABLES: dict[str, type[Options]] = {
    "elements": ElementOptions,
    "buses": BusOptions,
    "groups": GroupOptions,
}
_FLAGLESS = (*_TABLES, *USER_FUNCTIONS)


def load_study(kind: type[AnyStudy], file: str | Path | None, options: dict[str, Any]) -> AnyStudy:
    """The study file, if any, overridden by the `options` that are not None.

    A file may hold the keys of any kind of study, so that one file serves every command.
    """
    given = {key: value for key, value in options.items() if value is not None}
    stored: dict[str, Any] = {}
    if file is not None:
        keys = {key for each in STUDIES for key in each.model_fields}
        for key, value in read_toml(Path(file)).items():
            name = key.lower().replace("-", "_")
            if name in _PATH_KEYS and isinstance(value, str):
                value = str(Path(file).parent / value.replace("\\", "/"))
            if name in kind.model_fields or name not in keys:
                stored[name] = value
        if isinstance(stored.get("format"), int) and stored["format"] > FORMAT:
            raise InputError(f"{file} has format {stored['format']}. Upgrade dss-opf to read it.")
    try:
        return kind.model_validate({**stored, **given})
    except ValidationError as error:
        raise _explain(error.errors()[0], kind, file, given) from None


def revised(study: AnyStudy, options: dict[str, Any]) -> AnyStudy | None:
    """The study with other options; None if they are out of range."""
    given = {name: getattr(study, name) for name in study.model_fields_set}
    try:
        return type(study).model_validate({**given, **options, "control": study.control or "none"})
    except ValidationError:
        return None


def _explain(error: Any, kind: type[Study], file: Any, given: dict[str, Any]) -> InputError:
    place = [str(part) for part in error["loc"]]
    in_file = file is not None and bool(place) and place[0] not in given
    key = ".".join(place[:1] if place[:1] == ["source_pu"] else place)
    flag = f" (--{key.replace('_', '-')})" * {*place[:1]}.isdisjoint(_FLAGLESS)
    where = f"{file}: key '{key}'" if in_file else f"Option '{key}'{flag}"
    if error["type"] == "extra_forbidden":
        table = _TABLES.get(place[0], kind)
        hint = did_you_mean(place[-1], table.model_fields)
        if isinstance(error["input"], dict) and table is not kind:
            hint = f' Put a name that has a dot in quotes: [{place[0]}."{".".join(place[1:])}"].'
        if place == ["out"] and not in_file:
            hint = " Call write(folder) on the result."
        text = f"{where} is unknown.{hint or ' Use one of: ' + ', '.join(table.model_fields) + '.'}"
    elif error["type"] == "missing":
        text = f"{where} is missing. Add it."
    else:
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if error["type"] == "dict_type" and place[0] in _TABLES:
            reason = f"give a table for each name, as in [{place[0]}.name], or a dict of those"
        if error["type"].startswith("less_than"):
            voltage = place[-1] in ("vmin", "vmax") or place[0] == "source_pu"
            voltage |= place == ["tolerate"]
            reason += ", in per unit" if voltage else ", as a fraction and not in percent"
        value = error["input"]
        shown = f"a {type(value).__name__}" if hasattr(value, "to_numpy") else repr(value)
        reason += ". Prices by step go in prices" * (place == ["price"] and hasattr(value, "shape"))
        if error["type"] == "tuple_type":
            reason = "give its lowest and highest value, as [low, high]"
        text = f"{where} cannot be {shown}: {reason}." if place else f"{reason}."
    return InputError(text, file=str(file) if in_file else None)

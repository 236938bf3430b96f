"""Give each profile to the elements that follow it, as the multiplier that OpenDSS takes."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.notes import Caveat
from dss_opf.opendss.read.shapes import Shapes
from dss_opf.opendss.run.profiles import Profile
from dss_opf.problem.matching import match_names
from dss_opf.problem.series_tables import TimeTable

# The multipliers that are likely, by class, and a unit that a larger number may have been in. The
# ranges are loose: they need only catch a wrong unit, which is out by a hundred times or so.
_LIKELY = {
    "pvsystem": (-0.02, 1.6, "W/m2"),
    "vsource": (0.5, 1.5, "%"),
    "storage": (-1.5, 1.5, "%"),
}
_LIKELY_OTHERWISE = (-5.0, 5.0, "kW")
# A converted profile that never reaches this was probably a multiplier already.
_LEAST_PEAK = 0.02


def profile_names(shapes: Shapes) -> list[str]:
    """What a profile's column may be named, apart from patterns of the user's own."""
    kinds = dict.fromkeys(name.partition(".")[0] for name in shapes.elements)
    named = [*shapes.interval_s, *(f"loadshape.{shape}" for shape in shapes.interval_s)]
    return [*(f"{kind}.*" for kind in kinds), *shapes.elements, *named]


def assign_profiles(
    table: TimeTable, columns: dict[str, ndarray], shapes: Shapes, mode: str, step_s: float
) -> dict[str, Profile]:
    """Each column goes to the elements that it names, or that follow the shape that it names."""
    followers: dict[str, list[str]] = {}
    for element, shape in shapes.followed(mode).items():
        followers.setdefault(f"loadshape.{shape}", []).append(element)
    profiles = {}
    for column, values in columns.items():
        wanted = f"loadshape.{column}" if f"loadshape.{column}" in followers else column
        elements = tuple(followers[wanted]) if wanted in followers else _named(column, shapes)
        unit = table.units[column]
        if unit.startswith("wh"):
            # Energy in an interval is the mean power in it.
            values, unit = values * 3600 / (table.interval_s or step_s), unit.replace("wh", "w")
        if wanted in followers and wanted.partition(".")[2] in shapes.actual:
            if unit not in ("", "w"):
                raise table.table.refusal(
                    f"the shape of '{column}' has UseActual, and is in kW. Convert the column."
                )
            profiles[column] = Profile(elements, values, actual=True)
            continue
        groups = _by_own_value(table, column, unit, elements, shapes)
        for own, names in groups.items():
            key = column if len(groups) == 1 else f"{column} ({names[0]})"
            profiles[key] = Profile(tuple(names), values / own)
        _note_implausible(table, column, unit, elements, values / max(groups))
    return profiles


def _named(column: str, shapes: Shapes) -> tuple[str, ...]:
    named = match_names(column, shapes.elements, "load, generator, PV, battery or source")
    if not (elements := tuple(name for name in named if name not in shapes.fixed)):
        raise InputError(
            f"The profile '{column}' would do nothing, since {listing(named)} has "
            "Status=fixed. Remove the one or the other.",
            element=named[0],
        )
    return elements


def _by_own_value(
    table: TimeTable, column: str, unit: str, elements: tuple[str, ...], shapes: Shapes
) -> dict[float, list[str]]:
    """The elements, by the value in this unit that a multiplier of 1 gives them."""
    if unit in ("", "share"):
        return {1.0: list(elements)}
    own = {"w": shapes.own_kw, "w/m2": shapes.irradiance}.get(unit, {})
    groups: dict[float, list[str]] = {}
    for name in elements:
        groups.setdefault(own.get(name, 0.0), []).append(name)
    if unit == "w" and len(elements) > 1:
        problem = f"could be the power of each of {listing(elements)}, or of all together"
    elif 0 in groups:
        problem = f"has a unit that cannot be converted for {listing(groups[0])}"
    else:
        what = "irradiance" if unit == "w/m2" else "kW"
        message = f"'{column}' takes the place of the {what} that the script gives."
        table.table.notes.append(table.table.about(message))
        return groups
    raise table.table.refusal(
        f"the column '{column}' {problem}. Give each load, generator or PV system its own column "
        "in kW, or give a multiplier of its value in the script, with no unit."
    )


def _note_implausible(
    table: TimeTable, column: str, unit: str, elements: tuple[str, ...], values: ndarray
) -> None:
    kinds = {name.partition(".")[0] for name in elements}
    low, high, likely = _LIKELY.get(min(kinds), _LIKELY_OTHERWISE)
    if len(kinds) > 1:
        low, high, likely = _LIKELY_OTHERWISE
    worst = values.max() if values.max() > high else values.min()
    problem = ""
    if not low <= worst <= high:
        remedy = f"If it has a unit, put that in its header, as in '{column} ({likely})'."
        problem = (
            f"multiplies {listing(elements, 2)} by {worst:g}. {'Check it.' if unit else remedy}"
        )
    elif unit and 0 < np.abs(values).max() < _LEAST_PEAK and len(values) >= 24:
        problem = f"is at most {np.abs(values).max():.2g} as a multiplier. Check its unit."
    if problem:
        table.table.notes.append(Caveat(table.table.about(f"'{column}' {problem}")))

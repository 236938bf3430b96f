"""Profiles from a table: what each column names, and its unit."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from dss_opf.errors import did_you_mean
from dss_opf.notes import Caveat
from dss_opf.problem.markets import recognise
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.series_tables import TimeTable, in_order, note_unused, read_rows, share_a_table
from dss_opf.tables import choice, units
from dss_opf.tables.table import Table, header_key, without_unit
from dss_opf.tables.time_columns import RESERVED, find_time_columns
from dss_opf.tables.units import Unit

# The irradiance on the modules, as PVWatts, SAM and PVGIS head it.
_ON_THE_MODULES = re.compile(r"plane of array irradiance.*|poa[ _](global|irradiance).*|g\(i\)")
# Weather files leave out the unit of these. No sun reaches 2 kW/m².
_IRRADIANCE = re.compile(r"(clearsky[ _])?(ghi|dni|dhi|gti)|poa([ _]\w+)?|.*irradiance.*")
# The size of the array that a PV calculator's output is for.
_ARRAY_KW = re.compile(r"(?:dc system size|nominal power).*\(kwp?\)\W+(\d+(?:\.\d+)?)")
_UNIT_AT_THE_END = re.compile(r"(.+?)(?:_| in | / ?| )([kmg]?wh?(?:/m\^?[2²])?|%|pct)")


def read_profiles(
    study: SeriesStudy, names: Collection[str], prices: TimeTable | None = None
) -> TimeTable | None:
    """The study's profiles, by the element, shape or pattern that each names."""
    if study.profiles is None:
        return None
    # The reader takes names that differ only in marks such as _ for one.
    counts = Counter([*map(header_key, names), *RESERVED])
    table = read_rows(study.profiles, [n for n in names if counts[header_key(n)] == 1], study)
    chosen = {
        choice.choose_column(table, header, table.columns, "--profile-columns"): target.lower()
        for header, target in study.profile_columns.items()
    }
    times = find_time_columns(table, [*names, *chosen])
    others = [name for name in table.columns if name not in times.every]
    targets = {name: chosen.get(name) or _target(table, name, names) for name in others}
    used = {name: target for name, target in targets.items() if target}
    used = used or _sun_alone(table, others, names)
    if len({*used.values()}) < len(used):
        twice = Counter(used.values()).most_common(1)[0][0]
        raise table.refusal(f"has two columns for '{twice}'. Remove one.")
    table, timeline = in_order(table, times, list(used), study, recognise(table))
    profiles = TimeTable(table, timeline, {})
    for column, target in used.items():
        stated = _units(table, column, names)
        values = table.numbers(column, required=True) * units.factors(table, column, stated)
        bases = {unit and unit.base for unit in stated}
        if len(bases) > 1:
            raise table.refusal(f"'{table.labels[column]}' mixes kinds of unit. Give it one.")
        base, sizes = bases.pop(), _ARRAY_KW.findall("\n".join(table.remarks).lower())
        if base == "w" and target.startswith("pvsystem.") and sizes and float(sizes[0]):
            values, base = values / float(sizes[0]), "share"
            message = (
                f"'{table.labels[column]}' is taken as a share of the {sizes[0]} kW it is for."
            )
            table.notes.append(table.about(message))
        profiles.columns[target], profiles.units[target] = values, base or ""
    priced = prices.sources if prices and share_a_table(study) else ()
    unused = [name for name in others if name not in (*used, *priced)]
    hint = next(filter(None, (did_you_mean(name, names) for name in unused)), "")
    note_unused(table, unused, hint or " --profile-columns gives a column to an element.")
    return profiles


def _target(table: Table, column: str, names: Collection[str]) -> str | None:
    """What a header names. One that is spelt like an element counts, and is checked later."""
    name = without_unit(column)
    if column in names or name in names:
        return column if column in names else name
    if (found := _UNIT_AT_THE_END.fullmatch(name)) and (found[1] in names or "*" in found[1]):
        return found[1]
    bare = any(known.partition(".")[2] == name for known in names)
    return name if bare or re.search(r"^[a-z]\w+\.\w|[*?]", name) else None


def _sun_alone(table: Table, others: list[str], names: Collection[str]) -> dict[str, str]:
    """A PV calculator's download names no element, and is meant for the PV systems."""
    sun = [name for name in others if _ON_THE_MODULES.fullmatch(name)]
    if len(sun) == 1 and "pvsystem.*" in names:
        message = f"'{table.labels[sun[0]]}' is taken as the sun on every PV system."
        table.notes.append(Caveat(table.about(message)))
        return {sun[0]: "pvsystem.*"}
    labels = [table.labels[name] for name in others if table.is_numeric(name)]
    remedy = "Add a column named like load.* or pvsystem.roof1."
    if labels:
        hint = next(filter(None, (did_you_mean(label, names) for label in labels)), "")
        remedy = (
            f"No element is named by {choice.quoted(labels)}.{hint} Rename a column, or say what "
            f'follows it, as with --profile-columns "{labels[-1]}=load.*".'
        )
    raise table.refusal(f"has no profile. {remedy}")


def _units(table: Table, column: str, names: Collection[str]) -> list[Unit | None]:
    found = None if column in names else _UNIT_AT_THE_END.fullmatch(column)
    if found:
        return [units.parse(found[2])] * len(table)
    stated = units.stated(table, column)
    if any(stated) or _target(table, column, names):
        return stated
    # The header is not an element's name, so a unit anywhere in it counts: kWh, LoadKW.
    unit = units.parse(re.sub(r"(?<=[a-jl-z])(?=[kKM]?W)", " ", table.labels[column]))
    if unit is None and _IRRADIANCE.fullmatch(column) and np.nanmax(table.numbers(column)) > 2:
        table.notes.append(table.about(f"'{table.labels[column]}' is taken to be in W/m²."))
        unit = units.parse("W/m2")
    return [unit] * len(table)

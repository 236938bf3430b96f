"""The period of a series: its clock, and its prices and profiles step by step."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
from numpy import ndarray

from dss_opf import size_limits
from dss_opf.errors import InputError, listing
from dss_opf.opendss.playback import Programme
from dss_opf.opendss.profiles import Profile
from dss_opf.opendss.shapes import Shapes
from dss_opf.problem.matching import match_names
from dss_opf.problem.series import SeriesStudy, duration, seconds
from dss_opf.problem.series_tables import TimeTable, read_prices, read_profiles

DAY_S = 86400


@dataclass(frozen=True, eq=False)
class Period:
    """What a study's options, its tables and the circuit's shapes settle between them."""

    study: SeriesStudy  # with steps, step, mode and start filled in
    programme: Programme
    steps: int
    prices: ndarray | None
    notes: tuple[str, ...]


def settle_period(study: SeriesStudy, shapes: Shapes, pv_systems: Iterable[str]) -> Period:
    """Read the tables, and take from the circuit what the study leaves open."""
    names = [*shapes.elements, *shapes.interval_s, *(f"loadshape.{s}" for s in shapes.interval_s)]
    kinds = {name.partition(".")[0] for name in shapes.elements}
    in_kw = [*shapes.actual, *(f"loadshape.{shape}" for shape in shapes.actual)]
    profiles = read_profiles(study, [*names, *(f"{kind}.*" for kind in kinds)], in_kw)
    prices = read_prices(study)
    tables = [table for table in (profiles, prices) if table]
    mode, step_s, steps, notes = _clock(study, shapes, profiles, prices)

    start = study.start and pd.Timestamp(study.start.replace(tzinfo=None))
    start = start or next((table.start for table in tables if table.start), None)
    columns, price = (
        table.by_step(steps, step_s, start, study.repeat_tables) if table else {}
        for table in (profiles, prices)
    )
    live = study.local_controls == "live"
    programme = Programme(mode, step_s, live, _profiles(columns, shapes, mode), study.hour or 0.0)
    settled = {"steps": steps, "step": duration(step_s), "mode": mode}
    settled["start"] = start and start.to_pydatetime()
    notes += [note for table in tables for note in table.table.notes]
    shaped = {*shapes.daily, *shapes.yearly}.union(
        *(p.elements for p in programme.profiles.values())
    )
    sunlit = [name for name in pv_systems if name not in shaped]
    if sunlit and steps > 1:
        notes.append(
            f"These have no shape, so their sun is the same at every step, even at night: "
            f"{listing(sunlit)}. Give them a daily LoadShape, or use --profiles."
        )
    if prices and study.objective != "cost":
        notes.append("The prices are reported but not optimised for: that needs --objective cost.")
    return Period(
        study.model_copy(update=settled), programme, steps, price.get("price"), tuple(notes)
    )


def _clock(
    study: SeriesStudy, shapes: Shapes, profiles: TimeTable | None, prices: TimeTable | None
) -> tuple[str, float, int, list[str]]:
    """The mode, the length of a step and their number, with notes on what was assumed."""
    asked_s = study.steps * seconds(study.step) if study.steps and study.step else DAY_S
    mode, notes = study.mode, []
    if mode is None:
        own_yearly = shapes.followed("yearly").items() - shapes.daily.items()
        mode = "yearly" if own_yearly and (not shapes.daily or asked_s > DAY_S) else "daily"
        if own_yearly and shapes.daily:
            notes.append(f"The circuit has daily and yearly shapes. This is --mode {mode}.")
    followed = shapes.followed(mode)
    if unplayed := sorted({*shapes.daily, *shapes.yearly} - followed.keys()):
        notes.append(
            f"In {mode} mode these have no shape, and stay as they are: {listing(unplayed)}."
        )

    table = profiles or (None if followed else prices)
    if study.step:
        step_s = seconds(study.step)
    else:
        intervals = [shapes.interval_s[shape] for shape in followed.values()]
        step_s = (table and table.interval_s) or min(filter(None, intervals), default=3600.0)
    length_s = max((shapes.length_s[shape] for shape in followed.values()), default=DAY_S)
    steps = study.steps
    if steps is None:
        steps = max(table.steps_covered(step_s) if table else round(length_s / step_s), 1)
    size_limits.check_steps(steps)
    return mode, step_s, steps, notes


def _profiles(columns: dict[str, ndarray], shapes: Shapes, mode: str) -> dict[str, Profile]:
    """Each column goes to the elements that it names, or that follow the shape that it names."""
    followers: dict[str, list[str]] = {}
    for element, shape in shapes.followed(mode).items():
        followers.setdefault(f"loadshape.{shape}", []).append(element)
    profiles = {}
    for column, values in columns.items():
        wanted = f"loadshape.{column}" if f"loadshape.{column}" in followers else column
        if wanted in followers:
            actual = wanted.partition(".")[2] in shapes.actual
            profiles[column] = Profile(tuple(followers[wanted]), values, actual)
            continue
        named = match_names(column, shapes.elements, "load, generator, PV, battery or source")
        if not (elements := tuple(name for name in named if name not in shapes.fixed)):
            raise InputError(
                f"The profile '{column}' would do nothing, since {listing(named)} has "
                "Status=fixed. Remove the one or the other.",
                element=named[0],
            )
        profiles[column] = Profile(elements, values)
    return profiles

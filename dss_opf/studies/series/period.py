"""The period of a series: its clock, and its prices and profiles step by step."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from numpy import ndarray

from dss_opf import size_limits
from dss_opf.errors import listing
from dss_opf.notes import Caveat
from dss_opf.opendss.read.shapes import Shapes
from dss_opf.opendss.run.playback import Simulation
from dss_opf.problem.price_table import read_prices
from dss_opf.problem.profile_table import read_profiles
from dss_opf.problem.series import PRICE_OPTIONS, SeriesStudy, duration, seconds
from dss_opf.problem.series_tables import TimeTable
from dss_opf.studies.series.alignment import first_instant, misaligned, months, offset_s
from dss_opf.studies.series.followers import assign_profiles, profile_names
from dss_opf.tables.dates import DAY_S

# The intervals of markets and meters.
_USUAL_S = (60, 300, 600, 900, 1800, 3600)


@dataclass(frozen=True, eq=False)
class Period:
    """What a study's options, its tables and the circuit's shapes settle between them."""

    study: SeriesStudy  # with steps, step, mode and start filled in
    simulation: Simulation
    steps: int
    prices: ndarray | None
    notes: tuple[str, ...]
    export_prices: ndarray | None
    month: ndarray  # of each step, from 0


def settle_period(study: SeriesStudy, shapes: Shapes, pv_systems: Iterable[str]) -> Period:
    """Read the tables, and take from the circuit what the study leaves open."""
    prices = read_prices(study)
    profiles = read_profiles(study, profile_names(shapes), prices)
    tables = [table for table in (profiles, prices) if table]
    start = first_instant(study, tables)
    offsets_s = {table: offset_s(table, study, start) for table in tables}
    mode, step_s, steps, notes = _clock(study, shapes, profiles, prices, offsets_s)
    columns, price = (
        table.by_step(steps, step_s, offsets_s[table], study.repeat_tables) if table else {}
        for table in (profiles, prices)
    )
    played = assign_profiles(profiles, columns, shapes, mode, step_s) if profiles else {}
    simulation = Simulation(mode, step_s, study.local_controls == "live", played, study.hour or 0.0)
    settled = study.model_copy(
        update={
            "steps": steps,
            "step": duration(step_s),
            "mode": mode,
            "start": study.start or (start and start.replace(tzinfo=None)),
        }
    )
    settled._start_instant = start
    notes += [note for table in tables for note in table.table.notes]
    notes += _unused_options(study)
    if not study.step:
        notes += [note for table in tables for note in _untimed_day(table, step_s)]
    replaced = {name for profile in played.values() for name in profile.elements}
    lengths_s = [shapes.length_s[s] for e, s in shapes.followed(mode).items() if e not in replaced]
    # A table by the hour of the day is on the shapes' clock too, if it begins there.
    on_the_clock = [t for t in tables if t.timeline.calendar == "clock" and len(tables) > 1]
    if lengths_s or on_the_clock:
        longest_s = max(lengths_s, default=DAY_S) if mode == "yearly" else DAY_S
        notes += [n for t in tables for n in misaligned(t, offsets_s[t], study, longest_s)]
    shaped = {*shapes.daily, *shapes.yearly}.union(
        *(p.elements for p in simulation.profiles.values())
    )
    sunlit = [name for name in pv_systems if name not in shaped]
    if sunlit and steps > 1:
        notes.append(
            f"These have no shape, so their sun is the same at every step, even at night: "
            f"{listing(sunlit)}. Give them a daily LoadShape, or use --profiles."
        )
    notes += _tariff_notes(study, price)
    month, exports = months(settled, offsets_s, steps, step_s), price.get("export_price")
    return Period(settled, simulation, steps, price.get("price"), tuple(notes), exports, month)


def _unused_options(study: SeriesStudy) -> list[str]:
    needs: dict[str, tuple[str, ...]] = dict.fromkeys(PRICE_OPTIONS, ("prices",))
    needs["profile_columns"] = ("profiles",)
    needs["timestamps"] = ("prices", "profiles")
    return [
        Caveat(
            f"--{option.replace('_', '-')} is not used, since there are no "
            f"--{' or --'.join(tables)}."
        )
        for option, tables in needs.items()
        if getattr(study, option) and all(getattr(study, table) is None for table in tables)
    ]


def _tariff_notes(study: SeriesStudy, columns: Collection[str]) -> list[str]:
    notes: list[str] = [
        Caveat(f"{name} acts only without --prices, which has a column for it.")
        for name in columns
        if getattr(study, name) != SeriesStudy.model_fields[name].default
    ]
    if study.objective != "cost":
        reported = "reported but not optimised for: that needs --objective cost."
        notes += [f"The prices are {reported}"] * bool(columns)
        notes += [Caveat(f"The demand charge is {reported}")] * bool(study.demand_charge)
    elif "price" not in (*columns, *study.model_fields_set) and (
        columns or study.demand_charge or study.export_price is not None
    ):
        notes.append(
            Caveat(
                f"No price of imports was given, so the bill takes {study.price:g} for each kWh. "
                "Give --price, or --prices with a column 'price'."
            )
        )
    return notes


def _untimed_day(table: TimeTable, step_s: float) -> list[str]:
    """A caveat for rows without times that are as many as a day has of some shorter interval."""
    own_s = DAY_S / len(table.table)
    if table.interval_s or "step" in table.table or own_s not in _USUAL_S or own_s == step_s:
        return []
    message = (
        f"has no times, so each of its {len(table.table):,} rows is a step of {duration(step_s)}. "
        f"If they are one day, give --step {duration(own_s)}."
    )
    return [Caveat(table.table.about(message))]


def _clock(
    study: SeriesStudy,
    shapes: Shapes,
    profiles: TimeTable | None,
    prices: TimeTable | None,
    offsets_s: dict[TimeTable, float],
) -> tuple[str, float, int, list[str]]:
    """The mode, the length of a step and their number, with notes on what was assumed."""
    asked_h = study.steps * seconds(study.step) / 3600 if study.steps and study.step else 0
    mode, notes = study.mode or shapes.usual_mode(max(study.hour or 0, asked_h)), []
    if study.mode is None and shapes.has_yearly and shapes.daily:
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
    if steps is None and table:
        steps = max(table.steps_covered(step_s, 0 if study.repeat_tables else offsets_s[table]), 1)
    elif steps is None:
        steps = max(round(length_s / step_s), 1)
    size_limits.check_steps(steps)
    return mode, step_s, steps, notes

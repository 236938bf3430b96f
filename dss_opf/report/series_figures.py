"""A time series against time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dss_opf.report.plots import (
    BLUE,
    CATEGORIES,
    GREEN,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    Canvas,
    Figure,
    labels,
    padded,
)
from dss_opf.report.time_axis import TimeAxis

MOST_CURVES = len(CATEGORIES)
_AFTER = {"color": BLUE, "width": 2}
_BEFORE = {"color": GREY, "width": 1.5, "dash": "dot"}


def over_time(
    time: TimeAxis,
    band: tuple[float, float],
    storage: pd.DataFrame,
    position_table: pd.DataFrame,
    demand_charge: float | None,
) -> list[Figure | None]:
    """All the figures that need only a series' tables. One with nothing to show is None."""
    priced = bool(time.steps["price"].notna().any())
    return [
        days(time, *band) if len(time.week) else None,
        envelope(time, *band),
        power(time),
        batteries(time, storage, priced),
        losses(time),
        prices(time, demand_charge) if priced else None,
        positions(time, position_table),
    ]


def envelope(time: TimeAxis, vmin: float, vmax: float) -> Figure:
    """The lowest and highest voltage at each step."""
    canvas = time.canvas([""], 400, "Voltage (pu)")
    _draw_envelope(canvas, time, vmin, vmax)
    caption = "The lowest and the highest of the voltages that the limits apply to, by OpenDSS."
    return time.figure(canvas, "voltage_envelope", "Voltage over time", caption)


def days(time: TimeAxis, vmin: float, vmax: float) -> Figure:
    """The whole of a long run, day by day."""
    daily, titles = time.by_day(), ["Lowest and highest voltage", "Network losses", "Curtailed PV"]
    canvas = daily.canvas(titles, 700, "pu", "kWh a day", "kWh a day")
    _draw_envelope(canvas, daily, vmin, vmax)
    for panel, column in ((1, "losses_kw"), (2, "curtailed_kw")):
        _draw_both(canvas, daily, panel, column, time.step_hours)
    return canvas.figure("days", "The whole run, day by day", "By OpenDSS.")


def _draw_both(canvas: Canvas, time: TimeAxis, panel: int, column: str, factor: float = 1) -> None:
    """Draw a column before and after, on an axis from zero."""
    before, after = factor * time.column(f"today_{column}"), factor * time.column(column)
    time.draw(canvas, panel, before, time.baseline, _BEFORE)
    time.draw(canvas, panel, after, "After", _AFTER)
    canvas.y_axis(panel)["range"] = padded(before, after, [0, 0.1])


def _draw_envelope(canvas: Canvas, time: TimeAxis, vmin: float, vmax: float) -> None:
    shown = []
    for prefix, name, line, fill in (
        ("today_", time.baseline, _BEFORE, "rgba(123,135,148,0.15)"),
        ("", "After", _AFTER, "rgba(0,114,178,0.15)"),
    ):
        low, high = time.column(f"{prefix}vmin_pu"), time.column(f"{prefix}vmax_pu")
        rows = time.rows(low, high)
        time.draw(canvas, 0, low, name, line, rows=rows, digits=4)
        time.draw(canvas, 0, high, name, line, rows=rows, digits=4, fill="tonexty", fillcolor=fill)
        shown += [low, high]
    canvas.limit(0, vmin, f"lower limit {vmin:g}")
    canvas.limit(0, vmax, f"upper limit {vmax:g}")
    span = canvas.y_axis(0)["range"] = padded(*shown, [vmin, vmax])
    failed = np.flatnonzero(~time.steps["passed"].to_numpy(bool))
    failed = failed[:: len(failed) // 1000 + 1]
    x = time.edges[failed] + (time.edges[1] - time.edges[0]) / 2
    y = np.full(len(failed), span[0] + 0.03 * (span[1] - span[0]))
    canvas.dots(0, x, y, "Not confirmed", {"symbol": "x", "color": VERMILION, "size": 8})


def power(time: TimeAxis) -> Figure:
    """What the source delivers, and what loads, PV and batteries do."""
    canvas = time.canvas(["Drawn at the source", "Load, PV and batteries, after"], 560, "kW", "kW")
    time.draw(canvas, 0, time.column("today_source_kw"), time.baseline, _BEFORE)
    time.draw(canvas, 0, kw := time.column("source_kw"), "After", _AFTER)
    if (peak_kw := np.fmax.reduce(kw)) > 0:
        canvas.limit(0, peak_kw, f"peak after: {peak_kw:,.2f} kW at step {np.nanargmax(kw) + 1:,}")
    for column, name, colour in (
        ("load_kw", "Load", INK),
        ("pv_kw", "PV", ORANGE),
        ("storage_kw", "Batteries", GREEN),
    ):
        if np.nan_to_num(values := time.column(column)).any():
            time.draw(canvas, 1, values, name, {"color": colour, "width": 2})
    caption = "Below zero, the feeder exports and batteries charge."
    return time.figure(canvas, "power", "Power over time", caption)


def losses(time: TimeAxis) -> Figure:
    """Network losses and, where there is PV, its curtailment."""
    panels = {"Network losses": "losses_kw"}
    if np.nan_to_num(time.column("pv_available_kw")).any():
        panels["Curtailed PV"] = "curtailed_kw"
    canvas = time.canvas(list(panels), 120 + 190 * len(panels), *["kW"] * len(panels))
    for panel, column in enumerate(panels.values()):
        _draw_both(canvas, time, panel, column)
    title = "Losses and curtailment" if len(panels) > 1 else "Losses"
    return time.figure(canvas, "losses", f"{title} over time", "By OpenDSS, at each step.")


def batteries(time: TimeAxis, storage: pd.DataFrame, priced: bool) -> Figure | None:
    """Each battery's energy and power, under the price if there is one."""
    if not len(storage):
        return None
    titles = ["Stored energy", "Power (above zero it discharges)", *["Price"] * priced]
    canvas = time.canvas(titles, 140 + 170 * len(titles), *("kWh", "kW", "per kWh")[: len(titles)])
    columns = ["stored_kwh", "kw", "reserve_kwh", "rated_kwh"]
    groups = list(storage.groupby("element", sort=False))
    if len(groups) > MOST_CURVES:
        groups = [(f"All {len(groups):,} batteries", storage.groupby("step")[columns].sum())]
    names = labels(str(name).removeprefix("storage.") for name, _ in groups)
    for name, (_, rows), colour in zip(names, groups, CATEGORIES, strict=False):
        stored, kw, reserve, rated = (rows[column].to_numpy(float) for column in columns)
        kept, line = time.rows(stored), {"color": colour, "width": 2}
        hover = "%{fullData.name}: %{y:,.1f}"
        canvas.line(0, time.edges[kept + 1], stored[kept], name, line, hovertemplate=hover)
        ends = np.tile(time.edges[[0, -1, -1]], 2)
        bounds = np.array([reserve[0], reserve[0], np.nan, rated[0], rated[0], np.nan])
        canvas.line(0, ends, bounds, name, {"color": colour, "width": 1, "dash": "dot"})
        time.draw(canvas, 1, kw, name, line)
    if priced:
        _draw_prices(canvas, time, 2)
    caption = "Energy is at the end of each step. Dotted lines are the reserve and the capacity."
    return time.figure(canvas, "storage", "Batteries over time", caption)


def prices(time: TimeAxis, demand_charge: float | None) -> Figure:
    """The price of energy, and what the source's power costs at each step."""
    canvas = time.canvas(["Price", "Cost of the energy at the source"], 480, "per kWh", "per hour")
    _draw_prices(canvas, time, 0)
    for prefix, name, line in (("today_", time.baseline, _BEFORE), ("", "After", _AFTER)):
        kw = time.column(f"{prefix}source_kw")
        price = np.where(kw > 0, time.column("price"), time.column("export_price"))
        time.draw(canvas, 1, price * kw, name, line)
    caption = "In the currency of the prices. Below zero, the feeder earns."
    caption += " The demand charge comes on top." * bool(demand_charge)
    return time.figure(canvas, "prices", "Prices over time", caption)


def _draw_prices(canvas: Canvas, time: TimeAxis, panel: int) -> None:
    """The price, and that of exports if it is another."""
    price, export_price = time.column("price"), time.column("export_price")
    two = not np.array_equal(price, export_price, equal_nan=True)
    time.draw(canvas, panel, price, "Price", {"color": INK, "width": 2}, digits=4, showlegend=two)
    if two:
        line = {"color": VERMILION, "width": 1.5, "dash": "dash"}
        time.draw(canvas, panel, export_price, "Export price", line, digits=4)


def positions(time: TimeAxis, table: pd.DataFrame) -> Figure | None:
    """The taps and capacitors that move most, before and after."""
    if not len(table):
        return None
    groups = list(table.groupby("element", sort=False))
    columns = ["today_position", "position"]
    groups.sort(key=lambda group: -group[1][columns].astype(float).diff().abs().sum().sum())
    canvas = time.canvas([time.baseline, "After"], 500, "Position", "Position")
    canvas.y_axis(1)["matches"] = "y"
    names = labels(str(name) for name, _ in groups)
    for name, (_, rows), colour in zip(names, groups, CATEGORIES, strict=False):
        for panel, column in enumerate(columns):
            values = rows[column].to_numpy(float, na_value=np.nan)
            time.draw(canvas, panel, values, name, {"color": colour, "width": 2}, digits=0)
    caption = "Tap numbers, and capacitor steps closed."
    if len(groups) > MOST_CURVES:
        caption += f" These are the {MOST_CURVES} of {len(groups)} that move most."
    return time.figure(canvas, "positions", "Taps and capacitors over time", caption)

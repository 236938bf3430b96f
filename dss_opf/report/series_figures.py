"""A time series against time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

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
    Spec,
    labels,
    padded,
)

# A longer curve is drawn through the extremes of this many stretches, which no screen can tell.
MOST_STRETCHES = 4400
MOST_CURVES = len(CATEGORIES)
_BEFORE = {"color": GREY, "width": 1.5, "dash": "dot"}


def extremes(*curves: ndarray) -> ndarray:
    """The steps to draw: all, or in each stretch those at which a curve is lowest and highest."""
    count = len(curves[0])
    size = -(-count // MOST_STRETCHES)
    if size <= 2:
        return np.arange(count)
    found, starts = [np.array([0, count - 1])], np.arange(0, count, size)
    for curve in curves:
        stretches = np.pad(curve, (0, -count % size), mode="edge").reshape(-1, size)
        found.append(starts + np.nan_to_num(stretches, nan=np.inf).argmin(axis=1))
        found.append(starts + np.nan_to_num(stretches, nan=-np.inf).argmax(axis=1))
    return np.unique(np.concatenate(found))


class Timeline:
    """The time axis of a run: dates if it has them, else hours or days from its start."""

    def __init__(self, steps: pd.DataFrame, step_hours: float) -> None:
        self.steps, self.dated = steps, "time" in steps and steps["time"].notna().all()
        self.dense = len(steps) > 1000
        count = len(steps) + 1
        # Each step's start, then the last one's end.
        if self.dated:
            start_ms = pd.Timestamp(steps["time"].iloc[0]).value // 10**6
            self.edges = start_ms + np.round(np.arange(count) * step_hours * 3.6e6).astype(np.int64)
            self.title = ""
        else:
            in_days = len(steps) * step_hours > 96
            self.edges = np.arange(count) * step_hours / (24 if in_days else 1)
            self.title = f"{'Days' if in_days else 'Hours'} from the start"

    def column(self, name: str) -> ndarray:
        """A column of the steps."""
        return self.steps[name].to_numpy(float, na_value=np.nan)

    def canvas(self, titles: list[str], height: int, *units: str) -> Canvas:
        """Panels above one another, over this axis."""
        canvas = Canvas(titles, height, stacked=True)
        canvas.layout["hovermode"] = "x"
        canvas.axis_titles(self.title, *units)
        for panel in range(canvas.count):
            axis = canvas.x_axis(panel)
            axis.update(
                type="date" if self.dated else "linear", hoverformat="" if self.dated else ".2f"
            )
            if not self.dated and self.title.startswith("Hours") and self.edges[-1] >= 12:
                axis["dtick"] = 3 if self.edges[-1] <= 48 else 6
        return canvas

    def draw(
        self,
        canvas: Canvas,
        panel: int,
        values: ndarray,
        name: str,
        line: Spec,
        *,
        rows: ndarray | None = None,
        digits: int = 2,
        **style: object,
    ) -> None:
        """Draw a value that holds through each step."""
        rows = extremes(values) if rows is None else rows
        x, y = self.edges[np.append(rows, len(values))], values[np.append(rows, -1)]
        look = {**line, "shape": "hv", **({"width": 1, "dash": "solid"} if self.dense else {})}
        hover = f"%{{fullData.name}}: %{{y:,.{digits}f}}"
        canvas.line(panel, x, y, name, look, hovertemplate=hover, **style)


def envelope(time: Timeline, vmin: float, vmax: float) -> Figure:
    """The lowest and highest voltage at each step."""
    canvas, shown = time.canvas([""], 400, "Voltage (pu)"), []
    for prefix, name, line, fill in (
        ("before_", "Before", _BEFORE, "rgba(123,135,148,0.15)"),
        ("", "After", {"color": BLUE, "width": 2}, "rgba(0,114,178,0.15)"),
    ):
        low, high = time.column(f"{prefix}vmin_pu"), time.column(f"{prefix}vmax_pu")
        rows = extremes(low, high)
        time.draw(canvas, 0, low, name, line, rows=rows, digits=4)
        time.draw(canvas, 0, high, name, line, rows=rows, digits=4, fill="tonexty", fillcolor=fill)
        shown += [low, high]
    canvas.limit(0, vmin, f"lower limit {vmin:g}")
    canvas.limit(0, vmax, f"upper limit {vmax:g}")
    span = canvas.y_axis(0)["range"] = padded(*shown, [vmin, vmax])
    failed = np.flatnonzero(~time.steps["passed"].to_numpy(bool))
    failed = failed[:: len(failed) // 1000 + 1]
    cross = {"symbol": "x", "color": VERMILION, "size": 8}
    x = (time.edges[failed] + time.edges[failed + 1]) / 2
    y = np.full(len(failed), span[0] + 0.02 * (span[1] - span[0]))
    canvas.dots(0, x.astype(time.edges.dtype), y, "Step not confirmed", cross)
    caption = "The lowest and the highest of the voltages that the limits apply to, by OpenDSS."
    return canvas.figure("voltage_envelope", "Voltage over time", caption)


def power(time: Timeline) -> Figure:
    """What the source delivers, and what loads, PV and batteries do."""
    canvas = time.canvas(["Drawn at the source", "Load, PV and batteries, after"], 560, "kW", "kW")
    time.draw(canvas, 0, time.column("before_source_kw"), "Before", _BEFORE)
    time.draw(canvas, 0, time.column("source_kw"), "After", {"color": BLUE, "width": 2})
    for column, name, colour in (
        ("load_kw", "Load", INK),
        ("pv_kw", "PV", ORANGE),
        ("storage_kw", "Batteries", GREEN),
    ):
        if np.nan_to_num(values := time.column(column)).any():
            time.draw(canvas, 1, values, name, {"color": colour, "width": 2})
    caption = "Below zero, the feeder exports and batteries charge."
    return canvas.figure("power", "Power over time", caption)


def losses(time: Timeline) -> Figure:
    """Network losses and, where there is PV, its curtailment."""
    panels = {"Network losses": "losses_kw"}
    if np.nan_to_num(time.column("pv_available_kw")).any():
        panels["Curtailed PV"] = "curtailed_kw"
    canvas = time.canvas(list(panels), 120 + 190 * len(panels), *["kW"] * len(panels))
    for panel, column in enumerate(panels.values()):
        before, after = time.column(f"before_{column}"), time.column(column)
        time.draw(canvas, panel, before, "Before", _BEFORE)
        time.draw(canvas, panel, after, "After", {"color": BLUE, "width": 2})
        canvas.y_axis(panel)["range"] = padded(before, after, [0], least=0.05)
    title = "Losses and curtailment" if len(panels) > 1 else "Losses"
    return canvas.figure("losses", f"{title} over time", "By OpenDSS, at each step.")


def batteries(time: Timeline, storage: pd.DataFrame, priced: bool) -> Figure | None:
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
        kept, line = extremes(stored), {"color": colour, "width": 1 if time.dense else 2}
        hover = "%{fullData.name}: %{y:,.1f}"
        canvas.line(0, time.edges[kept + 1], stored[kept], name, line, hovertemplate=hover)
        ends = np.tile(time.edges[[0, -1, -1]], 2)
        bounds = np.array([reserve[0], reserve[0], np.nan, rated[0], rated[0], np.nan])
        canvas.line(0, ends, bounds, name, {"color": colour, "width": 1, "dash": "dot"})
        time.draw(canvas, 1, kw, name, line)
    if priced:
        time.draw(
            canvas, 2, time.column("price"), "Price", {"color": INK}, digits=4, showlegend=False
        )
    caption = "Energy is at the end of each step. Dotted lines are the reserve and the capacity."
    return canvas.figure("storage", "Batteries over time", caption)


def prices(time: Timeline) -> Figure:
    """The price of energy, and what the source's power costs at each step."""
    canvas = time.canvas(
        ["Price", "Cost of the energy drawn at the source"], 480, "per kWh", "per hour"
    )
    price = time.column("price")
    time.draw(canvas, 0, price, "Price", {"color": INK, "width": 2}, digits=4, showlegend=False)
    time.draw(canvas, 1, price * time.column("before_source_kw"), "Before", _BEFORE)
    time.draw(canvas, 1, price * time.column("source_kw"), "After", {"color": BLUE, "width": 2})
    return canvas.figure("prices", "Prices over time", "In the currency of the price table.")


def positions(time: Timeline, table: pd.DataFrame) -> Figure | None:
    """The taps and capacitors that move most, before and after."""
    if not len(table):
        return None
    groups = list(table.groupby("element", sort=False))
    groups.sort(key=lambda group: -np.abs(np.diff(group[1]["position"].to_numpy(float))).sum())
    canvas = time.canvas(["Before", "After"], 500, "Position", "Position")
    canvas.y_axis(1)["matches"] = "y"
    names = labels(str(name) for name, _ in groups)
    for name, (_, rows), colour in zip(names, groups, CATEGORIES, strict=False):
        for panel, column in enumerate(("before_position", "position")):
            values = rows[column].to_numpy(float, na_value=np.nan)
            time.draw(canvas, panel, values, name, {"color": colour, "width": 2}, digits=0)
    caption = "Tap numbers, and capacitor steps closed."
    if len(groups) > MOST_CURVES:
        caption += f" These are the {MOST_CURVES} of {len(groups)} that move most."
    return canvas.figure("positions", "Taps and capacitors over time", caption)

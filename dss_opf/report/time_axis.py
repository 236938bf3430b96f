"""The time axis of a series, and curves along it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.report.plots import Canvas, Figure, Spec

# A curve of more steps than a leap year has hours is drawn through the extremes of some stretches.
# There are more stretches than a plot has pixels across, so it looks the same.
MOST_STEPS, MOST_STRETCHES = 8784, 2500
# A run of more than twice this opens on one week of it, in which single days can be told apart. The
# cap is a week of 5-minute steps, so that finer steps do not swell the page.
WEEK_HOURS, WEEK_STEPS = 168, 2016


def extremes(*curves: ndarray) -> ndarray:
    """The steps to draw: all, or in each stretch those at which a curve is lowest and highest."""
    count = len(curves[0])
    size = -(-count // MOST_STRETCHES)
    if count <= MOST_STEPS:
        return np.arange(count)
    found, starts = [np.array([0, count - 1])], np.arange(0, count, size)
    for curve in curves:
        stretches = np.pad(curve, (0, -count % size), mode="edge").reshape(-1, size)
        found.append(starts + np.nan_to_num(stretches, nan=np.inf).argmin(axis=1))
        found.append(starts + np.nan_to_num(stretches, nan=-np.inf).argmax(axis=1))
    return np.unique(np.concatenate(found))


class TimeAxis:
    """Dates if the run has them, else hours or days from its start.

    `baseline` is the name under which the columns `today_` are drawn.
    """

    def __init__(self, steps: pd.DataFrame, step_hours: float, baseline: str = "Before") -> None:
        self.steps, self.step_hours, self.baseline = steps, step_hours, baseline
        self._dated = "time" in steps and steps["time"].notna().all()
        # Each step's start, then the last one's end.
        hours = np.arange(len(steps) + 1) * step_hours
        if self._dated:
            start = pd.Timestamp(steps["time"].iloc[0]).tz_localize(None).to_datetime64()
            self.edges = start.astype("M8[ms]") + np.round(hours * 3.6e6).astype("m8[ms]")
            self._title = ""
        elif hours[-1] > 96:
            self.edges, self._title = hours / 24, "Days from the start"
        else:
            self.edges, self._title = hours, "Hours from the start"
        self.week, self._remark = np.zeros(0, int), ""
        if hours[-1] > 2 * WEEK_HOURS and step_hours < 24:
            self._open_on_a_week()

    def _open_on_a_week(self) -> None:
        failed, count = ~self.steps["passed"].to_numpy(bool), len(self.steps)
        spread = np.nan_to_num(self.column("today_vmax_pu") - self.column("today_vmin_pu"))
        size = min(round(WEEK_HOURS / self.step_hours), WEEK_STEPS)
        centre = int((failed if failed.any() else spread).argmax())
        self.week = np.arange(size) + min(max(centre - size // 2, 0), count - size)
        which = "the first step that failed" if failed.any() else "the widest spread of voltages"
        self._remark = f" The view opens around {which}; double-click for the whole run."

    def by_day(self) -> TimeAxis:
        """Each day's extremes of voltage, and the sums of its losses and curtailment."""
        day = (np.arange(len(self.steps)) * self.step_hours / 24 + 1e-9).astype(int)
        ways = {"vmin_pu": "min", "vmax_pu": "max", "losses_kw": "sum", "curtailed_kw": "sum"}
        ways |= {f"today_{column}": way for column, way in ways.items()}
        ways |= {"passed": "all", **({"time": "first"} if self._dated else {})}
        return TimeAxis(self.steps.groupby(day).agg(ways), 24, self.baseline)

    def column(self, name: str) -> ndarray:
        """A column of the steps."""
        return self.steps[name].to_numpy(float, na_value=np.nan)

    def rows(self, *curves: ndarray) -> ndarray:
        """The steps to draw of some curves: their extremes, and all that the opening view has."""
        return np.union1d(extremes(*curves), self.week)

    def canvas(self, titles: list[str], height: int, *units: str) -> Canvas:
        """Panels above one another, over this axis."""
        canvas = Canvas(titles, height, stacked=True)
        canvas.layout["hovermode"] = "x"
        canvas.axis_titles(self._title, *units)
        for panel in range(canvas.count):
            axis = canvas.x_axis(panel)
            axis.update({"type": "date"} if self._dated else {"hoverformat": ".2f"})
            if len(self.week):
                ends = self.edges[[self.week[0], self.week[-1] + 1]]
                axis["range"] = (ends.astype(str) if self._dated else ends).tolist()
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
        **style: Any,
    ) -> None:
        """Draw a value that holds through each step."""
        rows = self.rows(values) if rows is None else rows
        x, y = self.edges[np.append(rows, len(values))], values[np.append(rows, -1)]
        # Dots along thousands of steps are slow to draw, and no longer look like dots.
        look = {**line, "shape": "hv", **({"width": 1.3, "dash": "solid"} if len(x) > 300 else {})}
        hover = f"%{{fullData.name}}: %{{y:,.{digits}f}}"
        canvas.line(panel, x, y, name, look, hovertemplate=hover, **style)

    def figure(self, canvas: Canvas, name: str, title: str, caption: str) -> Figure:
        """The finished picture, saying which part of a long run it opens on."""
        return canvas.figure(name, title, caption + self._remark)

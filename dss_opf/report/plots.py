"""Plotly figures as plain dictionaries of arrays, since Plotly's own classes are slow to load.

Nothing here needs WebGL, which remote desktops often lack.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf import text

Spec = dict[str, Any]

# Okabe and Ito's colours, and ColorBrewer's RdYlBu and YlGnBu: all safe for colour-blind readers.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9",
)  # fmt: skip
INK, GREY, PALE = "#1f2933", "#7b8794", "#dde2e7"
CATEGORIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK)
DIVERGING = ("#313695", "#4575b4", "#74add1", "#b8c2cc", "#fdae61", "#f46d43", "#a50026")
SEQUENTIAL = ("#b5dba4", "#7fcdbb", "#41b6c4", "#1d91c0", "#225ea8", "#0c2c84")
# A browser draws this many markers at once without a pause.
MOST_MARKERS = 2500
_AXIS = {"gridcolor": "#eef1f4", "linecolor": PALE, "zeroline": False, "automargin": True}
_AXIS_TITLE = {"standoff": 8, "font": {"size": 13}}
_PLAIN = re.compile(r"[\w .:/()=,+-]*", re.ASCII)
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;"})


@dataclass(frozen=True)
class Figure:
    """One picture, with what a reader needs to be told about it."""

    name: str
    title: str
    caption: str
    spec: Spec

    def json(self) -> str:
        """The figure for plotly.js, fit to stand inside a script tag."""
        packed = json.dumps(self.spec, separators=(",", ":"), allow_nan=False, default=_packed)
        return packed.replace("<", "\\u003c")


def _packed(values: Any) -> Any:
    if values.dtype.kind == "M":
        # Plotly would read numbers in the reader's time zone, so the page turns them into text.
        return {"milliseconds": _base64(values.astype("M8[ms]").astype(np.int64).astype("<f8"))}
    if values.ndim == 0 or values.dtype.kind not in "fiu":
        return values.tolist()
    # Single precision is finer than any screen.
    return {"dtype": "f4", "bdata": _base64(values.astype("<f4"))}


def unpacked(value: dict[str, Any]) -> Any:
    """The array that an object in a figure's JSON stands for, or else that object."""
    if "milliseconds" in value:
        milliseconds = np.frombuffer(base64.b64decode(value["milliseconds"]), "<f8")
        return milliseconds.astype(np.int64).astype("M8[ms]")
    if "bdata" in value:
        return np.frombuffer(base64.b64decode(value["bdata"]), "<f4").astype(float)
    return value


def _base64(values: ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()


def labels(names: Iterable[str]) -> ndarray:
    """Names as Plotly shows them literally: it would read tags, and mathematics between `$`."""
    given = list(names)
    if not _PLAIN.fullmatch("".join(given)):
        given = [text.for_terminal(name).translate(_ENTITIES) for name in given]
    return np.array(given, dtype=object)


class Canvas:
    """Panels side by side that share both axes, or one above another that share the x axis."""

    def __init__(self, titles: Sequence[str], height: int = 420, *, stacked: bool = False) -> None:
        self.traces: list[Spec] = []
        self.layout: Spec = {
            "height": height,
            "margin": {"l": 60, "r": 20, "t": 64 if any(titles) else 40, "b": 45},
            "font": {"family": "system-ui, Segoe UI, sans-serif", "size": 13, "color": INK},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "hovermode": "closest",
            "legend": {"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top"},
            "showlegend": True,
            "annotations": [],
            "shapes": [],
        }
        self.count, self._stacked, self._listed = len(titles), stacked, set[str]()
        gap = 48 / height if stacked else 0.04
        size = (1 - gap * (self.count - 1)) / self.count
        for panel, title in enumerate(titles):
            start = panel * (size + gap)
            x, y = [start, min(start + size, 1)], [0.0, 1.0]
            if stacked:
                x, y = y, [max(1 - start - size, 0), 1 - start]
            across, up = _suffixed("x", panel), _suffixed("y", panel)
            self.layout[_suffixed("xaxis", panel)] = {**_AXIS, "domain": x, "anchor": up}
            self.layout[_suffixed("yaxis", panel)] = {**_AXIS, "domain": y, "anchor": across}
            if panel:
                self.x_axis(panel)["matches"] = "x"
            if stacked:
                self.x_axis(panel)["showticklabels"] = panel == self.count - 1
            elif panel:
                self.y_axis(panel).update(matches="y", showticklabels=False)
            place = {"xref": "paper", "yref": "paper", "xanchor": "left", "yanchor": "bottom"}
            heading = {"text": f"<b>{title}</b>", "x": x[0], "y": y[1], "showarrow": False}
            self.layout["annotations"] += [{**heading, **place}] * bool(title)

    def x_axis(self, panel: int) -> Spec:
        """One panel's horizontal axis, to be changed in place."""
        return self.layout[_suffixed("xaxis", panel)]

    def y_axis(self, panel: int) -> Spec:
        """One panel's vertical axis."""
        return self.layout[_suffixed("yaxis", panel)]

    def axis_titles(self, x: str, *y: str) -> None:
        """Name the horizontal axis, and the vertical axes from the first panel on."""
        for panel in range(self.count)[-1 if self._stacked else 0 :]:
            self.x_axis(panel)["title"] = {"text": x, **_AXIS_TITLE}
        for panel, title in enumerate(y):
            self.y_axis(panel)["title"] = {"text": title, **_AXIS_TITLE}

    def add(self, panel: int, x: Any, y: Any, name: str = "", **style: Any) -> None:
        """Draw a trace, unless it is empty. Traces of one name share an entry in the legend."""
        if not len(x):
            return
        listed = bool(name) and name not in self._listed and style.pop("showlegend", True)
        if listed:
            self._listed.add(name)
        if "hovertemplate" in style:
            style["hovertemplate"] += "<extra></extra>"
        else:
            style["hoverinfo"] = "skip"
        axes = {"xaxis": _suffixed("x", panel), "yaxis": _suffixed("y", panel)}
        legend = {"name": name, "legendgroup": name, "showlegend": listed}
        self.traces.append({"type": "scatter", "x": x, "y": y, **axes, **style, **legend})

    def line(self, panel: int, x: Any, y: Any, name: str, line: Spec, **style: Any) -> None:
        """Draw lines, which NaN interrupts."""
        self.add(panel, x, y, name, mode="lines", line=line, **style)

    def dots(self, panel: int, x: Any, y: Any, name: str, marker: Spec, **style: Any) -> None:
        """Draw markers."""
        self.add(panel, x, y, name, **{"mode": "markers", "marker": marker, **style})

    def limit(self, panel: int, value: float, words: str) -> None:
        """Draw a limit across a panel."""
        across, up = _suffixed("x", panel) + " domain", _suffixed("y", panel)
        line = {"color": INK, "width": 1, "dash": "dash"}
        ends = {"x0": 0, "x1": 1, "y0": value, "y1": value}
        self.layout["shapes"].append(
            {"type": "line", "xref": across, "yref": up, "line": line, **ends}
        )
        place = {"xref": across, "yref": up, "x": 0, "y": value, "xanchor": "left"}
        look = {
            "showarrow": False,
            "yanchor": "bottom",
            "font": {"size": 11},
            "bgcolor": "rgba(255,255,255,0.7)",
        }
        self.layout["annotations"].append({"text": words, **place, **look})

    def figure(self, name: str, title: str, caption: str) -> Figure:
        """The finished picture."""
        return Figure(name, title, caption, {"data": self.traces, "layout": self.layout})


def _suffixed(name: str, panel: int) -> str:
    return f"{name}{panel + 1}" if panel else name


def thinned(x: ndarray, y: ndarray, most: int = MOST_MARKERS) -> ndarray:
    """The rows of points to draw: all, or one for each cell of a grid, with the extremes of y."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(rows) <= most:
        return rows
    x, y = x[rows], y[rows]
    across, up = (x - x.min()) / (np.ptp(x) or 1), (y - y.min()) / (np.ptp(y) or 1)
    kept, cells = rows, 4 * int(np.sqrt(most))
    while len(kept) > most - 2:
        cell = (across * cells).astype(int) * (cells + 1) + (up * cells).astype(int)
        kept, cells = np.unique(cell, return_index=True)[1], cells * 2 // 3
    return rows[np.union1d(kept, [y.argmin(), y.argmax()])]


def strokes(*points: ndarray) -> ndarray:
    """One coordinate of separate strokes, each through its own entry of every array."""
    return np.column_stack([*points, np.full(len(points[0]), np.nan)]).ravel()


def padded(*values: ndarray | Sequence[float], least: float = 1e-3) -> list[float]:
    """An axis range with room around all the finite values."""
    every = np.concatenate([np.ravel(part) for part in values])
    every = every[np.isfinite(every)]
    low, high = (float(every.min()), float(every.max())) if len(every) else (0.0, 1.0)
    room = max(0.07 * (high - low), least)
    return [low - room, high + room]

"""The feeder from above, coloured by voltage, loading or any figure of its buses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.parts import Pairs
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.limits.scope import VoltageBands
from dss_opf.report.geometry import Geometry
from dss_opf.report.plots import (
    DIVERGING,
    INK,
    PALE,
    SEQUENTIAL,
    Canvas,
    Figure,
    Spec,
    labels,
    thinned,
)
from dss_opf.report.profiles import across_pu

# Up to these sizes, each bus has its name and a dot of its own. Beyond them, names would overlap
# and dots would hide the lines.
NAMED_BUSES, DOTTED_BUSES = 40, 400
# Invisible points that carry hover text. Each adds its name to the page, and on a map some hundreds
# of pixels wide, more would be too close to point at.
MOST_HOVERED = 6000
_CROSS = {"symbol": "x-thin-open", "color": INK, "size": 13, "line": {"width": 1.5}}
_UNSEEN = {"size": 9, "opacity": 0}
_MARKS: dict[str, Spec] = {
    "Source": {"symbol": "square", "color": INK, "size": 11},
    "Outside its limits": _CROSS,
    "At a binding limit": {
        "symbol": "circle-open",
        "color": INK,
        "size": 16,
        "line": {"width": 1.5},
    },
    "Overloaded": _CROSS,
    "No room": _CROSS,
}


@dataclass(frozen=True)
class Scale:
    """Colours for the values below, between and above some edges."""

    title: str
    edges: Sequence[float]
    colours: Sequence[str]
    format: str

    def bins(self, values: ndarray) -> ndarray:
        """Each value's colour, by its number; -1 for NaN."""
        return np.where(np.isnan(values), -1, np.digitize(values, self.edges))

    def marker(self, bins: ndarray, size: int, *, key: bool = False) -> Spec:
        """Markers in these colours, and with `key` the bar that explains them."""
        count = len(self.colours)
        steps = [[(n + end) / count, c] for n, c in enumerate(self.colours) for end in (0, 1)]
        bar = {
            "title": {"text": self.title, "side": "right", "font": {"size": 13}},
            "tickvals": list(range(1, count)),
            "ticktext": [format(edge, self.format) for edge in self.edges],
            "thickness": 14,
            "len": 0.8,
            "outlinewidth": 0,
        }
        colours = {"color": bins + 0.5, "colorscale": steps, "cmin": 0, "cmax": count}
        return {"size": size, **colours, **({"colorbar": bar} if key else {})}


class Map(Canvas):
    """Views of one feeder, side by side."""

    def __init__(self, geometry: Geometry, titles: Sequence[str], scale: Scale) -> None:
        self.geometry, self.scale = geometry, scale
        places, self.remark = geometry.places
        self._at = np.append(places, complex(np.nan, np.nan))
        fed = places[geometry.fed]
        shape = np.ptp(fed.imag) / (np.ptp(fed.real) or 1)
        super().__init__(titles, int(np.clip(130 + shape * 950 / len(titles), 380, 640)))
        self.layout["margin"].update(l=10, b=10)
        for panel in range(self.count):
            self.x_axis(panel)["visible"] = self.y_axis(panel)["visible"] = False
        self.y_axis(0)["scaleanchor"] = "x"
        self.dots(0, [None], [None], "", scale.marker(np.zeros(1), 1, key=True))

    def links(self, panel: int, values: ndarray | None = None) -> None:
        """Draw the links, in the colour of a value for each; grey where there is none."""
        geometry = self.geometry
        bins = np.full(len(geometry.near), -1) if values is None else self.scale.bins(values)
        width = 3 if geometry.count <= DOTTED_BUSES / 2 else 1.8
        for number in np.unique(bins):
            at = self._at[geometry.lines(bins == number)]
            look = {"color": PALE if number < 0 else self.scale.colours[number], "width": width}
            self.line(panel, at.real, at.imag, "", look)

    def buses(self, panel: int, values: ndarray, words: ndarray | str, size: int = 0) -> None:
        """Give each bus that has a value a dot if there is room, and `words` under the pointer."""
        geometry, at = self.geometry, self._at[:-1]
        x = np.where(np.isnan(values), np.nan, at.real)
        size = size or (9 if geometry.count <= NAMED_BUSES else 6) * (
            geometry.count <= DOTTED_BUSES
        )
        rows = thinned(x, at.imag) if size else thinned(x, at.imag, MOST_HOVERED)
        text, hover = geometry.names[rows], f"Bus %{{text}}<br>{words}"
        if not isinstance(words, str):
            text, hover = text + "<br>" + words[rows], "Bus %{text}"
        self._points(panel, at[rows], values[rows], text, hover, size)

    def hover_links(self, panel: int, values: ndarray, words: str) -> None:
        """Name each link that has a value under the pointer."""
        geometry = self.geometry
        at = (self._at[geometry.near] + self._at[geometry.far]) / 2
        rows = thinned(np.where(np.isnan(values), np.nan, at.real), at.imag, MOST_HOVERED)
        names = labels(geometry.network.branches.name[geometry.branch[rows]])
        self._points(panel, at[rows], values[rows], names, f"%{{text}}<br>{words}", 0)

    def _points(
        self, panel: int, at: ndarray, values: ndarray, text: ndarray, hover: str, size: int
    ) -> None:
        told = {"text": text, "customdata": values, "hovertemplate": hover}
        if size:
            marker = self.scale.marker(self.scale.bins(values), size)
            self.dots(panel, at.real, at.imag, "", marker, **told)
        else:
            # A line of no width answers the pointer, and costs the browser one element.
            look = {"width": 0, "color": INK}
            self.line(panel, at.real, at.imag, "", look, **told)

    def mark(self, panel: int, buses: ndarray, meaning: str) -> None:
        """Point out some buses."""
        at = self._at[np.unique(buses)]
        at, marker = at[thinned(at.real, at.imag, 400)], _MARKS[meaning]
        size = marker["size"] * (1 if len(at) < 10 else 0.7 if len(at) < 100 else 0.4)
        self.dots(panel, at.real, at.imag, meaning, {**marker, "size": size})

    def _named(self) -> list[int]:
        """The buses whose names there is room for, the furthest from the source first."""
        geometry, at = self.geometry, self._at[:-1]
        fed = at[geometry.fed]
        room = 850 / self.count, self.layout["height"] - 120
        pixels = at / max(np.ptp(fed.real) / room[0], np.ptp(fed.imag) / room[1], 1e-12)
        width, rows = [7 * len(name) + 4 for name in geometry.network.buses.name], list[int]()
        for bus in np.argsort(-geometry.distance[0])[: geometry.fed.sum()].tolist():
            gaps = [(pixels[other] - pixels[bus], other) for other in rows]
            if all(abs(g.imag) > 16 or abs(g.real) > (width[bus] + width[o]) / 2 for g, o in gaps):
                rows.append(bus)
        return rows

    def figure(self, name: str, title: str, caption: str) -> Figure:
        """The finished map, with its sources and, on a small feeder, its buses' names."""
        geometry = self.geometry
        rows = self._named() if geometry.count <= NAMED_BUSES else []
        for panel in range(self.count):
            self.mark(panel, geometry.network.source_buses, "Source")
            at, names = self._at[rows], geometry.names[rows]
            look: Spec = {
                "textposition": "top center",
                "textfont": {"size": 11},
                "cliponaxis": False,
            }
            self.add(
                panel, at.real, at.imag, mode="markers+text", text=names, marker=_UNSEEN, **look
            )
        return super().figure(name, title, f"{caption} {self.remark}".strip())


def voltage_scale(vmin: float, vmax: float) -> Scale:
    """Five colours within the limits, and one beyond each."""
    edges = np.linspace(vmin - TOLERANCE, vmax + TOLERANCE, len(DIVERGING) - 1)
    return Scale("Voltage (pu)", edges.tolist(), DIVERGING, ".3f")


def _furthest(
    geometry: Geometry, bus: ndarray, v_pu: ndarray, band: tuple[float, float]
) -> ndarray:
    """For each bus, the one of its voltages that is furthest from the middle of the band."""
    low, high = np.full(geometry.count, np.nan), np.full(geometry.count, np.nan)
    np.fmin.at(low, bus, v_pu)
    np.fmax.at(high, bus, v_pu)
    return np.where(low + high < sum(band), low, high)


def voltage_map(
    geometry: Geometry,
    states: Mapping[str, ndarray],
    judged: Pairs,
    band: tuple[float, float],
    binding: ndarray | None = None,
) -> Figure:
    """A map for each named state of the node voltages. `binding` are buses to ring on the last."""
    canvas, pairs = Map(geometry, list(states), voltage_scale(*band)), geometry.network.bus_pairs
    bus = np.append(geometry.bus_of(pairs), geometry.bus_of(judged))
    for panel, v_pu in enumerate(states.values()):
        at = across_pu(judged, v_pu)
        values = np.append(across_pu(pairs, v_pu), at)
        worst = _furthest(geometry, bus, values, band)
        canvas.links(panel, worst[geometry.far])
        canvas.buses(panel, worst, "%{customdata:.4f} pu")
        if isinstance(judged, VoltageBands):
            outside = (at < judged.low_pu - TOLERANCE) | (at > judged.high_pu + TOLERANCE)
            canvas.mark(panel, geometry.bus_of(judged)[outside], "Outside its limits")
    if binding is not None:
        canvas.mark(len(states) - 1, binding, "At a binding limit")
    caption = f"Each bus has the colour of its phase that is furthest from {sum(band) / 2:g} pu."
    return canvas.figure("voltage_map", "Voltage on the map", caption)


def extremes_map(
    geometry: Geometry, service: pd.DataFrame, band: tuple[float, float], baseline: str
) -> Figure:
    """The worst voltages of a time series, from its table of service voltages."""
    canvas, bus = (
        Map(geometry, [baseline, "After"], voltage_scale(*band)),
        geometry.rows(service["bus"]),
    )
    for panel, prefix in enumerate(("today_", "")):
        low, high = (service[f"{prefix}{end}_v_pu"].to_numpy() for end in ("min", "max"))
        worst = _furthest(geometry, np.tile(bus, 2), np.append(low, high), band)
        canvas.links(panel)
        canvas.buses(panel, worst, "%{customdata:.4f} pu", 9 if len(bus) <= DOTTED_BUSES else 4)
        outside = (low < service["vmin"] - TOLERANCE) | (high > service["vmax"] + TOLERANCE)
        canvas.mark(panel, bus[outside.to_numpy()], "Outside its limits")
    caption = (
        f"At each bus with limits, the voltage furthest from {sum(band) / 2:g} pu at any step."
    )
    return canvas.figure("voltage_map", "The worst voltages on the map", caption)


def loading_map(geometry: Geometry, loadings: Mapping[str, ndarray]) -> Figure:
    """A map for each named loading of the branches, as a share of their normal ratings."""
    colours = (*SEQUENTIAL[:2], *SEQUENTIAL[3:5], DIVERGING[-1])
    scale = Scale("Share of normal rating", (0.25, 0.5, 0.75, 1 + 10 * TOLERANCE), colours, ".0%")
    canvas = Map(geometry, list(loadings), scale)
    for panel, loading in enumerate(loadings.values()):
        values = loading[geometry.branch]
        canvas.links(panel, values)
        canvas.hover_links(panel, values, "%{customdata:.1%}")
        canvas.mark(panel, geometry.far[values > scale.edges[-1]], "Overloaded")
    caption = (
        "Each line's and transformer's largest phase current, over its normal rating. "
        "Where the script gives a line no rating, OpenDSS takes 400 A."
    )
    return canvas.figure("loading_map", "Loading on the map", caption)

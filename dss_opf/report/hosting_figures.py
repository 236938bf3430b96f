"""Hosting capacity on the map and along the feeder."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.report import words
from dss_opf.report.content import amount
from dss_opf.report.geometry import Geometry
from dss_opf.report.maps import Map, Scale
from dss_opf.report.plots import CATEGORIES, DIVERGING, Canvas, Figure, labels, thinned

# What can stop a figure, in words.
STOPS = {
    **{
        kind: f"the {told.name} limit" if told.at_element else told.name
        for kind, told in words.LIMITS.items()
    },
    "rating": "a rating",
    "cap": "the largest size tried",
    "unconfirmed": "a larger figure failing validation",
    "collapse": "voltage collapse",
}
# From little room to much.
_COLOURS = DIVERGING[-2::-1]
_SYMBOLS = (
    "triangle-down",
    "triangle-up",
    "square",
    "diamond",
    "star",
    "circle-open",
    "square-open",
    "x",
)


def kw_words(kw: float, capped: bool = False) -> str:
    """A capacity, rounded down from the nearest watt. One that is `capped` is only a floor."""
    return "at least " * bool(capped) + amount(round(kw * 1000) // 10 / 100)


def stop_words(kind: str, element: str, bus: str, already_broken: bool) -> str:
    """What stops a figure, and where."""
    if kind == "rating":
        told = f"the rating of {element}"
    else:
        at_bus = bool(bus) and not words.LIMITS[kind].at_element
        told = STOPS.get(kind, kind) + f" at bus {bus}" * at_bus
    return told + " (already broken)" * bool(already_broken)


def stops(capacity: pd.DataFrame, prefix: str) -> list[str]:
    """`stop_words` for each row of the table, from the columns with a prefix."""
    keys = ("limit", "limit_element", "limit_bus", "already_broken")
    told = [stop_words(*row) for row in zip(*(capacity[prefix + k] for k in keys), strict=True)]
    if f"{prefix}step" not in capacity:
        return told
    return [
        words if pd.isna(step) else f"{words}, step {step} (hour {hour:g})"
        for words, step, hour in zip(
            told, capacity[f"{prefix}step"], capacity[f"{prefix}hour"], strict=True
        )
    ]


def _hover(capacity: pd.DataFrame, prefix: str) -> ndarray:
    rows = zip(
        capacity["nodes"], capacity[f"{prefix}kw"], labels(stops(capacity, prefix)), strict=True
    )
    return np.array([f"nodes {n}: {kw:,.6g} kW<br>stopped by {why}" for n, kw, why in rows], object)


def _scale(kw: ndarray) -> Scale:
    """Round edges that share the buses out among the colours: capacities span decades."""
    shares = np.linspace(0, 1, len(_COLOURS) + 1)[1:-1]
    cuts = np.quantile(kw[kw > 0], shares) if (kw > 0).any() else [1.0]
    edges = sorted({float(f"{cut:.2g}") for cut in cuts})
    picks = np.linspace(0, len(_COLOURS) - 1, len(edges) + 1).round().astype(int)
    return Scale("New PV that fits (kW)", edges, [_COLOURS[pick] for pick in picks], ",.8g")


def capacity_map(
    geometry: Geometry, bus: ndarray, capacity: pd.DataFrame, ways: Mapping[str, str]
) -> Figure:
    """A map for each of the `ways`, which give a title and a prefix. `bus` has each row's bus."""
    every = np.concatenate([capacity[f"{prefix}kw"].to_numpy() for prefix in ways.values()])
    canvas = Map(geometry, list(ways), _scale(every))
    for panel, prefix in enumerate(ways.values()):
        kw = capacity[f"{prefix}kw"].to_numpy()
        # Of several connections at one bus, the smallest is written last, and so is shown.
        order = np.argsort(-kw, kind="stable")
        values, told = np.full(geometry.count, np.nan), np.full(geometry.count, "", object)
        values[bus[order]], told[bus[order]] = kw[order], _hover(capacity, prefix)[order]
        canvas.links(panel, values[geometry.far] if len(bus) > geometry.count / 2 else None)
        canvas.buses(panel, values, told, 12 if len(bus) <= 60 else 8 if len(bus) <= 400 else 4)
        canvas.mark(panel, np.flatnonzero(values == 0), "No room")
    caption = "The most PV that each bus can take alone. Point at a bus to see what stops it."
    return canvas.figure("hosting_map", "Hosting capacity on the map", caption)


def capacity_profile(
    geometry: Geometry, bus: ndarray, capacity: pd.DataFrame, ways: Mapping[str, str]
) -> Figure | None:
    """Each bus's figure against its distance, marked by the limit that stops it."""
    ways = {title: prefix for title, prefix in ways.items() if capacity[f"{prefix}kw"].any()}
    if not ways:
        return None
    canvas, (distance, axis) = Canvas(list(ways), 440), geometry.distance
    for panel, prefix in enumerate(ways.values()):
        kw, limit = capacity[f"{prefix}kw"].to_numpy(), capacity[f"{prefix}limit"].to_numpy()
        told = "Bus " + geometry.names[bus] + ", " + _hover(capacity, prefix)
        for (kind, name), colour, symbol in zip(STOPS.items(), cycle(CATEGORIES), cycle(_SYMBOLS)):
            rows = np.flatnonzero((limit == kind) & (kw > 0))
            rows = rows[thinned(distance[bus[rows]], np.log(kw[rows]))]
            marker = {"color": colour, "symbol": symbol, "size": 10 if len(bus) <= 200 else 5}
            hover = {"text": told[rows], "hovertemplate": "%{text}"}
            canvas.dots(panel, distance[bus[rows]], kw[rows], f"Stopped by {name}", marker, **hover)
        canvas.y_axis(panel).update(
            type="log", dtick="D2", tickformat=",.4~r", minorloglabels="complete"
        )
    canvas.axis_titles(axis, "New PV that fits (kW, logarithmic)")
    caption = "Each bus alone, marked by what stops it. Buses with no room are left out."
    return canvas.figure("hosting_limits", "The limit at each bus", caption)

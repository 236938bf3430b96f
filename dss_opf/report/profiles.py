"""Voltages and prices against distance from the source, by phase."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from dss_opf.network.parts import Pairs, with_ground
from dss_opf.problem.limits.scope import VoltageBands
from dss_opf.report.geometry import Geometry
from dss_opf.report.plots import CATEGORIES, INK, MOST_MARKERS, Canvas, Figure, padded, thinned

PHASES = (1, 2, 3)


def across_pu(pairs: Pairs, v_pu: ndarray) -> ndarray:
    """The voltage across each pair of conductors, in per unit of its nominal voltage."""
    v = with_ground(v_pu)
    return np.abs(v[pairs.node_a] - v[pairs.node_b]) / pairs.nominal_pu


def voltage_profile(geometry: Geometry, states: Mapping[str, ndarray], judged: Pairs) -> Figure:
    """A panel for each named state of the node voltages, with a dot for each `judged` pair."""
    canvas, pairs = Canvas(list(states), 440), geometry.network.bus_pairs
    distance, axis = geometry.distance
    bus, phase = geometry.bus_of(judged), geometry.phase_of(judged)
    size = 7 if len(judged) < 150 else 5 if len(judged) < 1000 else 3
    shown: list[ndarray] = []
    lines = [geometry.phase_lines(number) for number in PHASES]
    for panel, v_pu in enumerate(states.values()):
        along, at = across_pu(pairs, v_pu), across_pu(judged, v_pu)
        _draw_lines(canvas, panel, geometry, lines, along)
        for number, colour in zip(PHASES, CATEGORIES, strict=False):
            rows = np.flatnonzero(phase == number)
            rows = rows[thinned(distance[bus[rows]], at[rows], MOST_MARKERS // 3)]
            canvas.dots(
                panel,
                distance[bus[rows]],
                at[rows],
                f"Phase {number}",
                {
                    "color": colour,
                    "size": size,
                    "symbol": ("circle", "square", "diamond")[number - 1],
                },
                text=geometry.names[bus[rows]],
                hovertemplate=f"Bus %{{text}}, phase {number}<br>%{{y:.4f}} pu",
            )
        shown += [at, *(along[rows[rows >= 0]] for rows in lines)]
        if isinstance(judged, VoltageBands) and len(judged):
            shown += _draw_limits(canvas, panel, judged, distance[bus])
    canvas.y_axis(0).update(range=padded(*shown))
    canvas.axis_titles(axis, "Voltage (pu)")
    limited = isinstance(judged, VoltageBands)
    caption = (
        "By OpenDSS. Lines follow each phase along the feeder. "
        + ("The limits apply to the dots alone. " if limited else "Dots are service voltages. ")
        + "A voltage between phases 1 and 2 is drawn as phase 1, and so on."
    )
    return canvas.figure("voltage_profile", "Voltage along the feeder", caption)


def _draw_lines(
    canvas: Canvas, panel: int, geometry: Geometry, lines: list[ndarray], values: ndarray
) -> None:
    """Draw a value for each of the network's bus pairs, along each phase."""
    distance = np.append(geometry.distance[0][geometry.bus_of(geometry.network.bus_pairs)], np.nan)
    for number, rows in zip(PHASES, lines, strict=True):
        look = {"color": CATEGORIES[number - 1], "width": 1.4 if len(rows) < 1000 else 1}
        y = np.append(values, np.nan)[rows]
        canvas.line(panel, distance[rows], y, f"Phase {number}", look, opacity=0.75)


def _draw_limits(canvas: Canvas, panel: int, limits: VoltageBands, x: ndarray) -> list[ndarray]:
    for bounds, word in ((limits.low_pu, "lower"), (limits.high_pu, "upper")):
        values, counts = np.unique(bounds, return_counts=True)
        usual = float(values[counts.argmax()])
        canvas.limit(panel, usual, f"{word} limit {usual:g}")
        own = np.flatnonzero(bounds != usual)
        own = own[thinned(x[own], bounds[own])]
        dash = {"symbol": "line-ew-open", "color": INK, "size": 11}
        canvas.dots(panel, x[own], bounds[own], "A bus's own limit", dash)
    return [limits.low_pu, limits.high_pu]


def price_profile(geometry: Geometry, per_kw: ndarray, per_kvar: ndarray, unit: str) -> Figure:
    """Nodal prices, given for each of the network's bus pairs."""
    canvas = Canvas(["One more kW of load", "One more kvar of load"], 380)
    canvas.y_axis(1).update(matches=None, showticklabels=True)
    canvas.x_axis(1)["domain"][0] += 0.02
    distance, axis = geometry.distance
    pairs = geometry.network.bus_pairs
    bus, phase = geometry.bus_of(pairs), geometry.phase_of(pairs)
    lines = [geometry.phase_lines(number) for number in PHASES]
    for panel, price in enumerate((per_kw, per_kvar)):
        _draw_lines(canvas, panel, geometry, lines, price)
        for number in PHASES:
            rows = np.flatnonzero(phase == number)
            rows = rows[thinned(distance[bus[rows]], price[rows], MOST_MARKERS // 6)]
            canvas.dots(
                panel,
                distance[bus[rows]],
                price[rows],
                f"Phase {number}",
                {"color": CATEGORIES[number - 1], "size": 5 if len(pairs) < 500 else 3},
                text=geometry.names[bus[rows]],
                hovertemplate=f"Bus %{{text}}, phase {number}<br>%{{y:.4g}}",
            )
    canvas.axis_titles(axis, f"Change of the objective ({unit})")
    caption = (
        "What a little more load at a bus would add to the objective, once the setpoints have "
        "adjusted to it. Where the price is negative, more load would help."
    )
    return canvas.figure("prices", "Nodal prices", caption)

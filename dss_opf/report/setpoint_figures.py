"""Setpoints within their ranges, and the voltages that no setpoint could mend."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.discrete import DISCRETE
from dss_opf.problem.controls import Units
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.report.plots import (
    BLUE,
    GREY,
    INK,
    PALE,
    VERMILION,
    Canvas,
    Figure,
    labels,
    padded,
    strokes,
    thinned,
)

# Along an axis there is room for this many elements, and for the names of this many.
MOST_ELEMENTS, MOST_NAMED = 200, 50
_BEFORE = {"symbol": "circle-open", "color": INK}


def unit_names(units: Units) -> ndarray:
    """Each element's name, with its leg if it has a setpoint for each."""
    pairs = zip(units.element, units.leg.tolist(), strict=True)
    return np.array([f"{name} leg {leg}" if leg else name for name, leg in pairs], dtype=object)


def capability(units: Units, kva: ndarray) -> Figure | None:
    """Every inverter's setpoint `kva` in its circle."""
    rows = np.flatnonzero(np.isin(units.kind, ("pvsystem", "storage")) & (units.kva > 0))
    after = kva[rows] / units.kva[rows]
    kept = thinned(after.real, after.imag, 1000)
    if not len(kept):
        return None
    units, kva, after = units.take(rows[kept]), kva[rows[kept]], after[kept]
    before, names = (units.kw + 1j * units.kvar) / units.kva, labels(unit_names(units))
    canvas, size = Canvas([""], 400), 9 if len(units) < 60 else 6
    rim = np.exp(1j * np.linspace(0, np.pi, 61))
    rim = np.append(rim, -rim) if (units.kw_min < 0).any() else rim
    area = {"fill": "toself", "fillcolor": "#f3f6f9"}
    canvas.line(0, rim.real, rim.imag, "kVA rating", {"color": GREY, "width": 1.5}, **area)
    moves = strokes(before.imag, after.imag), strokes(before.real, after.real)
    canvas.line(0, *moves, "", {"color": GREY, "width": 0.6}, opacity=0.5)
    for name, at, marker in (("Before", before, _BEFORE), ("After", after, {"color": BLUE})):
        power = (at * units.kva).tolist()
        words = names + [f"<br>{s.real:z.2f} kW, {s.imag:z.2f} kvar" for s in power]
        told = {"text": words, "hovertemplate": "%{text}"}
        canvas.dots(0, at.imag, at.real, name, {**marker, "size": size}, **told)
    canvas.axis_titles("← absorbs     kvar over kVA rating     supplies →", "kW over kVA rating")
    canvas.x_axis(0).update(constrain="domain", range=[-1.1, 1.1])
    canvas.y_axis(0).update(scaleanchor="x", constrain="domain", range=padded(rim.imag))
    caption = "An inverter on the rim has no capacity left: more kvar would cost it kW."
    return canvas.figure("capability", "Inverters within their capability", caption)


def powers(units: Units, kva: ndarray) -> Figure | None:
    """Every device's kW and kvar, each within the range that it has."""
    if not len(units):
        return None
    total, moved = len(units), np.abs(kva - (units.kw + 1j * units.kvar))
    largest = np.hypot(
        np.maximum(-units.kw_min, units.kw_max), np.maximum(-units.kvar_min, units.kvar_max)
    )
    # A solar farm and a rooftop must both be seen, so each is drawn against its own size.
    size = np.where(np.isfinite(units.kva), units.kva, largest)
    size = np.where(np.isfinite(size) & (size > 0), size, np.maximum(np.abs(kva), 1))
    rows = np.sort(np.argsort(-moved, kind="stable")[:MOST_ELEMENTS])
    if len(rows) > MOST_NAMED:
        rows = rows[np.argsort(kva.imag[rows] / size[rows], kind="stable")]
    units, kw, kvar, size = units.take(rows), kva.real[rows], kva.imag[rows], size[rows]
    room = np.sqrt(np.maximum(units.kva**2 - kw**2, 0))
    with np.errstate(invalid="ignore"):
        low = np.fmax(np.maximum(units.kvar_min, -room), -units.absorb_slope * np.abs(kw))
        high = np.fmin(np.minimum(units.kvar_max, room), units.supply_slope * np.abs(kw))
    canvas, names = Canvas(["", ""], 500, stacked=True), unit_names(units)
    _ranges(
        canvas, 0, names, (units.kw_min, units.kw_max), units.kw, kw, "%{customdata:.2f} kW", size
    )
    _ranges(canvas, 1, names, (low, high), units.kvar, kvar, "%{customdata:.2f} kvar", size)
    order = "" if len(rows) <= MOST_NAMED else "Devices in order of kvar; point at one for its name"
    canvas.axis_titles(order, "kW over size", "kvar over size")
    for panel in (0, 1):
        canvas.y_axis(panel)["tickformat"] = ".0%"
    caption = (
        "A device's size is its kVA rating, or a load's full kVA. PV's kW range ends at what the "
        "sun gives; the kvar range is what is left at the chosen kW. Sources count positive when "
        "they produce, loads when they consume."
    )
    if total > len(rows):
        caption += f" These are the {len(rows)} of {total:,} that move most."
    return canvas.figure("setpoints", "Setpoints within their ranges", caption)


def positions(controls: pd.DataFrame) -> Figure | None:
    """Every tap changer's and capacitor's position, within its range."""
    integers = controls[controls["position"].notna()]
    classes = integers["element"].map(lambda name: name.partition(".")[0])
    kinds = {kind.position_title: integers[classes.isin(list(kind.classes))] for kind in DISCRETE}
    kinds = {title: rows[:MOST_ELEMENTS] for title, rows in kinds.items() if len(rows)}
    if not kinds:
        return None
    canvas = Canvas(list(kinds), 340)
    for panel, rows in enumerate(kinds.values()):
        columns = ("position_min", "position_max", "before_position", "position")
        low, high, before, after = (rows[c].to_numpy(float, na_value=np.nan) for c in columns)
        _ranges(canvas, panel, rows["element"].to_numpy(object), (low, high), before, after, "%{y}")
        canvas.x_axis(panel).update(matches=None)
        canvas.y_axis(panel).update(matches=None, showticklabels=True, tickformat="d")
        canvas.y_axis(panel)["dtick"] = max(1, int(np.ptp(padded(low, high)) // 8))
    caption = "Position 0 is a tap changer's middle; a higher one adds turns to its winding."
    return canvas.figure("positions", "Taps and capacitors", caption)


def _ranges(
    canvas: Canvas,
    panel: int,
    names: ndarray,
    span: tuple[ndarray, ndarray],
    before: ndarray,
    after: ndarray,
    words: str,
    scale: ndarray | float = 1.0,
) -> None:
    x, size = np.arange(len(names), dtype=float), int(np.clip(600 / len(names), 4, 10))
    low, high = (np.where(np.isfinite(end), end, after) / scale for end in span)
    look = {"color": PALE, "width": size + 2 if len(names) <= MOST_NAMED else size - 1}
    canvas.line(panel, strokes(x, x), strokes(low, high), "Range", look)
    told = {"text": labels(names), "hovertemplate": f"%{{text}}<br>{words}"}
    hollow = {**_BEFORE, "size": size + 2, "color": INK if len(names) <= MOST_NAMED else GREY}
    canvas.dots(panel, x, before / scale, "Before", hollow, customdata=before, **told)
    solid = {"color": BLUE, "size": max(size - 1, 5)}
    canvas.dots(panel, x, after / scale, "After", solid, customdata=after, **told)
    _name_axis(canvas, panel, names)


def _name_axis(canvas: Canvas, panel: int, names: ndarray) -> None:
    axis = canvas.x_axis(panel)
    axis.update(showgrid=False, range=[-0.7, len(names) - 0.3], tickvals=[], ticktext=[])
    if len(names) <= MOST_NAMED:
        if len({name.partition(".")[0] for name in names}) == 1:
            names = np.array([name.partition(".")[2] or name for name in names], dtype=object)
        short = [name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}" for name in names]
        axis.update(tickvals=list(range(len(names))), ticktext=labels(short).tolist())


def shortfall(service: pd.DataFrame) -> Figure | None:
    """The voltages that are furthest outside their limits, from a table of service voltages."""
    after = service["v_pu"].to_numpy()
    limit = np.clip(after, service["vmin"].to_numpy(), service["vmax"].to_numpy())
    broken = np.flatnonzero(np.abs(after - limit) > TOLERANCE)
    if not len(broken):
        return None
    rows = broken[np.argsort(-np.abs(after - limit)[broken], kind="stable")][:30]
    worst, after, limit = service.iloc[rows], after[rows], limit[rows]
    pairs = zip(worst["bus"], worst["nodes"], strict=True)
    names = np.array([f"bus {bus} ({nodes.replace('.', '-')})" for bus, nodes in pairs], object)
    canvas, x = Canvas([""], 380), np.arange(len(rows), dtype=float)
    told = {"text": labels(names), "hovertemplate": "%{text}<br>%{y:.4f} pu"}
    look = {"color": VERMILION, "width": 10}
    canvas.line(0, strokes(x, x), strokes(after, limit), "Shortfall", look, opacity=0.45)
    dash = {"symbol": "line-ew-open", "color": INK, "size": 20, "line": {"width": 2}}
    canvas.dots(0, x, limit, "Limit", dash, **told)
    canvas.dots(0, x, worst["before_v_pu"].to_numpy(), "Before", {**_BEFORE, "size": 11}, **told)
    canvas.dots(0, x, after, "After", {"color": BLUE, "size": 9}, **told)
    _name_axis(canvas, 0, names)
    canvas.axis_titles("", "Voltage (pu)")
    caption = "Each voltage that is outside its limits, by bus and pair of nodes, worst first."
    if len(broken) > len(rows):
        caption += f" These are {len(rows)} of {len(broken):,}."
    return canvas.figure("shortfall", "Where the limits are not met", caption)

"""The current that each branch may carry, with OpenDSS's placeholders told from real ratings."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.conventions import GROUND, WOUND
from dss_opf.network.parts import Branches, with_ground
from dss_opf.network.seasons import Seasons
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.devices import require

# Each rating, what OpenDSS gives a line and a reactor without one, and how long after `LineCode`
# a line's record of its properties lists the one that it takes from there. The reactor's are
# those of 100 kvar at 12.47 kV.
_RATINGS = (
    ("normamps", 400.0, 100 / 3**0.5 / 12.47, 2),
    ("emergamps", 600.0, 135 / 3**0.5 / 12.47, 3),
)
# OpenDSS lets a transformer carry this much of its kVA in each season.
_SEASON_OVERLOAD = 1.1


def read_ratings(dss: Any, elements: Elements, kind: str) -> tuple[ndarray, ndarray]:
    """One class's normal and emergency amperes, 0 for none, and which are a line's defaults.

    Both arrays have a row for each element and those two columns.
    """
    amps, default = np.zeros((len(elements), 2)), np.zeros((len(elements), 2), bool)
    for column, (name, line_amps, reactor_amps, after_code) in enumerate(_RATINGS):
        values = elements.floats(name)
        require(elements, np.isfinite(values), f"{name} must be a finite number")
        # A wire without an ampacity has -1.
        amps[:, column] = np.maximum(values, 0)
        if kind == "reactor":
            default[:, column] = np.isclose(values, reactor_amps, rtol=1e-4)
        elif kind == "line" and (values == line_amps).any():
            default[:, column] = (values == line_amps) & _never_set(dss, elements, name, after_code)
    if not default.any():
        return amps, default
    placeholder = default.copy()
    if kind == "line":
        placeholder &= elements.ints("switch")[:, None] != 0
    amps[placeholder] = 0
    # An element that was given only a normal rating carries at least that in an emergency.
    raised = default[:, 1] & (amps[:, 0] > amps[:, 1])
    amps[raised, 1], default[raised, 1] = amps[raised, 0], default[raised, 0]
    # And one that was given only an emergency rating carries no more than that at any time.
    lowered = default[:, 0] & ~default[:, 1] & (amps[:, 1] > 0)
    lowered &= (amps[:, 0] == 0) | (amps[:, 0] > amps[:, 1])
    amps[lowered, 0], default[lowered, 0] = amps[lowered, 1], False
    return amps, default & ~placeholder


def _never_set(dss: Any, lines: Elements, name: str, after_code: int) -> ndarray:
    own, code = lines.order_set(name, "linecode")
    codes = Elements(dss, "linecode", enabled=None)
    silent = {n.partition(".")[2] for n in codes.names[codes.order_set(name)[0] == 0]}
    from_silent = np.array([text.lower() in silent for text in lines.texts("linecode")], bool)
    return (own == 0) | (from_silent & (own == code + after_code))


def read_seasons(dss: Any, branches: Branches) -> Seasons | None:
    """The seasonal ratings, if `Set SeasonRating` and `SeasonSignal` put any to use."""
    signal = _option(dss, "SeasonSignal").lower()
    if _option(dss, "SeasonRating").lower() != "yes" or signal not in dss.XYCurves.AllNames():
        return None
    rows, ratings = [], []
    for kind in ("line", "transformer"):
        elements = Elements(dss, kind)
        several = elements.ints("seasons") > 1
        elements = elements.take(several)
        scale = np.ones(len(elements))
        if kind == "transformer":
            scale = _SEASON_OVERLOAD * elements.floats("normamps") / elements.floats("normhkva")
        rows += np.flatnonzero(branches.kind == kind)[several].tolist()
        ratings += [
            np.array(values, float) * factor
            for values, factor in zip(elements.lists("ratings"), scale, strict=True)
        ]
    if not rows:
        return None
    table = np.zeros((max(map(len, ratings)), len(rows)))
    for column, values in enumerate(ratings):
        table[: len(values), column] = values
    dss.XYCurves.Name(signal)
    curve = np.array([dss.XYCurves.XArray(), dss.XYCurves.YArray()], float)
    return Seasons.of(branches, curve, np.array(rows), table)


def unheeded_ratings(dss: Any, branches: Branches, node_bus: ndarray) -> tuple[str, ...]:
    """Words on what the script rates, but a limit on the first terminal's current does not hold."""
    branch, terminal, _ = branches.layout
    ends = np.full((len(branches), branches.terminals.max(initial=2).clip(2)), GROUND)
    np.maximum.at(ends, (branch, terminal), with_ground(node_bus, GROUND)[branches.node])
    ends.sort(axis=1)
    buses = (ends[:, 0] != GROUND) + (np.diff(ends, axis=1) != 0).sum(axis=1)
    by_amps, by_first = [], []
    for kind in WOUND:
        each = Elements(dss, kind)
        by_amps += [*each.names[each.order_set("normamps", "emergamps").any(axis=0)]]
        kvas = [[*map(float, kvas)] for kvas in each.lists("kvas")]
        smaller = np.array([min(kva) < kva[0] for kva in kvas], bool)
        # Power may pass between two other windings, unless they are the halves of one service.
        by_first += [*each.names[smaller | (buses[branches.kind == kind] > 2)]]
    groups = {
        "--ratings does not limit series capacitors: {}. Rate a line in series with each.": (
            branches.name[(branches.kind == "capacitor") & (buses > 1)]
        ),
        "OpenDSS ignores a transformer's NormAmps and EmergAmps, and so does --ratings: {}. "
        "Give NormHkVA and EmergHkVA.": by_amps,
        "--ratings limits a transformer's first winding alone, so the others may carry more than "
        "their own kVA: {}. Rate a line in series with each.": by_first,
    }
    words = [what.format(listing(names)) for what, names in groups.items() if len(names)]
    signal = _option(dss, "SeasonSignal").lower()
    if _option(dss, "SeasonRating").lower() == "yes" and signal not in dss.XYCurves.AllNames():
        lack = f"there is no XYCurve '{signal}' for SeasonSignal" if signal else "no SeasonSignal"
        words.append(f"SeasonRating is set, but {lack}, so no seasonal rating is used.")
    return tuple(words)


def _option(dss: Any, name: str) -> str:
    dss.Text.Command(f"Get {name}")
    return dss.Text.Result().strip()

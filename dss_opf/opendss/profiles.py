"""What a circuit holds for a time series: its shapes and its batteries. And shapes of our own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.storage import Batteries
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.commands import stood_for
from dss_opf.opendss.devices import KINDS, require
from dss_opf.text import for_dss

SOURCES = ("vsource", "isource")
_FIXED = 1  # a load's or a generator's status


@dataclass(frozen=True)
class Shapes:
    """The LoadShapes that a circuit's elements follow."""

    daily: dict[str, str]  # by element
    yearly: dict[str, str]
    interval_s: dict[str, float]  # by shape; 0 for one with hours of its own
    length_s: dict[str, float]
    actual: frozenset[str]  # shapes in kW, not multipliers
    elements: tuple[str, ...]  # all that could follow a shape
    fixed: frozenset[str]  # those that ignore any

    def followed(self, mode: str) -> dict[str, str]:
        """Each element's shape in a mode. In yearly mode, all but generators fall back on daily."""
        if mode == "daily":
            return self.daily
        fallback = {e: s for e, s in self.daily.items() if not e.startswith("generator.")}
        return {**fallback, **self.yearly}


def read_shapes(dss: Any) -> Shapes:
    """Survey a loaded circuit."""
    used: dict[str, dict[str, str]] = {"daily": {}, "yearly": {}}
    names, fixed = [], set()
    for kind in (*KINDS, *SOURCES):
        elements = Elements(dss, kind)
        names += list(elements.names)
        if kind in ("load", "generator"):
            fixed |= set(elements.names[elements.ints("status") == _FIXED])
        for mode, shapes in used.items():
            pairs = zip(elements.names, elements.texts(mode), strict=True)
            shapes |= {name: shape.lower() for name, shape in pairs if shape and name not in fixed}
    interval_s, length_s, actual = {}, {}, set()
    for name in {*used["daily"].values(), *used["yearly"].values()}:
        shape = dss.LoadShape
        shape.Name(name)
        interval_s[name] = round(shape.SInterval(), 6)
        length_s[name] = interval_s[name] * shape.Npts() or 3600 * max(shape.TimeArray())
        actual |= {name} if shape.UseActual() else set()
    return Shapes(
        used["daily"], used["yearly"], interval_s, length_s, frozenset(actual), tuple(names),
        frozenset(fixed),
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Profile:
    """A value for each step, which some elements follow in place of their own shapes."""

    elements: tuple[str, ...]
    values: ndarray
    actual: bool = False


def profile_commands(dss: Any, profiles: Mapping[str, Profile], step_s: float) -> list[str]:
    """Define each profile as a LoadShape, and have its elements, or their stand-ins, follow it."""
    if not profiles:
        return []
    present: dict[str, list[str]] = {}
    for name in Elements(dss, *KINDS, *SOURCES).names:
        present.setdefault(stood_for(name)[0], []).append(name)
    lines = []
    for number, profile in enumerate(profiles.values(), len(dss.LoadShape.AllNames())):
        shape, values = f"dss_opf_{number}", " ".join(map(repr, profile.values.tolist()))
        lines.append(
            f"New LoadShape.{shape} npts={len(profile.values)} sinterval={step_s:.15g} "
            f"mult=[{values}] UseActual={'yes' if profile.actual else 'no'}"
        )
        followers = (name for element in profile.elements for name in present.get(element, ()))
        lines += [f"Edit {for_dss(name)} Daily={shape} Yearly={shape}" for name in followers]
    return lines


def read_batteries(dss: Any, names: ndarray) -> Batteries:
    """The named batteries, as the circuit stands."""
    every = Elements(dss, "storage")
    chosen = every.take(np.array([list(every.names).index(name) for name in names], int))
    rated_kwh = chosen.floats("kwhrated")
    charge, discharge = (chosen.floats(key) / 100 for key in ("%effcharge", "%effdischarge"))
    require(chosen, rated_kwh > 0, "kWhrated must be above 0")
    require(
        chosen,
        (np.minimum(charge, discharge) > 0) & (np.maximum(charge, discharge) <= 1),
        "%EffCharge and %EffDischarge must be above 0 and at most 100",
    )
    curves = np.full(len(chosen), None, object)
    for row, curve in enumerate(chosen.texts("effcurve")):
        if curve:
            dss.XYCurves.Name(curve)
            curves[row] = np.array([dss.XYCurves.XArray(), dss.XYCurves.YArray()], float)
            if (np.diff(curves[row][0]) <= 0).any():
                raise InputError(
                    f"{names[row]}: its EffCurve's x values must rise. Correct XYCurve.{curve}.",
                    element=names[row],
                )
    return Batteries(
        chosen.names,
        rated_kwh,
        rated_kwh * chosen.floats("%reserve") / 100,
        chosen.floats("kwhstored"),
        charge,
        discharge,
        chosen.floats("kwrated") * chosen.floats("%idlingkw") / 100,
        chosen.floats("kva"),
        curves,
    )

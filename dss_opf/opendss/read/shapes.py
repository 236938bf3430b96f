"""The LoadShapes that a circuit follows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.branches import SOURCE_KINDS
from dss_opf.opendss.read.devices import KINDS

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
    # What a multiplier of 1 stands for: the script's kW (DC for a PV system) and its kW/m².
    own_kw: dict[str, float]
    irradiance: dict[str, float]

    def followed(self, mode: str) -> dict[str, str]:
        """Each element's shape in a mode. In yearly mode, all but generators fall back on daily."""
        if mode == "daily":
            return self.daily
        fallback = {e: s for e, s in self.daily.items() if not e.startswith("generator.")}
        return {**fallback, **self.yearly}

    @property
    def has_yearly(self) -> bool:
        """Whether yearly mode plays anything that daily mode does not."""
        return bool(self.followed("yearly").items() - self.daily.items())

    def usual_mode(self, hours: float) -> str:
        """The mode that a study means if it names none, and reaches so far from hour 0."""
        return "yearly" if self.has_yearly and (not self.daily or hours > 24) else "daily"


def read_shapes(dss: Any) -> Shapes:
    """Survey a loaded circuit."""
    used: dict[str, dict[str, str]] = {"daily": {}, "yearly": {}}
    names, fixed = [], set()
    own_kw: dict[str, float] = {}
    irradiance: dict[str, float] = {}
    for kind in (*KINDS, *SOURCE_KINDS):
        elements = Elements(dss, kind)
        names += list(elements.names)
        if kind in ("load", "generator"):
            fixed |= set(elements.names[elements.ints("status") == _FIXED])
            own_kw |= zip(elements.names, elements.floats("kw"), strict=True)
        if kind == "pvsystem":
            sun = elements.floats("irradiance")
            irradiance |= zip(elements.names, sun, strict=True)
            own_kw |= zip(elements.names, sun * elements.floats("pmpp"), strict=True)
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
        frozenset(fixed), own_kw, irradiance,
    )  # fmt: skip

"""The most real power that the sources may take back."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dss_opf.lazy import np
from dss_opf.problem.limits.base import Constraint, Measured, SourceLimit, Wording
from dss_opf.problem.options import Options, option

if TYPE_CHECKING:
    from numpy import ndarray


class ExportOptions(Options):
    max_export_kw: float | None = option(None, "KW", "The most that the source may take back.")


class ExportLimit(SourceLimit):
    """-P₀ ≤ max_export_kw."""

    kind, options, advice = "export", ExportOptions, ("max_export_kw", 1)
    wording = Wording(
        "export",
        "too much export",
        "The source takes back {value:.3f} kW, above the export limit of {limit:g} kW.",
        " kW",
        1,
        (1.0, "kW"),
        at_element=True,
    )

    def constraint(self) -> Constraint:
        return Constraint(-self.bounds / self.scale, per_source_kw=-1 / self.scale)

    def values(self, state: Measured) -> ndarray:
        return np.full(len(self.bounds), -state.source_kva.real)

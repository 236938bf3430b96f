"""The most real power that the feeder may draw from its sources."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dss_opf.lazy import np
from dss_opf.problem.limits.base import Constraint, Measured, SourceLimit, Wording
from dss_opf.problem.options import Options, option

if TYPE_CHECKING:
    from numpy import ndarray


class ImportOptions(Options):
    max_import_kw: float | None = option(None, "KW", "The most that the source may deliver.")


class ImportLimit(SourceLimit):
    """P₀ ≤ max_import_kw."""

    kind, options, advice = "import", ImportOptions, ("max_import_kw", 1)
    wording = Wording(
        "import",
        "too much import",
        "The source delivers {value:.3f} kW, above the import limit of {limit:g} kW.",
        " kW",
        1,
        (1.0, "kW"),
        at_element=True,
    )

    def constraint(self) -> Constraint:
        return Constraint(-self.bounds / self.scale, per_source_kw=1 / self.scale)

    def values(self, state: Measured) -> ndarray:
        return np.full(len(self.bounds), state.source_kva.real)

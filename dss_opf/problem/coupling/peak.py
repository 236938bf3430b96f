"""The highest import: of the whole series as an objective, or of each month at a charge."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dss_opf.lazy import np
from dss_opf.problem.options import Options, option

if TYPE_CHECKING:
    from numpy import ndarray


class PeakOptions(Options):
    demand_charge: float | None = option(
        None, "MONEY", "For cost: the charge for each kW of each month's highest import.", ge=0
    )


def monthly_peaks_kw(source_kw: ndarray, month: ndarray) -> ndarray:
    """What each month is charged for: nothing if it only exports. NaN steps are left out."""
    peaks_kw = np.zeros(month.max() + 1)
    np.fmax.at(peaks_kw, month, source_kw)
    return peaks_kw

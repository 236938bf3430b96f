"""Which options `validate` takes: those of an instant, and for a schedule those of a series."""

from __future__ import annotations

from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study

# These steer only the choice of setpoints. A validation takes them, so that a series' options can
# be given as they are, and does nothing with them.
PLANNING_OPTIONS = ("control", "method", "gap", "horizon", "advance", "workers", "scheduler")
# Half is where our own solver stops shedding, not where a load does.
VALIDATION_DEFAULTS = {"min_load_share": 0.0}
SCHEDULE_OPTIONS = tuple(
    name for name in SeriesStudy.model_fields if name not in Study.model_fields
)

"""What must hold. To add a kind of limit, write a `Limit` in a file here, and list it."""

from dss_opf.problem.limits.base import Limit
from dss_opf.problem.limits.export import ExportLimit
from dss_opf.problem.limits.imports import ImportLimit
from dss_opf.problem.limits.rating import RatingLimit
from dss_opf.problem.limits.sums import GroupKvarLimit, GroupKwLimit, OwnConstraint
from dss_opf.problem.limits.unbalance import UnbalanceLimit
from dss_opf.problem.limits.voltage import HighVoltageLimit, LowVoltageLimit

# The voltage limits come first: the proof takes its boxes from their rows.
LIMITS: tuple[type[Limit], ...] = (
    LowVoltageLimit,
    HighVoltageLimit,
    RatingLimit,
    UnbalanceLimit,
    ExportLimit,
    ImportLimit,
    GroupKwLimit,
    GroupKvarLimit,
    OwnConstraint,
)
LIMIT_KINDS = {limit.kind: limit for limit in LIMITS}

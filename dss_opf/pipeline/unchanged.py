"""The feeder as it stands is always a candidate."""

from __future__ import annotations

# The same state, solved twice by OpenDSS, can differ by this share of the objective.
SAME_OBJECTIVE = 1e-6
NOTE = (
    "No setpoints were found that OpenDSS confirms at a lower objective than the feeder has as it "
    "stands, and as it stands it meets the limits. So the result is to change nothing."
)
RULED_OUT = (
    "The feeder as it stands meets the limits at a lower objective, but not what the study asks "
    "of its devices: {}"
)


def does_better(before: float, after: float, passed: bool, negligible: float) -> bool:
    """Whether the feeder as it stands, which meets the limits, beats a result."""
    return not passed or after - before > SAME_OBJECTIVE * max(abs(before), negligible)

"""What a validation can find wrong."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Violation:
    """One thing that is wrong: where, the value, and the limit that it broke.

    Attributes:
        kind: Such as vmin, vmax, rating, unbalance or kva_rating.
        element: Such as load.mill; empty if it concerns none.
        bus: Where it is; empty if it concerns no bus.
        value: What was found, in the kind's own unit, such as pu, A or kW.
        limit: What was allowed, in the same unit.
        message: All of that in a sentence.
    """

    kind: str
    element: str
    bus: str
    value: float | None
    limit: float | None
    message: str

    def __str__(self) -> str:
        return self.message


def fault(kind: str, element: str, message: str, *figures: float) -> Violation:
    """A violation by an element. `figures` are its value and its limit, if it has them."""
    value, limit = map(float, figures) if figures else (None, None)
    return Violation(kind, element, "", value, limit, f"{element} {message}")

"""What a validation can find wrong."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Violation:
    """One thing that is wrong: where, the value, and the limit that it broke."""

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

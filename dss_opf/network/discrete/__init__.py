"""Discrete controls. To add one, write a `DiscreteControl` in a file here, and list it."""

from dss_opf.network.discrete.base import DiscreteControl
from dss_opf.network.discrete.capacitors import Capacitor
from dss_opf.network.discrete.taps import Tap

# Stored series list positions in this order, so a new kind goes last.
DISCRETE: tuple[type[DiscreteControl], ...] = (Tap, Capacitor)


def kind_of(element: str) -> type[DiscreteControl]:
    """The kind of control that an element with a position is."""
    return next(kind for kind in DISCRETE if element.partition(".")[0] in kind.classes)

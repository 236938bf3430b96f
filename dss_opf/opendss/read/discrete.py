"""A circuit as the discrete controls read it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.discrete import DISCRETE
from dss_opf.network.discrete.base import DiscreteControl
from dss_opf.network.parts import Branches
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.branches import read_branches, rebuild_matrices, series_ends
from dss_opf.opendss.read.outages import PROTECTION, open_switches

Controls = Mapping[str, DiscreteControl]


class DiscreteReader:
    """The `CircuitView` of an OpenDSS context, and all kinds of control through it."""

    def __init__(self, dss: Any, branches: Branches | None = None) -> None:
        self._dss, self._branches = dss, branches

    @property
    def branches(self) -> Branches:
        if self._branches is None:
            self._branches = read_branches(self._dss)
        return self._branches

    def elements(self, *classes: str, enabled: bool = True) -> Elements:
        return Elements(self._dss, *classes, enabled=enabled)

    def element(self, name: str) -> Elements:
        self._dss.Circuit.SetActiveElement(name)
        return Elements.active(self._dss, name.partition(".")[0])

    def rebuilt_after(self, commands: Iterable[str]) -> None:
        self._dss.Commands(list(commands))
        rebuild_matrices(self._dss)

    def held_open(self) -> set[str]:
        switches = self.elements("swtcontrol")
        unlocked = switches.names[switches.ints("lock") == 0]
        held = open_switches(self._dss, *PROTECTION, "swtcontrol")
        return {element for control, element in held.items() if control not in unlocked}

    def winding_ends(self, autotransformer: Elements) -> ndarray:
        return series_ends(autotransformer)

    def read(self) -> dict[str, DiscreteControl]:
        """Every discrete control. The circuit is left switched."""
        return {name: each for kind in DISCRETE for name, each in kind.read(self).items()}

    def where_they_stand(self, own: Controls) -> dict[str, DiscreteControl]:
        """The same controls, as they are in this circuit."""
        found = (kind.where_they_stand(self, some) for kind, some in _by_kind(own))
        return {name: now for each in found for name, now in each.items()}

    def positions(self, own: Controls) -> list[int]:
        """Their positions, in their order."""
        found = {
            n: at for kind, some in _by_kind(own) for n, at in kind.positions(self, some).items()
        }
        return [found[name] for name in own]


def _by_kind(own: Controls) -> Iterator[tuple[type[DiscreteControl], Controls]]:
    for kind in DISCRETE:
        if some := {name: each for name, each in own.items() if isinstance(each, kind)}:
            yield kind, some


def bank_notes(dss: Any) -> list[str]:
    """A caveat on banks whose steps OpenDSS does not size as the script does."""
    banks = Elements(dss, "capacitor")
    names = banks.names[np.array([len(set(kvar)) > 1 for kvar in banks.lists("kvar")], bool)]
    words = "OpenDSS gives every step of these banks the kvar of the first"
    remedy = "Define a Capacitor for each size of step."
    return [Caveat(f"{words}: {listing(names)}. {remedy}")] if len(names) else []

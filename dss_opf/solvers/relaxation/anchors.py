"""Links with next to no resistance, such as a switch or a source's own impedance.

Nothing makes their ℓ costly, so it floats above rank one just as ρ does. Each gets the penalty
r |J - K V|², with K V the current of the last solution. That is tr ℓ at first, and it vanishes
as the solutions settle, so it leaves the optimum where it was.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.solvers.relaxation.layout import BlockPart, Layout
from dss_opf.solvers.relaxation.rows import Rows

# The penalty's r: this much, or this share of the link's impedance if that is more, so that ℓ costs
# about what it does on an ordinary line. A link whose own resistance is a tenth of it needs none.
RESISTANCE_PU = 1e-3
IMPEDANCE_SHARE = 0.3


class Anchors:
    """The links that need the penalty."""

    def __init__(self, layout: Layout) -> None:
        self.width = layout.width
        self.parts: list[tuple[BlockPart, float]] = []
        for link, part in zip(layout.links, layout.branches, strict=True):
            z = lossy = link.currents[-1].T @ link.drops[-1]
            if link.top == 0:
                lossy = z - link.currents[0].conj().T @ link.drops[0]
            wanted = max(RESISTANCE_PU, IMPEDANCE_SHARE * np.abs(z.diagonal()).min())
            if np.linalg.eigvalsh(lossy + lossy.conj().T)[0] / 2 < wanted / 10:
                self.parts.append((part, wanted))
        spans = [np.arange(part.block.start, part.block.stop) for part, _ in self.parts]
        self.columns = np.concatenate([np.zeros(0, int), *spans])

    def pull(self, x: ndarray | None) -> ndarray:
        """The penalty's weight on each of `columns`, centred on the solution `x`."""
        rows = Rows(1)
        for part, resistance in self.parts:
            away = part.current
            if x is not None:
                block = part.block.read(x)
                v = np.linalg.eigh(part.held @ block @ part.held.conj().T)[1][:, -1]
                along = v.conj() @ part.held
                weights = block @ along.conj()
                away = away - np.outer(part.current @ weights, along) / (along @ weights)
            rows.add(0, part.block, resistance * away, away)
        return rows.matrix(self.width).real.toarray()[0, self.columns]

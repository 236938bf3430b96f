"""What all the grids of one network share, whatever the positions of its discrete controls."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.assembly import Congruence, Entries, Pattern
from dss_opf.network.feeder import Network
from dss_opf.network.parts import spans
from dss_opf.network.realform import Sparse, factorise, hermitian_part


class Nodal:
    """The nodal matrices as values on one pattern, and how they follow the branches and the legs.

    The arguments are the fields of `Grid`, as the circuit stands.
    """

    def __init__(
        self,
        network: Network,
        adjusted: Iterable[str],
        coordinates: Sparse,
        conductor_volts: Sparse,
        blocks: Sparse,
        source_y: Sparse,
        legs: Sparse,
    ) -> None:
        branches, size = network.branches, coordinates.shape[1]
        self.gather, self.source_y_h = coordinates.T.tocsr(), source_y.conj().T.tocsr()

        # Every entry of each adjusted branch: in `y_siemens`, and between its coordinates.
        moving = np.unique([network.discrete[name].branch for name in adjusted]).astype(int)
        which, number = spans(branches.order[moving] ** 2)
        self._siemens = branches.y_start[moving][which] + number
        row, column = np.divmod(number, branches.order[moving][which])
        row, column = (part + branches.node_start[moving][which] for part in (row, column))
        own = Congruence.of(conductor_volts, row, column)
        standing = Entries.of(blocks)
        self.blocks = Pattern(blocks.shape[0], standing, own.places(blocks.shape[0]))
        self._moving = np.unique(self.blocks.place(own.row, own.column))
        self._from_siemens = own.onto(self.blocks, len(row)).tocsr()[self._moving] / 1000
        self.standing = self.blocks.values(standing)

        # An adjusted branch's nodes are kept, so its coordinates are real.
        ends = self.blocks.row[self._moving], self.blocks.column[self._moving]
        moved = Congruence.of(coordinates, *ends)
        across = _across(legs)
        y, source = Entries.of(self.gather @ (blocks @ coordinates)), Entries.of(source_y)
        lossy = Entries.of(self.gather.conj() @ (hermitian_part(blocks) @ coordinates))
        self.pattern = Pattern(size, y, source, lossy, moved.places(size), across.places(size))
        self.source_y = self.pattern.values(source)
        self._y, self._lossy = self.pattern.values(y) + self.source_y, self.pattern.values(lossy)
        self._from_blocks = moved.onto(self.pattern, len(self._moving))
        self._take(legs, across)

    def _take(self, legs: Sparse, across: Congruence) -> None:
        self.legs, self.legs_t = Entries.of(legs), legs.conj().T.tocsr()
        self.direct, self.conjugate = (
            across.onto(self.pattern, legs.shape[0], mirrored=each) for each in (False, True)
        )

    def with_legs(self, legs: Sparse) -> Nodal | None:
        """The same with other legs, if the pattern has room for them."""
        if not self.pattern.has((across := _across(legs)).row, across.column):
            return None
        other = copy(self)
        other._take(legs, across)
        return other

    def block_values(self, y_siemens: ndarray) -> ndarray:
        """Those of `Grid.blocks`, with the adjusted branches' admittances from `y_siemens`."""
        values = self.standing.copy()
        values[self._moving] = self._from_siemens @ y_siemens[self._siemens]
        return values

    def y_and_loss_form(self, block_values: ndarray) -> tuple[ndarray, ndarray]:
        """The values of both, from those of the blocks."""
        change = self._from_blocks @ (block_values[self._moving] - self.standing[self._moving])
        return self._y + change, self._lossy + self.pattern.hermitian(change)

    def real_form(self, values: ndarray, direct: ndarray, conjugate: ndarray) -> Sparse:
        """Of a nodal matrix, with each leg drawing direct u + conjugate ū besides."""
        return self.pattern.real_form(values + self.direct @ direct, self.conjugate @ conjugate)

    @cached_property
    def elimination_rank(self) -> ndarray:
        """Each kept node's place in an order of elimination that makes little fill."""
        links = self.pattern.matrix(np.ones(len(self.pattern.row)))
        return factorise(links + sparse.diags_array(links.sum(axis=0) + 1)).perm_c


def _across(legs: Sparse) -> Congruence:
    return Congruence.of(legs, *[np.arange(legs.shape[0])] * 2)

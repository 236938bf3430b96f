"""Sparse matrices whose places are found once, and whose numbers change at every iteration.

On a small feeder, SciPy's products of sparse matrices cost many times their arithmetic.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.parts import spans
from dss_opf.network.realform import Sparse, real_blocks


class Entries(NamedTuple):
    """A matrix as a list of its entries. Those at the same place add up."""

    row: ndarray
    column: ndarray
    value: ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Sparse) -> Entries:
        """Those of a sparse matrix."""
        rows = matrix.tocsr()
        row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        return cls(row, rows.indices, rows.data, rows.shape)

    def beside(self, dense: ndarray) -> Entries:
        """The matrix with further columns."""
        row, column = np.nonzero(dense)
        return Entries(
            np.append(self.row, row),
            np.append(self.column, column + self.shape[1]),
            np.append(self.value, dense[row, column]),
            (self.shape[0], self.shape[1] + dense.shape[1]),
        )

    def dense(self) -> ndarray:
        """As a real array, in column-major order."""
        rows, columns = self.shape
        flat = np.bincount(self.column * rows + self.row, self.value, rows * columns)
        return flat.astype(float, copy=False).reshape(columns, rows).T

    def sparse(self) -> Sparse:
        """As a SciPy array."""
        return sparse.csr_array((self.value, (self.row, self.column)), shape=self.shape)


def with_values(matrix: Sparse, values: ndarray) -> Sparse:
    """A matrix with the same places, and other numbers."""
    other = copy(matrix)
    other.data = values
    return other


class Pattern:
    """The places of a square matrix, in the order of its rows, with the mirror image of each."""

    def __init__(self, size: int, *parts: Entries) -> None:
        row, column = (np.concatenate(each) for each in zip(*(p[:2] for p in parts), strict=True))
        self.size = size
        self._keys = np.unique(self._key(np.append(row, column), np.append(column, row)))
        self.row, self.column = np.divmod(self._keys, size)

    def _key(self, row: ndarray, column: ndarray) -> ndarray:
        return row.astype(np.int64) * self.size + column

    def place(self, row: ndarray, column: ndarray) -> ndarray:
        """Where some entries are kept."""
        return np.searchsorted(self._keys, self._key(row, column))

    def has(self, row: ndarray, column: ndarray) -> bool:
        """Whether some entries all have a place."""
        return bool(np.isin(self._key(row, column), self._keys).all())

    def values(self, entries: Entries) -> ndarray:
        """The number at each place."""
        values = np.zeros(len(self.row), complex)
        np.add.at(values, self.place(entries.row, entries.column), entries.value)
        return values

    @cached_property
    def _mirror(self) -> ndarray:
        return self.place(self.column, self.row)

    def hermitian(self, values: ndarray) -> ndarray:
        """The values of (M + Mᴴ)/2."""
        return (values + values[self._mirror].conj()) / 2

    @cached_property
    def _complex(self) -> Sparse:
        starts = np.searchsorted(self.row, np.arange(self.size + 1))
        parts = np.zeros(len(self.row), complex), self.column.astype(np.int32)
        return sparse.csr_array((*parts, starts.astype(np.int32)), shape=(self.size, self.size))

    def matrix(self, values: ndarray) -> Sparse:
        """The complex matrix."""
        return with_values(self._complex, values)

    @cached_property
    def _real(self) -> Sparse:
        """The real form, holding where each of its numbers is in `real_blocks`."""
        order = np.arange(4 * len(self.row)).reshape(-1, 2, 2)
        parts = order, self._complex.indices, self._complex.indptr
        return sparse.bsr_array(parts, shape=(2 * self.size, 2 * self.size)).tocsc()

    def real_form(self, direct: ndarray, conjugate: ndarray | float) -> Sparse:
        """Of z ↦ direct z + conjugate z̄."""
        return with_values(self._real, real_blocks(direct, conjugate).ravel()[self._real.data])


@dataclass(frozen=True, eq=False)
class Congruence:
    """Aᴴ M A, for a matrix A and the places of M, as a sum of products."""

    entry: ndarray  # of M
    row: ndarray
    column: ndarray
    left: ndarray
    right: ndarray

    @classmethod
    def of(cls, outer: Sparse, row: ndarray, column: ndarray) -> Congruence:
        """With `outer` as A, in CSR form, and M's entries at `row` and `column`."""
        counts = np.diff(outer.indptr)
        entry, number = spans(counts[row] * counts[column])
        first, second = np.divmod(number, counts[column[entry]])
        first, second = first + outer.indptr[row[entry]], second + outer.indptr[column[entry]]
        ends = outer.indices[first], outer.indices[second]
        return cls(entry, *ends, outer.data[first].conj(), outer.data[second])

    def places(self, size: int) -> Entries:
        """Those of the product."""
        return Entries(self.row, self.column, self.left, (size, size))

    def onto(self, pattern: Pattern, count: int, *, mirrored: bool = False) -> Sparse:
        """The product's values from M's `count` entries; of Aᴴ M Ā if it is `mirrored`."""
        weights = self.left * (self.right.conj() if mirrored else self.right)
        ends = pattern.place(self.row, self.column), self.entry
        return sparse.csc_array((weights + 0j, ends), shape=(len(pattern.row), count))

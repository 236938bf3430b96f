"""Quantities that are linear in the positive semidefinite blocks, gathered as sparse matrices.

A block stands for z zᴴ, z being a few complex coordinates. The solver holds it as an unstructured
real symmetric matrix of twice the order, M = (X₁₁ + X₂₂) + j (X₂₁ - X₁₂), which it solves more
accurately than the structured one. The variables are the upper triangles, end to end.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import Sparse


@cache
def triangle(order: int) -> tuple[ndarray, ndarray]:
    """The rows and columns of an upper triangle."""
    rows, columns = np.triu_indices(order)
    return rows, columns


@cache
def square(order: int) -> ndarray:
    """For each entry of a symmetric matrix, its place in the upper triangle."""
    rows, columns = triangle(order)
    place = np.zeros((order, order), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place


@cache
def _entries(order: int) -> ndarray:
    """A Hermitian block's entries, row by row, from its variables."""
    x = np.eye(order * (2 * order + 1))[square(2 * order)]
    near, far = slice(order), slice(order, None)
    return (x[near, near] + x[far, far] + 1j * (x[far, near] - x[near, far])).reshape(order**2, -1)


@dataclass(frozen=True)
class PSDBlock:
    """Where one block's variables are."""

    start: int
    order: int

    @property
    def stop(self) -> int:
        """Where the next block's begin."""
        return self.start + self.order * (2 * self.order + 1)

    def read(self, x: ndarray) -> ndarray:
        """The Hermitian matrix."""
        return (_entries(self.order) @ x[self.start : self.stop]).reshape(self.order, -1)

    def weights(self, left: ndarray, right: ndarray) -> ndarray:
        """(rows, columns, variables): left M rightᴴ from the block's own variables."""
        entries = np.kron(left, right.conj()) @ _entries(self.order)
        return entries.reshape(len(left), len(right), -1)

    def write(self, x: ndarray, matrix: ndarray) -> None:
        """The inverse of `read`."""
        real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
        x[self.start : self.stop] = real[triangle(2 * self.order)]


class Rows:
    """Sums of products (a z) conj(b z), each over the coordinates z of one block."""

    def __init__(self, count: int = 0) -> None:
        self.count = count
        self._terms: dict[int, list[tuple[ndarray, ndarray, ndarray, int]]] = {}

    def new(self, count: int) -> ndarray:
        """The numbers of some more rows."""
        self.count += count
        return np.arange(self.count - count, self.count)

    def add(self, rows: ndarray | int, block: PSDBlock, a: ndarray, b: ndarray) -> None:
        """Add each row of `a` times that of `b` to the matching one of `rows`, or all to one."""
        a, b = a.reshape(-1, block.order), b.reshape(-1, block.order)
        rows = rows if isinstance(rows, ndarray) else np.full(len(a), rows)
        self._terms.setdefault(block.order, []).append((rows, a, b, block.start))

    def matrix(self, width: int) -> Sparse:
        """The rows' complex values from the variables."""
        total = sparse.csr_array((self.count, width), dtype=complex)
        for order, terms in self._terms.items():
            rows, a, b = (np.concatenate([term[part] for term in terms]) for part in range(3))
            starts = np.repeat([term[3] for term in terms], [len(term[0]) for term in terms])
            products = (a[:, :, None] * b.conj()[:, None, :]).reshape(len(a), order**2)
            values = (sparse.csr_array(products) @ sparse.csr_array(_entries(order))).tocoo()
            places = rows[values.row], starts[values.row] + values.col
            total = total + sparse.csr_array((values.data, places), shape=total.shape)
        return total


def interleaved(matrix: Sparse) -> Sparse:
    """Complex rows as real ones: each row's real part, then its imaginary part."""
    order = np.arange(2 * matrix.shape[0]).reshape(2, -1).T.ravel()
    return sparse.vstack([matrix.real, matrix.imag], format="csr")[order]

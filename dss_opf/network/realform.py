"""Complex linear maps as real matrices, acting on vectors laid out as `z.view(float)`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

from dss_opf.errors import NoPowerFlow

Sparse = Any  # a SciPy sparse array
Factors = Any  # SuperLU's


def real_blocks(direct: ndarray, conjugate: ndarray | float) -> ndarray:
    """(entries, 2, 2): z ↦ direct z + conjugate z̄ for each entry."""
    total, difference = direct + conjugate, direct - conjugate
    blocks = np.empty((len(total), 2, 2))
    blocks[:, 0, 0], blocks[:, 0, 1] = total.real, -difference.imag
    blocks[:, 1, 0], blocks[:, 1, 1] = total.imag, difference.real
    return blocks


def real_matrix(matrix: Sparse) -> Sparse:
    """The real form of z ↦ matrix z."""
    rows = matrix.tocsr()
    shape = 2 * rows.shape[0], 2 * rows.shape[1]
    real = sparse.bsr_array((real_blocks(rows.data, 0.0), rows.indices, rows.indptr), shape=shape)
    return real.tocsr()


def real_diagonal(direct: ndarray, conjugate: ndarray | float) -> Sparse:
    """The real form of z ↦ direct z + conjugate z̄, entry by entry."""
    size = 2 * len(direct)
    columns = (np.arange(2 * size) // 4) * 2 + np.arange(2 * size) % 2
    entries = real_blocks(direct, conjugate).ravel(), columns, np.arange(0, 2 * size + 1, 2)
    return sparse.csr_array(entries, shape=(size, size))


def hermitian_part(matrix: Sparse) -> Sparse:
    """(M + Mᴴ)/2, the matrix of the form Re(zᴴ M z)."""
    return ((matrix + matrix.conj().T) / 2).tocsr()


def factorise(matrix: Sparse) -> Factors:
    """Sparse LU, tuned for a matrix with a network's near-tree pattern."""
    try:
        return splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=1,
        )
    except RuntimeError as error:  # SuperLU's word for a singular matrix
        raise NoPowerFlow(str(error)) from error

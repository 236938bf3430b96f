"""Is the network's part of the Lagrangian convex? One sparse factorisation tells.

With j eliminated and λ for the current balance, that part is the Hermitian KKT matrix

    K = [[form - Aᵀ(τ + |m|²/4ε) A,  Nᴴ], [N,  -Aᵀ A/ε]],    N = Y + Aᵀ (i/u - m/2ε) A,

and it is positive definite over all states of the network exactly when half of K's
eigenvalues are negative. Sylvester's law counts them from the pivots, one 2×2 block a node.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

from dss_opf.network.parts import spans
from dss_opf.network.realform import Factors, Sparse
from dss_opf.solvers.bound.lagrangian import Lagrangian

# The factorisation does not pivot, so it is trusted only if it solves to this backward error, which
# lets its entries grow until they have cost seven of the sixteen digits,
BACKWARD_ERROR = 1e-9
# and only if each block's determinant, which is real, has an imaginary part below this share. That
# part is pure rounding, so the real part's sign is then a hundred times clear of it.
PIVOT_NOISE = 1e-2
# Bounds the memory of the dense right-hand sides. The result does not depend on it.
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class ConvexForm:
    """A factorised K whose form is positive definite. B is the form's inverse, over dV."""

    factors: Factors
    place: ndarray  # of each node's dV among the unknowns; its equation is the next row

    def solve(self, right: ndarray) -> ndarray:
        """B times a vector."""
        whole = np.zeros((2 * len(self.place), *right.shape[1:]), complex, order="F")
        whole[self.place + 1] = right
        return self.factors.solve(whole)[self.place]

    def charge(self, gradient: ndarray) -> float:
        """How far below 0 the form plus Re(gᴴ dV) can go: ¼ gᴴ B g, doubled for safety."""
        return float(abs(np.vdot(gradient, self.solve(gradient)))) / 2

    def spread(self, rows: Sparse) -> ndarray:
        """For each real row, the largest |row dV|² at which the form is 1: diag(R B Rᵀ)."""
        parts: list[ndarray] = [np.zeros(0)]
        for start in range(0, rows.shape[0], _COLUMNS_AT_ONCE):
            some = rows[start : start + _COLUMNS_AT_ONCE].tocoo()
            whole = np.zeros((2 * len(self.place), some.shape[0]), complex, order="F")
            whole[self.place[some.col] + 1, some.row] = some.data
            products = self.factors.solve(whole)[self.place[some.col], some.row].real * some.data
            parts.append(np.bincount(some.row, products, some.shape[0]))
        return np.concatenate(parts)


class KKTMatrix:
    """K for any ε and τ, with its rows swapped so that the admittances are the pivots."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        grid, flow = lagrangian.model.grid, lagrangian.point.flow
        self.place, count = 2 * grid.elimination_rank, len(grid.kept)
        legs, y, form = grid.legs.tocsr(), grid.y.tocoo(), lagrangian.form.tocoo()
        # Aᴴ diag(w) A has an entry for each two conductors of each leg.
        counts = np.diff(legs.indptr)
        self._leg, number = spans(counts**2)
        a, b = np.divmod(number, counts[self._leg]) + legs.indptr[self._leg]
        self._signs, self._half_price = legs.data[a].conj() * legs.data[b], lagrangian.price / 2
        row, column = np.append(y.row, legs.indices[a]), np.append(y.col, legs.indices[b])
        y = np.append(y.data, self._signs * (flow.current / flow.u_pu)[self._leg])
        i, j = self.place[row], self.place[column]
        a, b = i[len(i) - len(a) :], j[len(j) - len(b) :]
        rows = i, j + 1, self.place[form.row] + 1, a, a, a + 1, a + 1
        columns = j, i + 1, self.place[form.col], b, b + 1, b, b + 1
        keys = np.concatenate(columns).astype(np.int64) * 2 * count + np.concatenate(rows)
        keys, entry = np.unique(keys, return_inverse=True)
        # Its places are found once: SciPy's products would cost several times the factorisation.
        starts = np.searchsorted(keys, 2 * count * np.arange(2 * count + 1))
        self._matrix = sparse.csc_array(
            (
                np.zeros(len(keys), complex),
                *(p.astype(np.intc) for p in (keys % (2 * count), starts)),
            ),
            shape=(2 * count, 2 * count),
        )
        fixed = np.concatenate([y, y.conj(), form.data])
        np.add.at(self._matrix.data, entry[: len(fixed)], fixed)
        self._moving = entry[len(fixed) :]

    def _at(self, epsilon: ndarray, tau: ndarray | float) -> Sparse:
        half = self._half_price
        weights = np.array([half, 1 + 0 * half, np.abs(half) ** 2 + tau * epsilon, half.conj()])
        matrix, moving = copy(self._matrix), self._signs * (weights / epsilon)[:, self._leg]
        matrix.data = matrix.data.copy()
        np.subtract.at(matrix.data, self._moving, moving.ravel())
        return matrix

    def test(self, epsilon: ndarray, tau: ndarray | None = None) -> ConvexForm | None:
        """The factorisation, if it shows that the form is positive definite."""
        matrix = self._at(epsilon, 0.0 if tau is None else tau)
        try:
            factors = splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=0.0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return None
        in_order = np.arange(matrix.shape[0])
        if not (
            np.array_equal(factors.perm_r, in_order) and np.array_equal(factors.perm_c, in_order)
        ):
            return None
        upper = factors.U
        pivots = upper.diagonal()
        determinant = -pivots[::2] * pivots[1::2]
        # A block with a negative determinant has one eigenvalue of each sign.
        definite_signs = np.sign(upper.diagonal(1)[::2].real)[determinant.real > 0]
        clear = np.abs(determinant.imag) < PIVOT_NOISE * np.abs(determinant.real)
        if definite_signs.sum() != 0 or not clear.all():
            return None
        right = matrix @ np.exp(1j * in_order)
        solved = factors.solve(right)
        residual, matrix.data = np.abs(matrix @ solved - right).max(), np.abs(matrix.data)
        error = residual / (matrix @ np.abs(solved)).max()
        return ConvexForm(factors, self.place) if error < BACKWARD_ERROR else None

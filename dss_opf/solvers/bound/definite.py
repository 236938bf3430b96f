"""Is the network's part of the Lagrangian convex? One sparse factorisation tells.

With j eliminated and λ for the current balance, that part is the Hermitian KKT matrix

    K = [[form - Aᵀ(τ + |m|²/4ε) A,  Nᴴ], [N,  -Aᵀ A/ε]],    N = Y + Aᵀ (i/u - m/2ε) A,

and it is positive definite over all states of the network exactly when half of K's
eigenvalues are negative. Sylvester's law counts them from the pivots, one 2×2 block a node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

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
        shape, nodes = (2 * count, count), np.arange(count)
        first, second = (
            sparse.csr_array((np.ones(count), (self.place + k, nodes)), shape=shape) for k in (0, 1)
        )
        y = grid.y + grid.legs_t @ (sparse.diags_array(flow.current / flow.u_pu) @ grid.legs)
        self._fixed = (
            first @ y @ first.T
            + second @ lagrangian.form @ first.T
            + second @ y.conj().T @ second.T
        ).tocsc()
        self._legs_t, self._across = (second @ grid.legs_t).tocsc(), (grid.legs @ first.T).tocsc()
        half_price = sparse.diags_array(lagrangian.price / 2)
        self._right = (half_price @ grid.legs @ first.T + grid.legs @ second.T).tocsc()
        self._left = (second @ grid.legs_t @ half_price.conj() + first @ grid.legs_t).tocsc()

    def test(self, epsilon: ndarray, tau: ndarray | None = None) -> ConvexForm | None:
        """The factorisation, if it shows that the form is positive definite."""
        matrix = self._fixed - self._left @ (sparse.diags_array(1 / epsilon).tocsc() @ self._right)
        if tau is not None:
            matrix = matrix - self._legs_t @ (sparse.diags_array(tau).tocsc() @ self._across)
        try:
            factors = splu(
                matrix.tocsc(),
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
        error = np.abs(matrix @ solved - right).max() / (abs(matrix) @ np.abs(solved)).max()
        return ConvexForm(factors, self.place) if error < BACKWARD_ERROR else None

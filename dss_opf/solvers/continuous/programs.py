"""One step's quadratic model, held dense for few setpoints and sparse for many."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.linalg import eigh, lapack
from scipy.sparse.linalg import splu

from dss_opf.errors import NoPowerFlow
from dss_opf.network.realform import real_diagonal
from dss_opf.solvers.continuous.expansion import Expansion, Hessian


class DenseProgram:
    """The voltages eliminated through their sensitivities."""

    # Rows further than this from their limit wait until a step would break them.
    margin = 0.003

    def __init__(self, expansion: Expansion, curvature: Hessian) -> None:
        self.expansion = expansion
        columns = expansion.columns.tocsc()
        moving = np.flatnonzero(np.abs(columns).sum(axis=0))
        solved = -expansion.factors.solve(columns[:, moving].toarray(order="F"))
        self.sensitivity = np.zeros(columns.shape)
        self.sensitivity[:, moving] = solved
        dv = self.sensitivity
        self.gradient = expansion.gradient_x + expansion.gradient_v @ dv
        half = dv.T @ (curvature.vv @ dv) / 2 + curvature.vx.T @ dv + curvature.xx.toarray() / 2
        self.hessian = _convex(half + half.T)
        self.chosen = np.zeros((0, len(self.gradient)))

    def with_rows(self, rows: ndarray) -> Self:
        """The program with some of the limits' rows."""
        program, direct = copy(self), self.expansion.rows_x
        program.chosen = self.expansion.rows_v[rows] @ self.sensitivity
        if direct.nnz:
            program.chosen += direct[rows].toarray()
        return program

    def all_rows(self, x: ndarray) -> ndarray:
        """How every row of the limits moves."""
        return self.expansion.rows_v @ (self.sensitivity @ x) + self.expansion.rows_x @ x

    def rows(self, x: ndarray) -> ndarray:
        """How the chosen rows move."""
        return self.chosen @ x

    def pull(self, x: ndarray | None, duals: ndarray) -> ndarray:
        """H x + Rᵀ duals."""
        return duals @ self.chosen if x is None else duals @ self.chosen + self.hessian @ x

    def factor(
        self, theta: ndarray, index: tuple[ndarray, ndarray], values: ndarray
    ) -> Callable[[ndarray], ndarray]:
        """A solver for H + Rᵀ diag(theta) R, with `values` added at `index`."""
        size, scaled = len(self.gradient), np.sqrt(theta)[:, None] * self.chosen
        added = np.bincount(index[0] * size + index[1], values, size * size)
        matrix = self.hessian + added.reshape(size, size)
        matrix += scaled.T @ scaled
        for nudge in (1e-15, 1e-13, 1e-11, 1e-9):
            matrix.ravel()[:: size + 1] *= 1 + nudge
            factors, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
            if not failed:
                break
        return lambda right: lapack.dpotrs(factors, right, lower=1)[0]


def _convex(hessian: ndarray) -> ndarray:
    """The Hessian, with any negative curvature removed."""
    if not np.isfinite(hessian).all():
        raise NoPowerFlow("the sensitivities are not finite")
    slack = 1e-10 * np.abs(hessian).max(initial=0) + 1e-300
    if not lapack.dpotrf(hessian + slack * np.eye(len(hessian)))[1]:
        return hessian
    values, vectors = eigh(hessian, driver="evd")
    return (vectors * np.maximum(values, 0)) @ vectors.T


class SparseProgram:
    """The voltages kept, so that work and memory grow only as the feeder does."""

    margin = 0.04

    def __init__(self, expansion: Expansion, curvature: Hessian) -> None:
        jacobian, columns = expansion.jacobian, expansion.columns
        self.expansion, self.columns_t = expansion, columns.T.tocsr()
        self.gradient = self._back(np.append(expansion.gradient_v, expansion.gradient_x))
        blocks = [[curvature.vv, curvature.vx], [curvature.vx.T, curvature.xx]]
        self.hessian = sparse.block_array(blocks, format="csr")
        self.every_row = sparse.hstack([expansion.rows_v, expansion.rows_x], format="csr")
        self.chosen, self.chosen_t = self.every_row[:0], self.every_row[:0].T
        # Unknowns dV, λ and x. The Jacobian stands on the diagonal, each node's equation turned
        # so that its own admittance is real. Pivots chosen by size are less accurate than those.
        turn = real_diagonal(np.exp(-1j * np.angle(expansion.model.grid.y.diagonal())), 0.0)
        jacobian, columns = turn @ jacobian, turn @ columns
        system = sparse.block_array(
            [
                [jacobian, None, columns],
                [curvature.vv, jacobian.T, curvature.vx],
                [curvature.vx.T, columns.T, curvature.xx],
            ],
            format="coo",
        )
        # A node's four unknowns, and the setpoints there, are eliminated together.
        rank = np.repeat(expansion.model.grid.elimination_rank, 2)
        touched = np.abs(columns).tocsc()
        last = np.full(columns.shape[1], -1)
        np.maximum.at(
            last, np.repeat(np.arange(len(last)), np.diff(touched.indptr)), rank[touched.indices]
        )
        # A setpoint that all the others follow goes last, or it would tie them all together.
        lines = expansion.model.problem.units.lines[0]
        last[np.bincount(lines.ravel(), minlength=len(last)) > 4] = len(rank)
        self.place = np.argsort(np.argsort(np.concatenate([rank, rank, last]), kind="stable"))
        ends = self.place[system.row], self.place[system.col]
        self.system = sparse.csc_array((system.data, ends), shape=system.shape)

    def _forward(self, x: ndarray) -> ndarray:
        """dV, then x."""
        return np.append(-self.expansion.factors.solve(self.expansion.columns @ x), x)

    def _back(self, gradient: ndarray) -> ndarray:
        """A gradient by dV and x, as one by x alone."""
        by_voltage, direct = np.split(gradient, [self.columns_t.shape[1]])
        return direct - self.columns_t @ self.expansion.factors.solve(by_voltage, trans="T")

    def with_rows(self, rows: ndarray) -> Self:
        """The program with some of the limits' rows."""
        program = copy(self)
        program.chosen = self.every_row[rows]
        program.chosen_t = program.chosen.T.tocsr()
        return program

    def all_rows(self, x: ndarray) -> ndarray:
        """How every row of the limits moves."""
        return self.every_row @ self._forward(x)

    def rows(self, x: ndarray) -> ndarray:
        """How the chosen rows move."""
        return self.chosen @ self._forward(x)

    def pull(self, x: ndarray | None, duals: ndarray) -> ndarray:
        """H x + Rᵀ duals."""
        gradient = self.chosen_t @ duals
        return self._back(gradient if x is None else gradient + self.hessian @ self._forward(x))

    def factor(
        self, theta: ndarray, index: tuple[ndarray, ndarray], values: ndarray
    ) -> Callable[[ndarray], ndarray]:
        """A solver for H + Rᵀ diag(theta) R, with `values` added at `index`."""
        count = self.columns_t.shape[1]
        limits = (self.chosen_t @ (sparse.diags_array(theta) @ self.chosen)).tocoo()
        rows, columns = (
            np.append(limits.row, index[0] + count),
            np.append(limits.col, index[1] + count),
        )
        ends = self.place[rows + count], self.place[columns + count * (columns >= count)]
        matrix = self.system + sparse.csc_array(
            (np.append(limits.data, values), ends), self.system.shape
        )
        try:
            factors = splu(
                matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1
            )
        except RuntimeError:  # The KKT system is singular, so the method ends at its best point.
            return lambda right: np.nan * right
        setpoints = self.place[2 * count :]

        def solve(right: ndarray) -> ndarray:
            whole = np.zeros(len(self.place))
            whole[setpoints] = right
            return factors.solve(whole)[setpoints]

        return solve


AnyProgram = DenseProgram | SparseProgram

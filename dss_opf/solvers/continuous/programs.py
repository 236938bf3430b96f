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
from dss_opf.network.realform import Sparse, real_diagonal
from dss_opf.solvers.continuous.expansion import Expansion, Hessian

# A row in more setpoints than this would fill the sparse factors, so it is kept out of them.
WIDE_ROW = 8


class DenseProgram:
    """The voltages eliminated through their sensitivities."""

    # Rows further than this from their limit wait until a step would break them.
    margin = 0.003

    def __init__(self, expansion: Expansion, curvature: Hessian) -> None:
        rows, columns = expansion.model.rows, expansion.column_entries.dense()
        moving = np.flatnonzero(columns.any(axis=0))
        self.sensitivity = dv = np.zeros(columns.shape)
        dv[:, moving] = -expansion.factors.solve(np.asfortranarray(columns[:, moving]))
        self.gradient = expansion.gradient_x + expansion.gradient_v @ dv
        dz, d_source = rows.measure_real @ dv, expansion.source_gradients @ dv
        parts = 2 * expansion.measures.view(float)[:, None] * dz
        self.every = rows.weights @ (parts[::2] + parts[1::2])
        if rows.per_source.any():
            self.every += rows.per_source @ d_source
        direct = expansion.row_entries
        np.add.at(self.every, direct[:2], direct.value)

        half = dv.T @ (curvature.nodal @ dv / 2 + curvature.vx.dense()) + np.diag(curvature.xx / 2)
        for each, weights in (dz, curvature.measure_weights), (d_source, curvature.source_weights):
            some = each[weights != 0]
            half += some.T @ (weights[weights != 0, None] / 2 * some)
        if squares := curvature.squares:
            moved = squares.by_source @ d_source + squares.by_setpoints
            half += moved.T @ moved
        self.hessian = _convex(half + half.T)
        self.chosen = self.every[:0]

    def with_rows(self, rows: ndarray) -> Self:
        """The program with some of the limits' rows."""
        program = copy(self)
        program.chosen = self.every[rows]
        return program

    def all_rows(self, x: ndarray) -> ndarray:
        """How every row of the limits moves."""
        return self.every @ x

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
        vv, vx, xx = curvature.nodal, curvature.vx.sparse(), sparse.diags_array(curvature.xx)
        for each, weights in (
            (expansion.model.rows.measure_real, curvature.measure_weights),
            (expansion.source_gradients, curvature.source_weights),
        ):
            if weights.any():
                some = sparse.csr_array(each[np.flatnonzero(weights)])
                vv = vv + some.T @ (sparse.diags_array(weights[weights != 0]) @ some)
        self.hessian = sparse.block_array([[vv, vx], [vx.T, xx]], format="csr")
        self.every_row = sparse.hstack([expansion.rows_v, expansion.rows_x], format="csr")
        self.chosen, self.chosen_t = self.every_row[:0], self.every_row[:0].T
        # Twice the square of each of these rows is part of the Hessian too.
        self.squared = self.chosen
        if squares := curvature.squares:
            by_v = sparse.csr_array(squares.by_source @ expansion.source_gradients)
            self.squared = sparse.hstack([by_v, squares.by_setpoints], format="csr")
        self._wide: tuple[ndarray, ndarray] | None = None
        # Unknowns dV, λ and x. The Jacobian stands on the diagonal, each node's equation turned
        # so that its own admittance is real. Pivots chosen by size are less accurate than those.
        turn = real_diagonal(np.exp(-1j * np.angle(expansion.model.grid.y.diagonal())), 0.0)
        jacobian, columns = turn @ jacobian, turn @ columns
        system = sparse.block_array(
            [
                [jacobian, None, columns],
                [vv, jacobian.T, vx],
                [vx.T, columns.T, xx],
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
        program._wide = None
        return program

    def _wide_rows(self, rows: Sparse) -> tuple[ndarray, ndarray]:
        """Which of the rows that are squared have many setpoints, and those by x alone."""
        if self._wide is None:
            wide = np.diff(rows[:, self.columns_t.shape[1] :].indptr) > WIDE_ROW
            by_x = [self._back(rows[[at]].toarray()[0]) for at in np.flatnonzero(wide)]
            self._wide = wide, np.array(by_x)
        return self._wide

    def all_rows(self, x: ndarray) -> ndarray:
        """How every row of the limits moves."""
        return self.every_row @ self._forward(x)

    def rows(self, x: ndarray) -> ndarray:
        """How the chosen rows move."""
        return self.chosen @ self._forward(x)

    def pull(self, x: ndarray | None, duals: ndarray) -> ndarray:
        """H x + Rᵀ duals."""
        gradient = self.chosen_t @ duals
        if x is not None:
            gradient = gradient + self.hessian @ (moved := self._forward(x))
            if self.squared.shape[0]:
                gradient += 2 * (self.squared @ moved) @ self.squared
        return self._back(gradient)

    def factor(
        self, theta: ndarray, index: tuple[ndarray, ndarray], values: ndarray
    ) -> Callable[[ndarray], ndarray]:
        """A solver for H + Rᵀ diag(theta) R, with `values` added at `index`."""
        rows = self.chosen
        if more := self.squared.shape[0]:
            rows = sparse.vstack([rows, self.squared], format="csr")
            theta = np.append(theta, np.full(more, 2.0))
        wide, by_x = self._wide_rows(rows)
        if not wide.any():
            return self._factor(rows, theta, index, values)
        # Woodbury's identity adds the wide rows.
        narrow = self._factor(rows[np.flatnonzero(~wide)], theta[~wide], index, values)
        solved = np.array([narrow(row) for row in by_x])
        small = np.nan_to_num(np.diag(1 / theta[wide]) + by_x @ solved.T)
        size = np.sqrt(np.abs(np.outer(small.diagonal(), small.diagonal()))) + 1e-300
        small = np.linalg.pinv(small / size) / size
        return lambda right: (first := narrow(right)) - small @ (by_x @ first) @ solved

    def _factor(
        self, squared: Sparse, theta: ndarray, index: tuple[ndarray, ndarray], values: ndarray
    ) -> Callable[[ndarray], ndarray]:
        count = self.columns_t.shape[1]
        limits = (squared.T @ (sparse.diags_array(theta) @ squared)).tocoo()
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

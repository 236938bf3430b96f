"""Derivatives by tap and capacitor positions, as if those were continuous."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.realform import Sparse
from dss_opf.problem.limits.base import Currents
from dss_opf.solvers.continuous.expansion import Expansion, Hessian


@dataclass(frozen=True, eq=False)
class IntegerExpansion(Expansion):
    """A step's last entries are the integers' moves, each over its `reach`."""

    @cached_property
    def reach(self) -> ndarray:
        """The number of positions that a step of 1 stands for."""
        return np.array(
            [max(variable.high - variable.low, 1) for variable in self.model.problem.integers],
            float,
        )

    @cached_property
    def _plain(self) -> Expansion:
        return Expansion(self.model, self.point)

    @cached_property
    def _conductors(self) -> tuple[ndarray, Sparse, Sparse, Sparse]:
        """The controls' entries of `Branches.node`, their variables, and two derivatives."""
        network, integers, slopes, bends = self.model.problem.network, [], [], []
        entries: list[int] = []
        for number, variable in enumerate(self.model.problem.integers):
            for name in variable.elements:
                element = network.discrete[name]
                slope, bend = element.derivatives_siemens(self.model.positions[name])
                entries += range(*network.branches.node_start[element.branch : element.branch + 2])
                integers += [number] * len(slope)
                slopes.append(slope * self.reach[number])
                bends.append(bend * self.reach[number] ** 2)
        of_variable = sparse.csr_array(
            (np.ones(len(integers)), (np.arange(len(integers)), integers))
        )
        slope, bend = (
            sparse.block_diag([sparse.csr_array(part) for part in parts], format="csr")
            for parts in (slopes, bends)
        )
        return np.array(entries), of_variable, slope, bend

    @cached_property
    def _volts_of(self) -> Sparse:
        return self.model.grid.coordinates[self._conductors[0]].real

    @cached_property
    def _volts(self) -> ndarray:
        return self._volts_of @ self.point.flow.v_pu

    def _into_nodes(self, amps: ndarray) -> Sparse:
        """Conductor currents as one real column over V for each variable."""
        columns = self._volts_of.T @ (sparse.diags_array(amps / 1000) @ self._conductors[1])
        parts = sparse.kron(columns.real, [[1.0], [0.0]]) + sparse.kron(
            columns.imag, [[0.0], [1.0]]
        )
        return sparse.csr_array(parts)

    @cached_property
    def columns(self) -> Sparse:
        """Of the current balance, by x."""
        integers = self._into_nodes(self._conductors[2] @ self._volts)
        return sparse.hstack([self._plain.columns, integers], format="csr")

    @cached_property
    def gradient_x(self) -> ndarray:
        """Of the objective, by x at fixed V."""
        _, of_variable, slope, _ = self._conductors
        losses_kw = (self._volts.conj() * (slope @ self._volts)).real @ of_variable / 1000
        return np.append(self._plain.gradient_x, self.model.problem.objective.losses * losses_kw)

    @cached_property
    def rows_x(self) -> Sparse:
        """Of the limits' rows, by x at fixed V: a tap changes its own transformer's current."""
        entries, of_variable, slope, _ = self._conductors
        rows, start = self.model.rows, 0
        z, moved = rows.measure @ self.point.flow.v_pu, slope @ self._volts
        squares = sparse.csr_array((len(z), len(entries)))
        for phasors in self.model.problem.limits.rows.phasors:
            if isinstance(phasors, Currents):
                _, own, entry = np.intersect1d(phasors.conductor, entries, return_indices=True)
                change = 2 * (z[start + own].conj() * moved[entry]).real / phasors.amps[own]
                squares += sparse.csr_array((change, (start + own, entry)), squares.shape)
            start += len(phasors)
        return sparse.hstack(
            [self._plain.rows_x, rows.weights @ squares @ of_variable], format="csr"
        )

    def curvature(self, multipliers: ndarray) -> Hessian:
        """The Hessian, exact but for that of a tap's own current."""
        adjoint, losses = self.adjoint(multipliers), self.model.problem.objective.losses
        return self._extended(super().curvature(multipliers), losses, self._volts_of @ adjoint)

    def safe_curvature(self) -> Hessian:
        """The Hessian of the losses alone."""
        return self._extended(super().safe_curvature(), self.loss_price, 0 * self._volts)

    def _extended(self, plain: Hessian, losses: float, adjoint: ndarray) -> Hessian:
        _, of_variable, slope, bend = self._conductors
        cross = self._into_nodes(2 * losses * (slope.real @ self._volts) + slope.conj() @ adjoint)
        own = (
            ((losses * self._volts + adjoint).conj() * (bend @ self._volts)).real
            @ of_variable
            / 1000
        )
        return Hessian(
            plain.vv,
            sparse.hstack([plain.vx, cross], format="csr"),
            sparse.diags_array(np.append(plain.xx.diagonal(), own)),
        )

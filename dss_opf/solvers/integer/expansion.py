"""Derivatives by tap and capacitor positions, as if those were continuous."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.assembly import Entries
from dss_opf.network.parts import spans
from dss_opf.problem.limits.base import Currents
from dss_opf.solvers.continuous.expansion import Expansion, Hessian


class _Conductors(NamedTuple):
    """Those of the discrete controls, with two derivatives of their admittances by x."""

    entry: ndarray  # in `Branches.node`
    variable: ndarray
    slope_siemens: ndarray
    bend_siemens: ndarray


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
    def _conductors(self) -> _Conductors:
        problem = self.model.problem
        elements = [problem.network.discrete[name] for name in problem.discrete_elements]
        sizes = [len(variable.elements) for variable in problem.integers]
        variables, branch = np.repeat(range(len(sizes)), sizes), [e.branch for e in elements]
        branches = problem.network.branches
        which, number = spans(branches.order[branch])
        slope, bend = np.zeros((2, len(which), len(which)), complex)
        start = 0
        for element in elements:
            first, second = element.derivatives_siemens(self.model.positions[element.name])
            own = slice(start, start := start + len(first))
            slope[own, own], bend[own, own] = first, second
        entry, reach = branches.node_start[branch][which] + number, self.reach[variables[which]]
        return _Conductors(entry, variables[which], slope * reach, bend * reach**2)

    def _volts_of(self, v_pu: ndarray) -> ndarray:
        return (self.model.grid.coordinates @ v_pu)[self._conductors.entry]

    @cached_property
    def _volts(self) -> ndarray:
        return self._volts_of(self.point.flow.v_pu)

    def _by_variable(self, values: ndarray) -> ndarray:
        return np.bincount(self._conductors.variable, values, len(self.reach))

    def _into_nodes(self, amps: ndarray) -> ndarray:
        """Conductor currents as one real column over V for each variable."""
        gather, own = self.model.grid.gather, self._conductors
        spread = np.zeros((gather.shape[1], len(self.reach)), complex)
        spread[own.entry, own.variable] = amps / 1000
        return np.ascontiguousarray((gather @ spread).T).view(float).T

    @cached_property
    def column_entries(self) -> Entries:
        """Of the current balance, by x."""
        amps = self._conductors.slope_siemens @ self._volts
        return self._plain.column_entries.beside(self._into_nodes(amps))

    @cached_property
    def gradient_x(self) -> ndarray:
        """Of the objective, by x at fixed V."""
        watts = (self._volts.conj() * (self._conductors.slope_siemens @ self._volts)).real
        own = self.model.problem.objective.losses * self._by_variable(watts) / 1000
        return np.append(self._plain.gradient_x, own)

    @cached_property
    def row_entries(self) -> Entries:
        """Of the limits' rows, by x at fixed V: a tap changes its own transformer's current."""
        entries, variable, slope, _ = self._conductors
        z, moved, start = self.measures, slope @ self._volts, 0
        squares = np.zeros((len(z), len(self.reach)))
        for phasors in self.model.problem.limits.rows.phasors:
            if isinstance(phasors, Currents):
                _, own, entry = np.intersect1d(phasors.conductor, entries, return_indices=True)
                change = 2 * (z[start + own].conj() * moved[entry]).real / phasors.amps[own]
                squares[start + own, variable[entry]] = change
            start += len(phasors)
        return self._plain.row_entries.beside(self.model.rows.weights @ squares)

    def _curvature(self, multipliers: ndarray, adjoint: ndarray) -> Hessian:
        """The Hessian, exact but for that of a tap's own current."""
        plain, losses = (
            super()._curvature(multipliers, adjoint),
            self.model.problem.objective.losses,
        )
        return self._extended(plain, losses, self._volts_of(adjoint))

    def safe_curvature(self) -> Hessian:
        """The Hessian of the losses alone."""
        return self._extended(super().safe_curvature(), self.loss_price, 0 * self._volts)

    def _extended(self, plain: Hessian, losses: float, adjoint: ndarray) -> Hessian:
        _, _, slope, bend = self._conductors
        cross = self._into_nodes(2 * losses * (slope.real @ self._volts) + slope.conj() @ adjoint)
        watts = ((losses * self._volts + adjoint).conj() * (bend @ self._volts)).real
        xx = np.append(plain.xx, self._by_variable(watts) / 1000)
        if squares := plain.squares:
            wider = sparse.hstack(
                [squares.by_setpoints, sparse.csr_array((len(squares), len(self.reach)))]
            )
            squares = replace(squares, by_setpoints=wider.tocsr())
        return replace(plain, vx=plain.vx.beside(cross), xx=xx, squares=squares)

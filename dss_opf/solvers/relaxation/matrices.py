"""The paper's matrices as tables, in per unit, for every bus and branch of the feeder.

Each table stacks small complex matrices: the index names the bus or branch and then the row's
phase, the columns are phases, and an entry is NaN where a bus lacks one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.links import touched
from dss_opf.solvers.relaxation.recovery import Recovered

if TYPE_CHECKING:
    from pandas import DataFrame

# The bus or buses of one matrix, the labels of its rows and of its columns, and its entries.
Piece = tuple[tuple[str, ...], Sequence, Sequence, ndarray]


def _table(pieces: list[Piece], *names: str) -> DataFrame:
    import pandas as pd

    columns = sorted({label for _, _, labels, _ in pieces for label in labels})
    index = [(*key, row) for key, rows, _, _ in pieces for row in rows]
    values, start = np.full((len(index), len(columns)), np.nan, complex), 0
    for _, rows, labels, matrix in pieces:
        values[start : start + len(rows), [columns.index(label) for label in labels]] = matrix
        start += len(rows)
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(index, names=names), columns).sort_index()


@dataclass(frozen=True, eq=False)
class Matrices:
    """Reads a solution's blocks. After Algorithm 1, X and ρ are those of the `rebuilt` point."""

    layout: Layout
    x: ndarray
    rebuilt: Recovered | None

    def _buses(self, station: int, shown: ndarray | bool = True) -> Iterator[tuple]:
        """Each of a station's buses: its name, its nodes' numbers and their places."""
        network, nodes = self.layout.problem.network, self.layout.tree.stations[station].nodes
        bus = np.where(shown, network.nodes.bus[nodes], -1)
        for each in sorted(set(bus) - {-1}):
            places = np.flatnonzero(bus == each)
            yield network.buses.name[each], network.nodes.number[nodes[places]].tolist(), places

    def _branches(self) -> Iterator[tuple]:
        """Each branch between two buses: its block, both ends' voltages and its sending current."""
        for index, view in self.layout.views.items():
            own, parent = self.layout.reduced[index], self.layout.tree.stations[index].parent
            if parent:
                block, sent = view.block.read(self.x), own.above @ view.v_above + own.h @ view.j
                for near, rows, at in self._buses(parent, touched(own.a)):
                    for far, columns, to in self._buses(index):
                        ends = view.v_above[at], view.v[to]
                        yield near, far, rows, columns, block, *ends, sent[at]

    @cached_property
    def _squares(self) -> list[Piece]:
        pieces: list[Piece] = []
        for index, view in self.layout.views.items():
            v = view.v @ view.block.read(self.x) @ view.v.conj().T
            pieces += [((bus,), ns, ns, v[np.ix_(at, at)]) for bus, ns, at in self._buses(index)]
        return pieces

    @cached_property
    def v(self) -> DataFrame:
        """v, by bus."""
        return _table(self._squares, "bus", "phase")

    @cached_property
    def w(self) -> DataFrame:
        """The blocks of W that the tree determines."""
        pieces: list[Piece] = [(bus * 2, ns, ns, v) for bus, ns, _, v in self._squares]
        for near, far, rows, columns, block, v_near, v_far, _ in self._branches():
            w = v_near @ block @ v_far.conj().T
            pieces += [((near, far), rows, columns, w), ((far, near), columns, rows, w.conj().T)]
        return _table(pieces, "bus", "other_bus", "phase")

    @cached_property
    def flows(self) -> tuple[DataFrame, DataFrame]:
        """S and ℓ, by branch."""
        powers: list[Piece] = []
        squares: list[Piece] = []
        for near, far, rows, _, block, v_near, _, sent in self._branches():
            powers.append(((near, far), rows, rows, v_near @ block @ sent.conj().T))
            squares.append(((near, far), rows, rows, sent @ block @ sent.conj().T))
        names = "from_bus", "to_bus", "phase"
        return _table(powers, *names), _table(squares, *names)

    @cached_property
    def deltas(self) -> tuple[DataFrame, DataFrame]:
        """X and ρ, by bus. The current of pair `1.2` flows from node 1 to node 2."""
        layout = self.layout
        powers: list[Piece] = []
        squares: list[Piece] = []
        for station, part in layout.deltas.items():
            ports = layout.delta_ports(station)
            v, current, block = part.v, part.current, part.block.read(self.x)
            if self.rebuilt is not None:
                v, current = self.rebuilt.v_pu[station], self.rebuilt.port_current[ports]
                v, current, block = v[:, None], current[:, None], np.ones((1, 1))
            across = np.array([layout.ports.across[port] for port in ports])
            for bus, numbers, at in self._buses(station, touched(across)):
                here = across[:, at].any(axis=1)
                ends = across[here][:, at]
                pairs = [f"{numbers[row.argmax()]}.{numbers[row.argmin()]}" for row in ends]
                back = block @ current[here].conj().T
                powers.append(((bus,), numbers, pairs, v[at] @ back))
                squares.append(((bus,), pairs, pairs, current[here] @ back))
        return _table(powers, "bus", "phase"), _table(squares, "bus", "pair")

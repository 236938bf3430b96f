"""The paper's matrices as tables, in per unit, for every bus and branch of the feeder.

Each table stacks small complex matrices: the index names the bus or branch and then the row's
phase, the columns are phases, and an entry is NaN where a bus lacks one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.links import touched
from dss_opf.solvers.relaxation.recovery import Recovered
from dss_opf.solvers.relaxation.rows import PSDBlock

if TYPE_CHECKING:
    from pandas import DataFrame


class Labelled(NamedTuple):
    """Some voltages or currents: their phases, and their map from a block's coordinates."""

    labels: list
    map: ndarray


class BusMatrix(NamedTuple):
    """One matrix, `rows` times `columns`ᴴ, and the bus or buses that it belongs to."""

    buses: tuple[str, ...]
    block: PSDBlock
    rows: Labelled
    columns: Labelled


def _buses(layout: Layout, station: int, shown: ndarray | bool = True) -> Iterator[tuple]:
    """Each of a station's buses: its name, its nodes' numbers and their places."""
    network, nodes = layout.problem.network, layout.tree.stations[station].nodes
    bus = np.where(shown, network.nodes.bus[nodes], -1)
    for each in sorted(set(bus) - {-1}):
        places = np.flatnonzero(bus == each)
        yield network.buses.name[each], network.nodes.number[nodes[places]].tolist(), places


def network_pieces(layout: Layout) -> dict[str, list[BusMatrix]]:
    """v, S, ℓ, and the blocks of W that the tree determines."""
    found: dict[str, list[BusMatrix]] = {"v": [], "W": [], "S": [], "ell": []}
    for index, view in layout.views.items():
        own, parent = layout.reduced[index], layout.tree.stations[index].parent
        block, ends = view.block, list(_buses(layout, index))
        above = list(_buses(layout, parent, touched(own.a))) if parent else []
        sent = own.above @ view.v_above + own.h @ view.j
        for far, numbers, to in ends:
            v = Labelled(numbers, view.v[to])
            found["v"].append(BusMatrix((far,), block, v, v))
            found["W"].append(BusMatrix((far, far), block, v, v))
            for near, phases, at in above:
                v_near, current = Labelled(phases, view.v_above[at]), Labelled(phases, sent[at])
                found["W"].append(BusMatrix((near, far), block, v_near, v))
                found["W"].append(BusMatrix((far, near), block, v, v_near))
                found["S"].append(BusMatrix((near, far), block, v_near, current))
                found["ell"].append(BusMatrix((near, far), block, current, current))
    return found


def delta_pieces(layout: Layout, rebuilt: Recovered | None = None) -> dict[str, list[BusMatrix]]:
    """X and ρ. The current of pair `1.2` flows from node 1 to node 2.

    Those of a `rebuilt` point have one coordinate, which is 1.
    """
    found: dict[str, list[BusMatrix]] = {"X": [], "rho": []}
    for station, part in layout.deltas.items():
        ports, v, current = layout.delta_ports(station), part.v, part.current
        if rebuilt is not None:
            v, current = rebuilt.v_pu[station][:, None], rebuilt.port_current[ports, None]
        across = np.array([layout.ports.across[port] for port in ports])
        for bus, numbers, at in _buses(layout, station, touched(across)):
            here = across[:, at].any(axis=1)
            ends = across[here][:, at]
            pairs = [f"{numbers[row.argmax()]}.{numbers[row.argmin()]}" for row in ends]
            delta = Labelled(pairs, current[here])
            found["X"].append(BusMatrix((bus,), part.block, Labelled(numbers, v[at]), delta))
            found["rho"].append(BusMatrix((bus,), part.block, delta, delta))
    return found


def _table(pieces: list[BusMatrix], blocks: Iterable[ndarray], names: tuple[str, ...]) -> DataFrame:
    import pandas as pd

    columns = sorted({label for piece in pieces for label in piece.columns.labels})
    index = [(*piece.buses, row) for piece in pieces for row in piece.rows.labels]
    values, start = np.full((len(index), len(columns)), np.nan, complex), 0
    for (_, _, left, right), block in zip(pieces, blocks, strict=True):
        places = [columns.index(label) for label in right.labels]
        values[start : start + len(left.labels), places] = left.map @ block @ right.map.conj().T
        start += len(left.labels)
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(index, names=names), columns).sort_index()


@dataclass(frozen=True, eq=False)
class Matrices:
    """Reads a solution's blocks. After Algorithm 1, X and ρ are those of the `rebuilt` point."""

    layout: Layout
    x: ndarray
    rebuilt: Recovered | None

    @cached_property
    def _network(self) -> dict[str, list[BusMatrix]]:
        return network_pieces(self.layout)

    def _read(self, pieces: list[BusMatrix], *names: str) -> DataFrame:
        return _table(pieces, (piece.block.read(self.x) for piece in pieces), names)

    @cached_property
    def v(self) -> DataFrame:
        """v, by bus."""
        return self._read(self._network["v"], "bus", "phase")

    @cached_property
    def w(self) -> DataFrame:
        """W, by pair of buses."""
        return self._read(self._network["W"], "bus", "other_bus", "phase")

    @cached_property
    def flows(self) -> tuple[DataFrame, DataFrame]:
        """S and ℓ, by branch."""
        names = "from_bus", "to_bus", "phase"
        return self._read(self._network["S"], *names), self._read(self._network["ell"], *names)

    @cached_property
    def deltas(self) -> tuple[DataFrame, DataFrame]:
        """X and ρ, by bus."""
        found = delta_pieces(self.layout, self.rebuilt)
        blocks = [np.ones((1, 1)) if self.rebuilt else p.block.read(self.x) for p in found["X"]]
        powers = _table(found["X"], blocks, ("bus", "phase"))
        return powers, _table(found["rho"], blocks, ("bus", "pair"))

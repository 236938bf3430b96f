"""The tree reduced to the paper's branches, each a two-port between stations that matter.

Elimination from the leaves gives every station k, below its parent j, the relations

    V_k = A V_j - Z J_k,        J_j = Σ H J_k + the currents of j's own legs,

where J is the current into a station beyond what the network below draws with every leg open.
For a line without charging A = H = 1 and J is the paper's branch current. A station with no
leg and one way on lies inside a link; one with no leg below it follows its parent.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space

from dss_opf.network.service import NEUTRAL_SHARE
from dss_opf.solvers.relaxation.loads import Ports
from dss_opf.solvers.relaxation.tree import Tree

# Ties down what nothing else does: a node that only legs touch, or a winding with ppm=0. It makes
# the pivot invertible, and draws far less power than any solver's tolerance can see.
TIE_PU = 1e-11
# The share of a current that may return through stray admittance in a system that is ungrounded.
# Stray paths carry far less and a real ground nearly all, so the exact value hardly matters.
LEAK = 1e-2


@dataclass(eq=False)
class Reduced:
    """One station's part of the elimination."""

    pivot: ndarray  # Z⁻¹
    below: ndarray  # the admittance of all that the station holds and feeds
    above: ndarray  # the same, seen from the parent
    a: ndarray
    h: ndarray
    ports: list[int] = field(default_factory=list)
    fed: list[int] = field(default_factory=list)  # the children that lead to a port
    open_v: ndarray = field(init=False)  # the voltages with every leg open
    # Where the station leads to a port:
    basis: ndarray = field(init=False)  # real and orthonormal; it spans J, and x = basisᵀ V
    lift: ndarray = field(init=False)  # V from x, as far as the children and the ports read it
    floats: bool = False  # some bus is held phase to phase
    plain: bool = True  # grounded phases only, as in the paper


@dataclass(frozen=True, eq=False)
class Link:
    """A branch of the relaxation, from station `top` to the last of `path`."""

    top: int
    path: list[int]
    currents: list[ndarray]  # J of each station on the path, from the last one's coordinates
    drops: list[ndarray]  # and how far that current lowers its voltages

    @property
    def end(self) -> int:
        """The station that the link feeds."""
        return self.path[-1]


def reduce_tree(tree: Tree, ports: Ports, strays: list) -> list[Reduced]:
    """Eliminate every station, and choose the coordinates of those that lead to a port."""
    below = [station.shunt.copy() for station in tree.stations]
    for index, across, admittance in strays:
        below[index] += admittance * np.outer(across, across)
    reduced = []
    for index, station in reversed(list(enumerate(tree.stations))[1:]):
        y, split = station.two_port, len(station.two_port) - len(station.nodes)
        pivot = y[split:, split:] + below[index]
        strengths = np.linalg.svd(pivot, compute_uv=False)
        if strengths[-1] < (tie := max(TIE_PU, 1e-15 * strengths[0])):
            pivot = pivot + tie * np.eye(len(pivot))
        a = -np.linalg.solve(pivot, y[split:, :split])
        h = -np.linalg.solve(pivot.T, y[:split, split:].T).T
        above = y[:split, :split] + y[:split, split:] @ a
        below[station.parent] += above
        reduced.append(Reduced(pivot, below[index], above, a, h))
    one = np.ones((1, 1))
    reduced = [Reduced(one, one, one, one, one), *reduced[::-1]]
    reduced[0].open_v, reduced[0].basis, reduced[0].lift = np.ones(1, complex), one, one
    for port, index in enumerate(ports.station):
        reduced[index].ports.append(port)
    for index in range(len(reduced) - 1, 0, -1):
        if reduced[index].ports or reduced[index].fed:
            reduced[tree.stations[index].parent].fed.append(index)
    for station, own in zip(tree.stations[1:], reduced[1:], strict=True):
        own.open_v = own.a @ reduced[station.parent].open_v
    _choose_coordinates(tree, reduced, ports)
    return reduced


def touched(matrix: ndarray) -> ndarray:
    """Which columns hold anything."""
    return np.asarray(matrix.any(axis=0))


@cache
def _differences(count: int) -> ndarray:
    return null_space(np.ones((1, count)))


def _basis(buses: list[ndarray], used: ndarray, floating: list[bool]) -> ndarray:
    """The used nodes of each bus or, where it floats, their differences."""
    unit, columns = np.eye(len(used)), []
    for bus, floats in zip(buses, floating, strict=True):
        chosen = unit[:, bus & used]
        columns.append(chosen @ _differences(chosen.shape[1]) if floats else chosen)
    return np.hstack(columns)


def _choose_coordinates(tree: Tree, reduced: list[Reduced], ports: Ports) -> None:
    """Work phase to phase at a bus behind an ungrounded winding, if nothing returns to ground.

    There the common mode is set by stray capacitance and does no work, but Z is huge in it.
    """
    loaded = [k for k, own in enumerate(reduced) if k and (own.ports or own.fed)]
    buses, closed = {}, {}
    used: dict[int, ndarray] = {}
    spans: dict[int, ndarray] = {}
    for index in reversed(loaded):
        own, bus = reduced[index], tree.network.nodes.bus[tree.stations[index].nodes]
        drawn = [ports.across[port][:, None] for port in own.ports]
        flows = np.hstack(drawn + [reduced[child].h @ spans[child] for child in own.fed])
        used[index] = touched(np.hstack(drawn + [reduced[child].h for child in own.fed]).T)
        buses[index] = [bus == each for each in sorted(set(bus[used[index]]))]
        closed[index] = [
            bool(np.abs(nodes @ flows).max() < LEAK and (nodes & used[index]).sum() > 1)
            for nodes in buses[index]
        ]
        spans[index] = _basis(buses[index], used[index], closed[index])

    adrift: dict[int, list[ndarray]] = {0: []}
    for index in loaded:
        own, station = reduced[index], tree.stations[index]
        y = station.two_port[:, -len(station.nodes) :]
        floating = [
            shut
            and bool(
                np.abs(y @ nodes).max() < LEAK * np.abs(y[:, nodes]).max()
                or any(abs(upper @ own.h @ nodes) > 0.5 for upper in adrift[station.parent])
            )
            for nodes, shut in zip(buses[index], closed[index], strict=True)
        ]
        adrift[index] = [n for n, floats in zip(buses[index], floating, strict=True) if floats]
        own.basis = own.lift = _basis(buses[index], used[index], floating)
        size = np.abs(own.open_v)
        own.floats = any(floating)
        own.plain = not own.floats and size[used[index]].min() > NEUTRAL_SHARE * size.max()
        if own.floats:
            # The common mode keeps the ratio to x that it has with the legs open.
            x = own.basis.T @ own.open_v
            common = own.open_v * used[index] - own.basis @ x
            own.lift = own.basis + np.outer(common, x.conj()) / np.vdot(x, x)


def find_links(reduced: list[Reduced]) -> list[Link]:
    """The links, each after the one that feeds it."""
    links, tops = [], [0]
    for top in tops:
        for first in reduced[top].fed:
            path = [first]
            while not reduced[path[-1]].ports and len(reduced[path[-1]].fed) == 1:
                path.append(reduced[path[-1]].fed[0])
            currents = [reduced[path[-1]].basis]
            for index in path[:0:-1]:
                currents.append(reduced[index].h @ currents[-1])
            currents.reverse()
            drops: list[ndarray] = []
            for index, current in zip(path, currents, strict=True):
                drop = np.linalg.solve(reduced[index].pivot, current)
                drops.append(drop + reduced[index].a @ drops[-1] if drops else drop)
            links.append(Link(top, path, currents, drops))
            tops.append(path[-1])
    return links

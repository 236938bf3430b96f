"""The feeder as a graph."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph

from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, Nodes, spans, with_ground


def groups(count: int, ends_a: ndarray, ends_b: ndarray) -> ndarray:
    """A label for each of `count` vertices, shared by those that the edges join."""
    graph = sparse.coo_array((np.ones(len(ends_a), bool), (ends_a, ends_b)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def reachable(count: int, ends_a: ndarray, ends_b: ndarray, roots: ndarray) -> ndarray:
    """Which of `count` vertices the edges join to one of `roots`."""
    part = groups(count, ends_a, ends_b)
    return np.isin(part, part[roots])


def matrix_entries(branches: Branches) -> tuple[ndarray, ndarray]:
    """For each entry of `y_siemens`, the entries of `node` at its row and at its column."""
    branch, place = spans(branches.order**2)
    row, column = np.divmod(place, branches.order[branch])
    start = branches.node_start[branch]
    return start + row, start + column


def coupled_nodes(branches: Branches) -> tuple[ndarray, ndarray]:
    """The pairs of nodes that share an admittance. An open switch shares none."""
    row, column = matrix_entries(branches)
    coupled = (row < column) & (branches.y_siemens != 0)
    node_a, node_b = branches.node[row[coupled]], branches.node[column[coupled]]
    live = (node_a != GROUND) & (node_b != GROUND)
    return node_a[live], node_b[live]


def wires(count: int, branches: Branches) -> ndarray:
    """A label for each of `count` nodes, shared by those that lines and reactors join."""
    branch, terminal, _ = branches.layout
    far = np.flatnonzero(np.isin(branches.kind, ("line", "reactor"))[branch] & (terminal == 1))
    ends = branches.node[np.array([far - branches.conductors[branch[far]], far])]
    return groups(count, *ends[:, (ends != GROUND).all(axis=0)])


def bus_links(nodes: Nodes, branches: Branches) -> tuple[ndarray, ndarray, ndarray]:
    """Every closed, energised path between two buses: the branch, its first bus and the other."""
    branch, terminal, _ = branches.layout
    bus = with_ground(np.where(nodes.energised, nodes.bus, GROUND), GROUND)[branches.node]
    bus = np.where(branches.opened, GROUND, bus)
    at = np.full((len(branches), branches.terminals.max(initial=1)), GROUND)
    np.maximum.at(at, (branch, terminal), bus)
    link, other = np.nonzero((at != GROUND) & (at[:, :1] != GROUND) & (at != at[:, :1]))
    return link, at[link, 0], at[link, other]


def spanning_tree(
    count: int, bus_a: ndarray, bus_b: ndarray, roots: ndarray
) -> tuple[ndarray, ndarray]:
    """The buses in order of hops from the roots, and each one's parent (negative for none)."""
    ends = np.append(bus_a, np.full(len(roots), count)), np.append(bus_b, roots)
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
    order, parent = csgraph.breadth_first_order(graph.tocsr(), count, directed=False)
    return order[1:], np.where(parent == count, -1, parent)[:count]


def with_junctions(wanted: ndarray, bus_a: ndarray, bus_b: ndarray, roots: ndarray) -> ndarray:
    """The `wanted` buses, and those that must stay for the rest to fall into simple chains."""
    order, parent = spanning_tree(len(wanted), bus_a, bus_b, roots)
    kept = wanted.copy()
    loop = (parent[bus_a] != bus_b) & (parent[bus_b] != bus_a)
    kept[bus_a[loop]] = kept[bus_b[loop]] = True
    feeds, leads, above = [0] * len(wanted), kept.tolist(), parent.tolist()
    for bus in order[::-1].tolist():
        if (leads[bus] or feeds[bus]) and above[bus] >= 0:
            feeds[above[bus]] += 1
    return kept | (np.array(feeds) > 1)

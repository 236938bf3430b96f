"""Where to draw each bus: its distance from the source, its place on a map, and its phases."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Pairs, with_ground
from dss_opf.report.plots import labels

# With coordinates for fewer of the buses than this, a map would be mostly guessed positions, and a
# diagram says more.
LEAST_PLACED_SHARE = 0.2
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class Geometry:
    """A feeder's energised buses as a tree from its sources, with the links that close loops."""

    def __init__(self, network: Network) -> None:
        self.network, self.count = network, len(network.buses)
        self.names = labels(network.buses.name)
        branch, bus_a, bus_b = topology.bus_links(network.nodes, network.branches)
        self._outwards, self.parent = topology.spanning_tree(
            self.count, bus_a, bus_b, network.source_buses
        )
        self.fed = np.zeros(self.count, bool)
        self.fed[self._outwards] = True
        backwards = self.parent[bus_a] == bus_b
        near, far = np.where(backwards, bus_b, bus_a), np.where(backwards, bus_a, bus_b)
        rows = np.flatnonzero(self.fed[near])
        # In depth-first order most links begin where the last ended, and so draw as one line.
        rows = rows[np.argsort(self._rank[far[rows]], kind="stable")]
        self.branch, self.near, self.far = branch[rows], near[rows], far[rows]
        self._in_tree = self.parent[self.far] == self.near

    def _below(self, values: ndarray) -> ndarray:
        """For each bus, the sum over it and all that it feeds."""
        total, parent = [*values.tolist(), 0], np.maximum(self.parent, -1).tolist()
        for bus in self._outwards[::-1].tolist():
            total[parent[bus]] += total[bus]
        return np.array(total[:-1])

    def _from_source(self, values: ndarray) -> ndarray:
        return _path_sums(values, self.parent)

    def _earlier_siblings(self, sizes: ndarray, key: ndarray) -> ndarray:
        """For each bus, the sum of `sizes` over the buses with its parent and a lower `key`."""
        order = np.lexsort((key, self.parent))
        before, parent = np.cumsum(sizes[order]) - sizes[order], self.parent[order]
        offset = np.empty_like(before)
        offset[order] = before - before[np.searchsorted(parent, parent)]
        return offset

    @cached_property
    def _rank(self) -> ndarray:
        """Each bus's place in a depth-first walk."""
        sizes = self._below(self.fed.astype(int))
        return self._from_source(self._earlier_siblings(sizes, -sizes) + 1)

    @cached_property
    def distance(self) -> tuple[ndarray, str]:
        """Each bus's distance from its source, and the title of that axis.

        A line with no length unit is measured by its impedance, at the other lines' km per ohm.
        """
        branches, tree = self.network.branches, np.flatnonzero(self._in_tree)
        tree = tree[branches.kind[self.branch[tree]] == "line"]
        line = self.branch[tree]
        ohm = 1 / np.maximum.reduceat(np.abs(branches.y_siemens), branches.y_start[:-1])[line]
        length = branches.length_km[line]
        known = np.isfinite(length)
        title = "Distance from the source (km)"
        if ohm[known].sum() < 0.5 * ohm.sum():
            length, title = ohm, "Line impedance from the source (Ω)"
        elif not known.all():
            length = np.where(known, length, ohm * length[known].sum() / ohm[known].sum())
            title = (
                title[:-1] + ", partly estimated)"
                if ohm[~known].sum() > 0.02 * ohm.sum()
                else title
            )
        step = np.zeros(self.count)
        step[self.far[tree]] = length
        if not step.any():
            step, title = (self.parent >= 0).astype(float), "Branches from the source"
        return np.where(self.fed, self._from_source(step), np.nan), title

    @cached_property
    def places(self) -> tuple[ndarray, str]:
        """Each bus's x + jy, NaN if it is not fed, and what a caption should say of them."""
        given = self.network.buses.x + 1j * self.network.buses.y
        placed = np.isfinite(given) & self.fed
        others = given[placed & (given != 0)]
        if len(others) > 2 and np.abs(others).min() > 5 * np.abs(others - others.mean()).max():
            # Exports give a bus that is not on their map the coordinates 0, 0.
            placed &= given != 0
        if placed.sum() < LEAST_PLACED_SHARE * self.fed.sum() or len(np.unique(given[placed])) < 2:
            words = "The script has too few bus coordinates for a map, so this is a diagram."
            return np.where(self.fed, self._diagram(), np.nan), words
        # From the middle, so that single precision is enough.
        given = np.where(placed, given - given[placed].mean(), 0)
        missing = int((self.fed & ~placed).sum())
        words = f"Buses without coordinates ({missing:,}) are drawn beside a neighbour."
        return np.where(self.fed, self._filled(given, placed), np.nan), words * bool(missing)

    def _filled(self, given: ndarray, placed: ndarray) -> ndarray:
        """The given places, and each other bus a short step from the nearest that has one."""
        both = placed[self.near] & placed[self.far]
        spans = np.abs(given[self.near] - given[self.far])[both]
        extent = np.abs(given).max()
        step = min(0.4 * np.median(spans[spans > 0]) if spans.any() else extent, extent / 15)
        _, toward = topology.spanning_tree(self.count, self.near, self.far, np.flatnonzero(placed))
        moves = np.where(placed, given, step * np.exp(1j * _GOLDEN_ANGLE * np.arange(self.count)))
        return _path_sums(moves, toward)

    def _diagram(self) -> ndarray:
        """A column for each branch from the source, and a row for each end of the feeder."""
        ones = np.ones(self.count, int)
        ends = self._below((self.fed & ~np.isin(np.arange(self.count), self.parent)).astype(int))
        # The largest subtree runs straight on, and the others leave it to either side in turn.
        place, column = self._earlier_siblings(ones, -self._below(ones)), self._from_source(ones)
        forks = self._from_source(np.bincount(self.parent[self.parent >= 0], None, self.count) > 1)
        side = np.where((place + forks[self.parent.clip(0)]) % 2, 1, -1)
        first_row = self._from_source(self._earlier_siblings(ends, place * side))
        onwards, trunk = np.full(self.count, -1), np.flatnonzero((place == 0) & (self.parent >= 0))
        onwards[self.parent[trunk]] = trunk
        row = _path_sums(np.where(onwards < 0, first_row, 0), onwards)
        return column + 1j * row * min(0.9 * column.max() / (row[self.fed].max() or 1), 3)

    @cached_property
    def _supply_phase(self) -> ndarray:
        """For a bus behind a single-phase service transformer, the phase that feeds it; else 0."""
        network, branches = self.network, self.network.branches
        base, phases = network.buses.base_kv, np.bincount(self.bus_of(network.bus_pairs))
        step_down = self._in_tree & (base[self.far] < 0.8 * base[self.near])
        step_down &= branches.phases[self.branch] == 1
        step_down &= np.pad(phases, (0, self.count - len(phases)))[self.far] < 3
        first = branches.node_start[self.branch[step_down]]
        phase = np.zeros(self.count, int)
        phase[self.far[step_down]] = self._phase(branches.node[first], branches.node[first + 1])
        return _path_sums(phase, np.where(phase > 0, -1, self.parent))

    def _phase(self, node_a: ndarray, node_b: ndarray) -> ndarray:
        number = with_ground(self.network.nodes.number)
        a, b = number[node_a], number[node_b]
        to_b = (b >= 1) & (b <= 3) & ((a < 1) | (a > 3) | (a == b % 3 + 1))
        return (np.where(to_b, b, a) - 1) % 3 + 1

    def rows(self, names: pd.Series) -> ndarray:
        """The buses of these names."""
        return pd.Index(self.network.buses.name).get_indexer(names)

    def bus_of(self, pairs: Pairs) -> ndarray:
        """The bus of each pair of conductors."""
        return self.network.nodes.bus[np.maximum(pairs.node_a, pairs.node_b)]

    def phase_of(self, pairs: Pairs) -> ndarray:
        """Each pair's phase, 1 to 3. Between phases, 1-2 counts as 1, 2-3 as 2 and 3-1 as 3."""
        supply = self._supply_phase[self.bus_of(pairs)]
        return np.where(supply > 0, supply, self._phase(pairs.node_a, pairs.node_b))

    def phase_lines(self, phase: int) -> ndarray:
        """The rows of `network.bus_pairs` that one phase's lines pass through; -1 at each gap.

        Single-phase services are left out: two legs of one phase would hide the feeder.
        """
        pairs = self.network.bus_pairs
        bus = self.bus_of(pairs)
        rows = np.flatnonzero((self.phase_of(pairs) == phase) & (self._supply_phase[bus] == 0))
        row_at = np.full(self.count + 1, GROUND)
        row_at[bus[rows]] = rows
        return row_at[self.lines((row_at[self.near] >= 0) & (row_at[self.far] >= 0))]

    def lines(self, links: ndarray) -> ndarray:
        """The buses that lines along some links pass through, with -1 at each gap."""
        near, far = self.near[links], self.far[links]
        fresh = np.append(True, (near[1:] != near[:-1]) | (far[1:] != far[:-1]))[: len(near)]
        near, far = near[fresh], far[fresh]
        lifted = near != np.append(-1, far[:-1])[: len(near)]
        points = np.column_stack([np.full(len(near), -1), near, far])
        return points[np.column_stack([lifted, lifted, np.ones(len(near), bool)])][1:]


def _path_sums(values: ndarray, parent: ndarray) -> ndarray:
    """For each vertex of a forest, the sum of `values` from its root down to it."""
    total, above = np.append(values, 0), np.append(np.maximum(parent, -1), -1)
    while (above >= 0).any():
        total, above = total + total[above], above[above]
    return total[:-1]

"""The blocks of a relaxation, and every voltage and current as a linear map of one of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.problem.problem import Problem
from dss_opf.solvers.relaxation.links import Link, Reduced, find_links, reduce_tree, touched
from dss_opf.solvers.relaxation.loads import Demand, find_ports, power_ranges, stray_legs
from dss_opf.solvers.relaxation.models import MODELS
from dss_opf.solvers.relaxation.rows import PSDBlock
from dss_opf.solvers.relaxation.tree import OTHER_METHOD, build_tree

# The solver's work on a block grows as the sixth power of its order. This much, counted in
# three-phase lines, is a little more than the 8500-node feeder needs.
MAX_WORK = 2000
# A direction in which a station's voltages can move less than this is fixed, and is left out:
# a block over it would have no interior.
FIXED_PU = 1e-7
# Voltages are held as one coordinate along their likely value and others across it, in units
# of this. With currents scaled too, the solvers gain some three digits.
ACROSS_PU = 0.1
# A link's current is held in units of its likely size, but no less than this: the cost of a
# smaller unit is lost in the solver's regularisation, and ℓ floats.
LEAST_PU = 0.03


@dataclass(frozen=True, eq=False)
class BlockPart:
    """A block over some of a station's voltages, then some currents that leave the station."""

    block: PSDBlock
    station: int
    take: ndarray  # the block's first coordinates, from the station's voltages
    v: ndarray  # the station's voltages from all the coordinates; zero for those not held
    held: ndarray  # the same in the coordinates that are held, unscaled
    current: ndarray  # a link's J or the delta ports' currents, from all the coordinates
    drawn: ndarray  # what that current draws from the station's nodes


@dataclass(frozen=True, eq=False)
class View:
    """A station's quantities from the coordinates of the link that holds them."""

    block: PSDBlock
    v: ndarray
    v_above: ndarray  # the parent's voltages
    j: ndarray


class Layout:
    """One block for each link, and one for each station with delta ports."""

    def __init__(self, problem: Problem, model: str) -> None:
        self.problem, self.model = problem, model
        for leg in problem.network.balanced_legs[:1, 0]:
            name = problem.network.devices.name[problem.network.legs.device[leg]]
            raise InputError(f"The relaxations cannot take Balanced=yes on {name}. {OTHER_METHOD}")
        for name in problem.network.devices.name[problem.network.floating[:1]]:
            raise InputError(
                f"The relaxations cannot take {name}, whose star point drifts. {OTHER_METHOD}"
            )
        # The power of ten nearest to one phase's load: 1 MVA on the IEEE feeders.
        self.base_kva = float(10 ** np.round(np.log10(problem.limits.size_kva / 3)))
        self.tree = build_tree(problem.network, self.base_kva)
        self.ports = find_ports(problem, self.tree)
        if not len(self.ports.row):
            raise InputError(f"The feeder has no load or generation to relax. {OTHER_METHOD}")
        self.strays = stray_legs(problem, self.tree)
        self.reduced: list[Reduced] = reduce_tree(self.tree, self.ports, self.strays)
        self.links: list[Link] = find_links(self.reduced)
        self._check_size()
        self.demand = Demand.of(problem, self.ports)
        self.low_kva, self.high_kva = power_ranges(problem, self.demand)
        largest = np.hypot(*np.maximum(-self.low_kva, self.high_kva).T) / self.base_kva
        self.port_size = np.clip(largest, 1e-4, 100) / np.sqrt(self.ports.high)

        self.width = 0
        self.branches: list[BlockPart] = []  # in the order of `links`
        self.deltas: dict[int, BlockPart] = {}  # by station
        self.views: dict[int, View] = {}  # by station
        self._lay_out()

    def delta_ports(self, station: int) -> list[int]:
        """The ports of one delta block."""
        return [port for port in self.reduced[station].ports if self.ports.delta[port]]

    def two_port(self, index: int) -> tuple[ndarray, ndarray]:
        """A link's A and z, between the voltages that its block holds and those of its end."""
        link, part = self.links[index], self.branches[index]
        basis, count = self.reduced[link.end].basis, len(part.take)
        through = basis.T @ self.views[link.end].v[:, :count]
        return through @ np.linalg.pinv(part.held[:, :count]), basis.T @ link.drops[-1]

    def _check_size(self) -> None:
        orders = np.array([2 * self.reduced[link.end].basis.shape[1] for link in self.links])
        work = np.maximum((orders / 6) ** 6, 0.5).sum()
        if work > MAX_WORK:
            raise InputError(
                f"The feeder is too large for the relaxations: its {len(orders)} branches, with up "
                f"to {orders.max() // 2} conductors, weigh as much as {work:.0f} three-phase "
                f"lines, and the limit is {MAX_WORK}. {OTHER_METHOD}"
            )

    def _current_sizes(self) -> dict[int, float]:
        """For each link's end, about the most that one conductor carries into it."""
        flow = np.bincount(self.ports.station, self.port_size, len(self.reduced))
        for link in reversed(self.links):
            flow[link.top] += flow[link.end]
        return {
            link.end: max(flow[link.end] / self.reduced[link.end].basis.shape[1] ** 0.5, LEAST_PU)
            for link in self.links
        }

    def _lay_out(self) -> None:
        sizes = self._current_sizes()
        # How far each station's voltages can move: V = spread ξ, with each ξ near 1 at most.
        spread = {0: np.ones((1, 1), complex)}
        for link in self.links:
            end, first = self.reduced[link.end], self.reduced[link.path[0]]
            scale = MODELS[self.model](end.basis.T @ link.drops[-1], sizes[link.end])
            draws = first.h @ link.currents[0]
            part = self._part(link.top, spread[link.top], touched(first.a), scale, draws)
            self.branches.append(part)
            above, through, moved = part.v, part.v, spread[link.top]
            for index, current, drop in zip(link.path, link.currents, link.drops, strict=True):
                through, moved = self.reduced[index].a @ through, self.reduced[index].a @ moved
                v = through - drop @ part.current
                self.views[index] = View(part.block, v, above, current @ part.current)
                above = v
            axes, reach, _ = np.linalg.svd(np.hstack([moved, link.drops[-1] @ scale]), False)
            spread[link.end] = axes * reach
            if ports := self.delta_ports(link.end):
                draws = np.column_stack([self.ports.across[port] for port in ports])
                scale = np.diag(self.port_size[ports])
                self.deltas[link.end] = self._part(
                    link.end, spread[link.end], touched(draws.T), scale, draws
                )
        for index, station in enumerate(self.tree.stations[1:], 1):
            if index not in self.views:
                # A source that feeds no device has no block of its own; any source's holds its 1.
                root = self.branches[0]
                up = self.views.get(station.parent) or View(root.block, root.v, root.v, root.v)
                v = self.reduced[index].a @ up.v
                self.views[index] = View(up.block, v, up.v, np.zeros_like(v))

    def _part(
        self, station: int, spread: ndarray, nodes: ndarray, scale: ndarray, draws: ndarray
    ) -> BlockPart:
        own = self.reduced[station]
        wanted = touched(own.basis[nodes]) | (not own.plain)
        basis, lift = own.basis[:, wanted], own.lift[:, wanted]
        axes, reach, _ = np.linalg.svd(basis.T @ spread, full_matrices=False)
        axes, reach = axes[:, reach > FIXED_PU], np.maximum(reach[reach > FIXED_PU], ACROSS_PU)
        block = PSDBlock(self.width, len(reach) + len(scale))
        self.width = block.stop
        held = np.hstack([axes * reach, np.zeros((len(axes), len(scale)))])
        current = np.hstack([np.zeros((len(scale), len(reach))), scale])
        take = (axes / reach).conj().T @ basis.T
        return BlockPart(block, station, take, lift @ held, held, current, draws @ current)

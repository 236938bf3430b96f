"""The linear network as sparse matrices, with its passive nodes eliminated.

Voltage is in per unit and power in kVA, so a current is in kVA per unit. The kept nodes obey

    Y V + Aᵀ i = source current,    u = A V,

where `i` and `u` are the legs' currents and voltages.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph

from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.nodal import Nodal
from dss_opf.network.parts import Branches, with_ground
from dss_opf.network.realform import Sparse, factorise


def incidence(node_a: ndarray, node_b: ndarray, count: int) -> Sparse:
    """The matrix that gives the voltage across each pair of nodes."""
    rows = np.tile(np.arange(len(node_a)), 2)
    nodes, signs = np.append(node_a, node_b), np.repeat([1.0, -1.0], len(node_a))
    live = nodes != GROUND
    return sparse.csr_array((signs[live], (rows[live], nodes[live])), shape=(len(node_a), count))


@dataclass(frozen=True, eq=False)
class Grid:
    """A network's admittances at one set of tap and capacitor positions.

    Each branch keeps coordinates of its own, in volts: a line's are the drop along it and the
    voltage at its far end. A switch's admittance can be 1e10 times its neighbours', and in
    these coordinates it does not round them away.
    """

    network: Network
    branches: Branches  # the network's, at these positions
    kept: ndarray  # the nodes that V holds
    expand: Sparse  # all nodes' voltages from V
    coordinates: Sparse  # the branches' coordinates from V
    conductor_volts: Sparse  # the conductors' voltages from the coordinates
    blocks: Sparse  # the branches' admittances over their coordinates, in kVA per volt²
    source_y: Sparse
    source_current: ndarray
    legs: Sparse  # A
    nodal: Nodal

    @classmethod
    def of(cls, network: Network, adjusted: Iterable[str] = (), *, reduce: bool = True) -> Grid:
        """The grid as the circuit stands. Only the `adjusted` elements can be moved by `at`."""
        branches, count, adjusted = network.branches, len(network.nodes), list(adjusted)
        base = np.where(network.nodes.energised, network.base_volts, 0.0)
        branch, terminal, _ = branches.layout
        size = len(branch)
        series = np.isin(branches.kind, ("line", "reactor")) & (branches.terminals == 2)
        near = np.flatnonzero(series[branch] & (terminal == 0))
        far = near + branches.conductors[branch[near]]
        shift = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(size, size))
        volts = incidence(branches.node, np.full(size, GROUND), count) @ sparse.diags_array(base)
        coordinates = (volts - shift @ volts).tocsr()
        conductor_volts = (sparse.eye_array(size) + shift).tocsr()
        blocks = conductor_volts.T.tocsr() @ (primitive_matrix(branches) @ conductor_volts) / 1000

        source_y, source_current = _sources(network, base)
        wanted = network.nodes.energised
        if reduce:
            wanted = wanted & _buses_to_keep(network, adjusted)[network.nodes.bus]
        kept = np.flatnonzero(wanted)
        passive = np.flatnonzero(network.nodes.energised & ~wanted)
        expand = _expansion((coordinates.T @ blocks @ coordinates).tocsr(), kept, passive)
        legs = _legs(network, kept)
        coordinates, source_y = (coordinates @ expand).tocsr(), source_y[kept][:, kept]
        nodal = Nodal(network, adjusted, coordinates, conductor_volts, blocks, source_y, legs)
        return cls(
            network,
            branches,
            kept,
            expand,
            coordinates,
            conductor_volts,
            nodal.blocks.matrix(nodal.standing),
            source_y,
            source_current[kept],
            legs,
            nodal,
        )

    def with_devices(self, network: Network) -> Grid | None:
        """The grid of a network that differs only in its devices, if they need no further node."""
        ends = np.append(network.legs.node_a, network.legs.node_b)
        if not np.isin(ends[with_ground(network.nodes.energised)[ends]], self.kept).all():
            return None
        nodal = self.nodal.with_legs(legs := _legs(network, self.kept))
        return replace(self, network=network, legs=legs, nodal=nodal) if nodal else None

    def at(self, positions: Mapping[str, int]) -> Grid:
        """The same grid with the named taps and capacitors moved."""
        if not positions:
            return self
        branches = self.network.branches_at(positions)
        blocks = self.nodal.blocks.matrix(self.nodal.block_values(branches.y_siemens))
        return replace(self, branches=branches, blocks=blocks)

    @property
    def gather(self) -> Sparse:
        """Sums the branches' currents into the kept nodes."""
        return self.nodal.gather

    @property
    def legs_t(self) -> Sparse:
        """Aᵀ; Aᴴ where a balanced inverter makes A complex."""
        return self.nodal.legs_t

    @property
    def elimination_rank(self) -> ndarray:
        """Each kept node's place in an order of elimination that makes little fill."""
        return self.nodal.elimination_rank

    @cached_property
    def _nodal_values(self) -> tuple[ndarray, ndarray]:
        return self.nodal.y_and_loss_form(self.blocks.data)

    @cached_property
    def y(self) -> Sparse:
        """Y, the sources' own admittances included. Its places are those of `nodal.pattern`."""
        return self.nodal.pattern.matrix(self._nodal_values[0])

    @cached_property
    def loss_form(self) -> Sparse:
        """G, on the same places, with losses Vᴴ G V. It is too coarse for their value."""
        return self.nodal.pattern.matrix(self._nodal_values[1])

    @cached_property
    def lossy_blocks(self) -> Sparse:
        """The part of `blocks` that takes real power. A branch need not be symmetric."""
        return self.nodal.blocks.matrix(self.nodal.blocks.hermitian(self.blocks.data))

    @cached_property
    def conductor_amps(self) -> Sparse:
        """The current into every branch conductor, from the branches' coordinates."""
        return (primitive_matrix(self.branches) @ self.conductor_volts).tocsr()

    def mismatch(self, v_pu: ndarray, leg_current: ndarray) -> ndarray:
        """The current that Kirchhoff's law leaves over at each kept node."""
        drawn = self.gather @ (self.blocks @ (self.coordinates @ v_pu))
        return drawn + (self.source_y @ v_pu - self.source_current) + self.legs_t @ leg_current

    def losses_kva(self, v_pu: ndarray) -> complex:
        """The power that all branches take together."""
        volts = self.coordinates @ v_pu
        return complex(np.vdot(self.blocks @ volts, volts))

    def loss_gradient(self, v_pu: ndarray) -> ndarray:
        """The g for which real losses change by Re(gᴴ dV)."""
        return 2 * (self.gather @ (self.lossy_blocks @ (self.coordinates @ v_pu)).conj()).conj()


def primitive_matrix(branches: Branches) -> Sparse:
    """Every branch's matrix along one diagonal, in siemens."""
    _, columns = topology.matrix_entries(branches)
    starts = np.concatenate([[0], np.cumsum(np.repeat(branches.order, branches.order))])
    size = len(branches.node)
    return sparse.csr_array((branches.y_siemens, columns, starts), shape=(size, size))


def _legs(network: Network, kept: ndarray) -> Sparse:
    legs = incidence(network.legs.node_a, network.legs.node_b, len(network.nodes))[:, kept]
    return (network.leg_filter @ legs if len(network.balanced_legs) else legs).tocsr()


def _sources(network: Network, base_volts: ndarray) -> tuple[Sparse, ndarray]:
    node = np.concatenate([source.node for source in network.sources])
    select = incidence(node, np.full(len(node), GROUND), len(base_volts))
    volts = select @ sparse.diags_array(base_volts)
    y_siemens = sparse.block_diag([sparse.csr_array(s.y_siemens) for s in network.sources])
    amps = np.concatenate([source.amps for source in network.sources])
    return (volts.T @ y_siemens @ volts / 1000).tocsr(), volts.T @ amps / 1000


def _buses_to_keep(network: Network, adjusted: Iterable[str]) -> ndarray:
    wanted = np.zeros(len(network.buses) + 1, bool)
    wanted[network.devices.bus] = wanted[network.source_buses] = True
    bus = with_ground(network.nodes.bus, GROUND)
    for name in adjusted:
        wanted[bus[network.branches.nodes(network.discrete[name].branch)]] = True
    _, bus_a, bus_b = topology.bus_links(network.nodes, network.branches)
    return topology.with_junctions(wanted[:-1], bus_a, bus_b, network.source_buses)


def _expansion(y: Sparse, kept: ndarray, passive: ndarray) -> Sparse:
    """Kron reduction: the matrix that gives every node's voltage from the kept ones'."""
    rows, columns, values = kept, np.arange(len(kept)), np.ones(len(kept), complex)
    if len(passive):
        inside, border = y[passive][:, passive], y[passive][:, kept].tocoo()
        chains, chain = csgraph.connected_components(inside.astype(bool), directed=False)
        # Each chain touches a few kept nodes, so a few solves serve all the chains at once.
        touch, touch_of = np.unique(
            chain[border.row].astype(np.int64) * len(kept) + border.col, return_inverse=True
        )
        touch_chain, touch_node = np.divmod(touch, len(kept))
        slot = np.arange(len(touch)) - np.searchsorted(touch_chain, touch_chain)
        node_in_slot = np.full((chains, slot.max(initial=0) + 1), -1)
        node_in_slot[touch_chain, slot] = touch_node
        pull = np.zeros((len(passive), node_in_slot.shape[1]), complex, order="F")
        pull[border.row, slot[touch_of]] = -border.data
        weights = factorise(inside).solve(pull)
        row, slot = np.nonzero((node_in_slot[chain] >= 0) & (weights != 0))
        rows = np.append(rows, passive[row])
        columns = np.append(columns, node_in_slot[chain[row], slot])
        values = np.append(values, weights[row, slot])
    return sparse.csr_array((values, (rows, columns)), shape=(y.shape[0], len(kept)))

"""How a power flow's voltages and losses follow the power at some places, from its Jacobian."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.grid import incidence
from dss_opf.network.parts import Loading, Pairs
from dss_opf.network.powerflow import Flow
from dss_opf.network.realform import Sparse, factorise, real_matrix

# Right-hand sides in one solve. More are no faster, and each is as long as the feeder.
BATCH = 32


def across(flow: Flow, pairs: Pairs) -> Sparse:
    """The voltage across each pair, from those of the flow's nodes."""
    grid = flow.grid
    return incidence(pairs.node_a, pairs.node_b, len(grid.network.nodes))[:, grid.kept]


def injected(flow: Flow, pairs: Pairs) -> tuple[Sparse, Sparse]:
    """The current balance by the kW, and by the kvar, injected across each pair of kept nodes."""
    rows = across(flow, pairs)
    per_kw = rows.T @ sparse.diags_array(-1 / np.conj(rows @ flow.v_pu))
    return per_kw, -1j * per_kw


def of_devices(flow: Flow, loading: Loading, devices: ndarray) -> tuple[Sparse, Sparse]:
    """The same by some devices' own kW and kvar, which their legs share and their curves scale."""
    network, u = flow.grid.network, flow.u_pu
    curve = loading.curves.evaluate(np.abs(u) / loading.rated_pu)[0]
    places = np.arange(len(u)), network.legs.device
    per_kw, per_kvar = (
        sparse.csc_array(
            (network.leg_share * np.conj(power / u), places), (len(u), len(network.devices))
        )[:, devices]
        for power in (curve[:, 0], 1j * curve[:, 1])
    )
    return flow.grid.legs_t @ per_kw, flow.grid.legs_t @ per_kvar


def derivatives(flow: Flow, pairs: Pairs, currents: Sparse) -> tuple[ndarray, ndarray]:
    """Of each pair's voltage magnitude over its nominal, and of the losses in kW.

    `currents` has a column for each cause: the derivative of the current balance by it. There is a
    solve for each pair or for each cause, whichever are fewer, and one for the losses.
    """
    factors, rows = factorise(flow.jacobian()), across(flow, pairs)
    u = rows @ flow.v_pu
    gradients = real_matrix(sparse.diags_array(u.conj() / np.abs(u) / pairs.nominal_pu) @ rows)[::2]
    causes = -real_matrix(currents)[:, ::2].T.tocsr()
    losses = causes @ factors.solve(flow.grid.loss_gradient(flow.v_pu).view(float), trans="T")

    voltages = np.empty((len(pairs), currents.shape[1]))
    adjoint = len(pairs) < currents.shape[1]
    given, taken, out = (
        (gradients, causes, voltages) if adjoint else (causes, gradients, voltages.T)
    )
    for start in range(0, len(out), BATCH):
        batch = slice(start, start + BATCH)
        solved = factors.solve(given[batch].toarray().T, trans="T" if adjoint else "N")
        out[batch] = (taken @ solved).T
    return voltages, losses

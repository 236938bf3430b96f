"""The two models of a branch, and the maps g1 and g2 between them.

Both hold one positive semidefinite block for each link, whose first part is the voltage V_j at
its top. They differ in the second part, and so in what the link's equations are written with:

    branch flow    (V_j, J):    V_k = A V_j - z J        [[v, S], [Sᴴ, ℓ]]
    bus injection  (V_j, V_k):  J = y (A V_j - V_k)      [[W_jj, W_jk], [W_kj, W_kk]]
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray


def _branch_flow(z: ndarray, size: float) -> ndarray:
    """The block holds J itself, over its size, or less in a direction in which z is huge."""
    _, gain, axes = np.linalg.svd(z * size)
    return (
        size * (axes.conj().T / np.maximum(gain, 1.0)) @ axes
        if gain[0] > 1
        else size * np.eye(len(z))
    )


def _bus_injection(z: ndarray, size: float) -> ndarray:
    """The block holds V_k, as its scaled difference from A V_j, and the admittance gives J.

    Across a short line V_k equals V_j to five digits, which W itself would spend on nothing.
    """
    y = np.linalg.inv(z)
    return y * (size / np.linalg.norm(y, 2))


# For each model, J from the block's second part, given the link's impedance and J's likely size.
MODELS: dict[str, Callable[[ndarray, float], ndarray]] = {
    "bfm": _branch_flow,
    "bim": _bus_injection,
}


def _congruence(block: ndarray, first: ndarray, second: ndarray) -> ndarray:
    count = first.shape[1]
    change = np.block([[np.eye(count), np.zeros((count, len(second)))], [first, second]])
    return change @ block @ change.conj().T


def g1(w: ndarray, a: ndarray, z: ndarray) -> ndarray:
    """A link's branch flow block from its bus injection block. X, ρ and s carry over."""
    y = np.linalg.inv(z)
    return _congruence(w, y @ a, -y)


def g2(flow: ndarray, a: ndarray, z: ndarray) -> ndarray:
    """A link's bus injection block from its branch flow block."""
    return _congruence(flow, a, -z)

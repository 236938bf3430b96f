"""What the devices are asked for at one step, whatever the voltage then is."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network

# A device that draws less than this share of its nominal power has dropped out.
_DROPPED_OUT = 1e-6


def nominal_kva(network: Network, v_pu: ndarray, drawn_kva: ndarray) -> ndarray:
    """Each device's kW + j kvar at rated voltage, given what it draws at the voltages `v_pu`.

    One that has dropped out tells nothing, and keeps the power that `network` gives it.
    """
    legs, devices = network.legs, network.devices
    across = np.abs(network.leg_voltages(v_pu)) / legs.rated_pu
    factors = network.curves.evaluate(across)[0] * network.leg_share[:, None]
    parts = []
    for factor, drawn, own in zip(
        factors.T, (drawn_kva.real, drawn_kva.imag), (devices.kw, devices.kvar), strict=True
    ):
        total = np.bincount(legs.device, factor, len(devices))
        known = (np.abs(total) > _DROPPED_OUT) & np.isfinite(drawn)
        parts.append(np.divide(drawn, total, out=own.astype(float), where=known))
    return parts[0] + 1j * parts[1]

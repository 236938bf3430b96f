"""The voltage by which OpenDSS scales a device's curve, which is not always the `kV` it shows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements

SQRT3 = 3**0.5
# A new device shows the first of these, and works to the second until that is calculated anew.
_SHOWN_KV, _INITIAL_KV = 12.47, 7.2
# The classes in which `Phases` does not have it calculated anew, as `kV` and `Conn` do.
_BLIND_TO_PHASES = ("generator", "storage")


def leg_kv(
    elements: Elements, kind: str, explains: Callable[[ndarray], ndarray]
) -> tuple[ndarray, list[str]]:
    """The rated kV across each device's legs, and a caveat if that is unlikely to be meant.

    `explains` says whether each device draws in OpenDSS what it would with some such ratings.
    """
    kv, phases, delta = elements.floats("kv"), elements.count("Phases"), elements.ints("conn") == 1
    shown_kv = kv / np.where(~delta & (phases > 1), SQRT3, 1.0)
    blind = kind in _BLIND_TO_PHASES
    if not (blind or (kv == _SHOWN_KV).any()):
        return shown_kv, []
    kv_at, conn_at, phases_at, like_at = elements.order_set("kv", "conn", "phases", "like")
    calculated_at = np.maximum.reduce([kv_at, conn_at, phases_at * (not blind)])
    initial = (calculated_at == 0) & (kv == _SHOWN_KV)
    early = ~initial & (phases == 1) & (phases_at > calculated_at)
    if not (initial | early).any():
        return shown_kv, []
    kept_kv = np.select([initial, early], [_INITIAL_KV, kv / SQRT3], shown_kv)
    # That order is no proof: `Phases=1` may only have been repeated, as it often is after `Like`.
    by_kept, by_shown = explains(kept_kv), explains(shown_kv)
    kept = np.where(by_kept != by_shown, by_kept, initial | (like_at == 0))
    names = elements.names[early & kept]
    words = (
        "These have Phases=1 after their kV, so OpenDSS rates them at that kV over √3: "
        f"{listing(names)}. Put Phases first, and give the kV across the device."
    )
    return np.where(kept, kept_kv, shown_kv), [Caveat(words)] if len(names) else []

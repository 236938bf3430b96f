"""One instant of a circuit's LoadShapes, in place of the snapshot."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.feeder import Network
from dss_opf.network.profiles import nominal_kva
from dss_opf.notes import Caveat
from dss_opf.opendss.control_state import restoring_commands
from dss_opf.opendss.shapes import read_shapes


def clock_options(hour: float) -> str:
    """The options of `Set` that put the clock at an hour. `Hour` alone takes whole ones."""
    whole, seconds = divmod(round(3600 * hour, 6), 3600)
    return f"Hour={whole:.0f} Sec={seconds:.15g}"


def instant_commands(dss: Any, hour: float, mode: str | None) -> tuple[list[str], list[str]]:
    """Commands after which every `Solve` is at this hour, and notes on the shapes."""
    shapes = read_shapes(dss)
    mode = mode or shapes.usual_mode(hour)
    followed = shapes.followed(mode)
    notes = [f"This is hour {hour:g} of the {mode} shapes. Batteries hold what the script says."]
    if not followed:
        remedy = "Give the devices LoadShapes" + ", or give another --mode" * bool(
            shapes.daily or shapes.yearly
        )
        notes = [Caveat(f"--hour changes nothing, since nothing has a {mode} shape. {remedy}.")]
    elif flat := [n for n in shapes.elements if n.startswith("pvsystem.") and n not in followed]:
        notes.append(
            Caveat(
                f"These have no {mode} shape, so --hour leaves their sun as it is: {listing(flat)}."
            )
        )
    # With a step of 0 the clock stands still, and so does the energy in the batteries.
    # `Set Mode` resets the controls, so what they have done is put back after it.
    mode_line = f"Set Mode={mode} Number=1 StepSize=0 {clock_options(hour)}"
    return [mode_line, *restoring_commands(dss)], notes


def with_shaped_loads(network: Network, v_pu: ndarray, drawn_kva: ndarray) -> Network:
    """The network with each load at the power that OpenDSS's clock gives it."""
    own, kva = network.devices, nominal_kva(network, v_pu, drawn_kva)
    load, columns = own.kind == "load", dict[str, ndarray]()
    for name, now in (("kw", kva.real), ("kvar", kva.imag)):
        shaped = {name: now, f"{name}_min": np.minimum(now, 0), f"{name}_max": np.maximum(now, 0)}
        columns |= {key: np.where(load, value, getattr(own, key)) for key, value in shaped.items()}
    return replace(network, devices=replace(own, **columns))

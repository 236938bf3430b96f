"""One instant of a circuit's LoadShapes, in place of the snapshot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network.feeder import Network
from dss_opf.network.profiles import nominal_kva
from dss_opf.notes import Caveat
from dss_opf.opendss.read.shapes import read_shapes
from dss_opf.opendss.script.prepared import Script

# The engine's number for that mode.
_SNAPSHOT = 0


def clock_options(hour: float) -> str:
    """The options of `Set` that put the clock at an hour. `Hour` alone takes whole ones."""
    whole, seconds = divmod(round(3600 * hour, 6), 3600)
    return f"Hour={whole:.0f} Sec={seconds:.15g}"


def instant_command(dss: Any, hour: float, mode: str | None) -> tuple[str, list[str]]:
    """The command after which every `Solve` is at this hour, and notes on the shapes."""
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
    return f"Set Mode={mode} Number=1 StepSize=0 {clock_options(hour)}", notes


@contextmanager
def at_one_instant(dss: Any, script: Script) -> Iterator[None]:
    """Around a script of setpoints: refuse it if it is for another time than the circuit's."""
    facts, solution = script.facts, dss.Solution
    in_snapshot, clock = solution.Mode() == _SNAPSHOT, (solution.Mode(), solution.DblHour())
    problem, hour = "", facts.clock_hour or 0.0
    if facts.leaves_snapshot and not facts.clock_stands:
        problem = (
            "plays a time series, and validate judges one instant. "
            "Keep the commands of one step, without Set Mode."
        )
    elif facts.leaves_snapshot and (in_snapshot or abs(hour - clock[1]) > 1e-6):
        problem = f"is for another instant. Give --hour {hour:g}, or remove its Set Mode."
    else:
        yield
        if not in_snapshot and clock != (solution.Mode(), solution.DblHour()):
            problem = "sets the mode or the clock. Remove that line, or leave out --hour."
    if problem:
        raise InputError(f"{script.path} {problem}", file=str(script.path))


def with_shaped_loads(network: Network, v_pu: ndarray, drawn_kva: ndarray) -> Network:
    """The network with each load at the power that OpenDSS's clock gives it."""
    own, kva = network.devices, nominal_kva(network, v_pu, drawn_kva)
    load, columns = own.kind == "load", dict[str, ndarray]()
    for name, now in (("kw", kva.real), ("kvar", kva.imag)):
        shaped = {name: now, f"{name}_min": np.minimum(now, 0), f"{name}_max": np.maximum(now, 0)}
        columns |= {key: np.where(load, value, getattr(own, key)) for key, value in shaped.items()}
    return replace(network, devices=replace(own, **columns))

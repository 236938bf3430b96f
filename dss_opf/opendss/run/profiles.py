"""What a time series needs of a circuit: a survey of it, and shapes of our own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.network.storage import Batteries
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.branches import SOURCE_KINDS
from dss_opf.opendss.read.devices import KINDS, VOLTAGE_HOLDING, require
from dss_opf.opendss.read.shapes import Shapes, read_shapes
from dss_opf.opendss.run.commands import stood_for
from dss_opf.opendss.run.engine import CONTROLS_OFF
from dss_opf.opendss.run.replay import Replay
from dss_opf.text import for_dss

_OWN_CONTROLS = (
    "regcontrol",
    "capcontrol",
    "invcontrol",
    "expcontrol",
    "storagecontroller",
    "gendispatcher",
)


@dataclass(frozen=True, eq=False)
class Profile:
    """A value for each step, which some elements follow in place of their own shapes."""

    elements: tuple[str, ...]
    values: ndarray
    actual: bool = False


def profile_commands(
    dss: Any, profiles: Mapping[str, Profile], step_s: float, start_hour: float
) -> list[str]:
    """Define each profile as a LoadShape, and have its elements, or their stand-ins, follow it."""
    if not profiles:
        return []
    present: dict[str, list[str]] = {}
    for name in Elements(dss, *KINDS, *SOURCE_KINDS).names:
        present.setdefault(stood_for(name)[0], []).append(name)
    lines = []
    for number, profile in enumerate(profiles.values(), len(dss.LoadShape.AllNames())):
        shape = f"dss_opf_{number}"
        lines.append(shape_command(shape, profile, step_s, start_hour))
        followers = (name for element in profile.elements for name in present.get(element, ()))
        lines += [f"Edit {for_dss(name)} Daily={shape} Yearly={shape}" for name in followers]
    return lines


def shape_command(shape: str, profile: Profile, step_s: float, start_hour: float) -> str:
    """Define a LoadShape that gives each step its value of a profile."""
    values, clock = profile.values.tolist(), f"sinterval={step_s:.15g}"
    if start_hour:
        # Evenly spaced points count from hour 0. A spare point keeps the last from wrapping.
        values.append(values[-1])
        hours = start_hour + step_s / 3600 * np.arange(1, len(values) + 1)
        clock = f"interval=0 hour=[{' '.join(map(repr, hours.tolist()))}]"
    return (
        f"New LoadShape.{shape} npts={len(values)} {clock} "
        f"mult=[{' '.join(map(repr, values))}] UseActual={'yes' if profile.actual else 'no'}"
    )


def read_batteries(dss: Any, names: ndarray) -> Batteries:
    """The named batteries, as the circuit stands."""
    every = Elements(dss, "storage")
    chosen = every.take(np.array([list(every.names).index(name) for name in names], int))
    rated_kwh = chosen.floats("kwhrated")
    charge, discharge = (chosen.floats(key) / 100 for key in ("%effcharge", "%effdischarge"))
    require(chosen, rated_kwh > 0, "kWhrated must be above 0")
    require(
        chosen,
        (np.minimum(charge, discharge) > 0) & (np.maximum(charge, discharge) <= 1),
        "%EffCharge and %EffDischarge must be above 0 and at most 100",
    )
    curves = np.full(len(chosen), None, object)
    for row, curve in enumerate(chosen.texts("effcurve")):
        if curve:
            dss.XYCurves.Name(curve)
            curves[row] = np.array([dss.XYCurves.XArray(), dss.XYCurves.YArray()], float)
            if (np.diff(curves[row][0]) <= 0).any():
                raise InputError(
                    f"{names[row]}: its EffCurve's x values must rise. Correct XYCurve.{curve}.",
                    element=names[row],
                )
    return Batteries(
        chosen.names,
        rated_kwh,
        rated_kwh * chosen.floats("%reserve") / 100,
        chosen.floats("kwhstored"),
        charge,
        discharge,
        chosen.floats("kwrated") * chosen.floats("%idlingkw") / 100,
        chosen.floats("kva"),
        curves,
    )


def survey(replay: Replay, stored: ndarray) -> tuple[Shapes, Batteries, Batteries | None, bool]:
    """The shapes, the batteries `stored`, all batteries, and whether any controls act.

    A battery that gets no setpoint may have impossible ratings, which leaves None for them all.
    """
    dss, devices, every = replay.circuit.dss, replay.network.devices, None
    with suppress(InputError):
        every = read_batteries(dss, devices.name[devices.kind == "storage"])
    controlled = (
        len(Elements(dss, *_OWN_CONTROLS)) > 0 and dss.Solution.ControlMode() != CONTROLS_OFF
    )
    # A generator that holds its own voltage takes no notice of ControlMode.
    controlled |= VOLTAGE_HOLDING in Elements(dss, "generator").ints("model")
    return read_shapes(dss), read_batteries(dss, stored), every, controlled

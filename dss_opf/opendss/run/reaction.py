"""What a feeder's own controls make of some setpoints, at one instant."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dss_opf.network.feeder import Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run import live
from dss_opf.opendss.run.replay import Meter, Reading, Replay
from dss_opf.opendss.script.prepared import Script


@dataclass(frozen=True, eq=False)
class Reaction:
    """The state that the controls reached."""

    setpoints: Setpoints
    network: Network
    reading: Reading
    controls: dict[str, list[str]]  # each control, and the elements that it moves
    hunting: list[str]  # the controls that never settle
    script_lines: list[str] = field(default_factory=list)


def react_to_table(replay: Replay, setpoints: Setpoints) -> Reaction:
    """Apply setpoints to a circuit as it stands, with its controls live on all other elements."""
    dss = replay.circuit.dss
    controls = live.governed_by(dss)
    replay.send(live.release_commands(dss, setpoints.element))
    replay.apply(setpoints)
    converged, solves, hunting = _settle(replay)
    network = replay.network
    if converged and not hunting:
        network = live.reached(dss, network, setpoints.element)
    lines = [*replay.script_lines, *solves]
    return Reaction(setpoints, network, replay.read(converged), controls, hunting, lines)


def react_to_script(
    replay: Replay, script: Script, asked: Setpoints
) -> tuple[Reaction, dict[str, int]]:
    """Run a script that asks for `asked`, and say where the taps and capacitors in it end up.

    Parting them from the controls is the script's own affair.
    """
    dss, network = replay.circuit.dss, replay.network
    replay.circuit.run_script(script)
    converged, _, hunting = _settle(replay)
    controls = live.governed_by(dss)
    # Editing a StorageController resets its batteries, which is no setpoint for them.
    reset = {name for names in controls.values() for name in names if name.startswith("storage.")}
    reset -= script.facts.edited.keys()
    asked = asked.take(np.array([name not in reset for name in asked.element], bool))
    powers = asked.powers
    meter = Meter(dss, network, live.present_names(dss, powers.element, powers.leg))
    discrete = live.reached(dss, network, ()).discrete
    if converged:
        network = live.reached(dss, network, asked.element)
    reaction = Reaction(asked, network, meter.read(converged), controls, hunting)
    return reaction, {name: discrete[name].position for name in asked.positions}


def _settle(replay: Replay) -> tuple[bool, list[str], list[str]]:
    try:
        return *live.settle(replay.circuit), []
    except live.Hunting as error:
        return True, [], error.controls

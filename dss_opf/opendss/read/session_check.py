"""Check that the copy of a session has the session's voltages."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.feeder import Feeder
from dss_opf.notes import Caveat, caveats
from dss_opf.opendss.read.session import Session, session_error, solving

# The session stopped iterating at a step of its tolerance, and may be a few such steps short.
_STEPS_SHORT = 5
_ROUNDING_PU = 1e-6
# Inverter controls stop anywhere within their own tolerances, which by default allow about this.
_GOVERNED_PU = 3e-3


def checked_against(session: Session, feeder: Feeder) -> Feeder:
    """The feeder, with a caveat if controls have settled a little apart. Any more is refused."""
    network, nodes = feeder.network, feeder.network.node_names
    solve = solving(in_time=bool(session.instant))
    if odd := sorted(session.volts.keys() ^ set(nodes)):
        raise session_error(f"its solution and its circuit differ in {listing(odd)}. {solve}")
    theirs = np.array([session.volts[node] for node in nodes]) / network.base_volts
    errors = np.abs(theirs - feeder.opendss_v_pu)
    worst = int(np.argmax(errors))
    allowed = _STEPS_SHORT * float(session.options["tolerance"]) + _ROUNDING_PU
    if errors[worst] <= allowed + network.resolution_pu:
        return feeder
    apart = f"{errors[worst]:.2g} pu from the session's at node {nodes[worst]}"
    live = session.controls_live
    if live and network.devices.governed.any() and errors[worst] <= allowed + _GOVERNED_PU:
        note = (
            f"Our copy's voltage is {apart}, since the controls of inverters and generators stop "
            "anywhere within their tolerances. Tighten those for a closer copy."
        )
        return replace(feeder, notes=(*feeder.notes, Caveat(note)))
    causes = [
        f"Our copy's voltage is {apart}.",
        *caveats(feeder.script.notes),
        solve,
        "To keep taps or capacitors where their controls would not, Set ControlMode=off." * live,
        "Our controls do not wait for their delays; for the same, Set ControlMode=static."
        * (live and session.options["controlmode"].lower() != "static"),
        "If that does not help, Set Tolerance=1e-8, or make the edit in the script: OpenDSS shows "
        "some later ones without solving with them, such as a load's kV set through the API.",
    ]
    raise session_error(
        "its solution is not that of its circuit. " + " ".join(filter(None, causes))
    )

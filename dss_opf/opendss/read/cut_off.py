"""Say why no source reaches any of a circuit's devices."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, did_you_mean, listing
from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, Buses, Devices, Nodes, with_ground


def cut_off(
    buses: Buses, nodes: Nodes, branches: Branches, devices: Devices, opened: ndarray
) -> InputError:
    """The error for a circuit whose devices are all de-energised, with the likeliest cause."""
    what = f"every device is de-energised ({listing(devices.name)})"
    if opened.all():
        return InputError(f"{what}, since each is opened. Close them.")
    live = np.bincount(nodes.bus, nodes.energised, len(buses)) > 0
    wired = branches.node != GROUND
    branch, bus = branches.layout[0][wired], nodes.bus[branches.node[wired]]
    between = np.intersect1d(branch[live[bus]], branch[~live[bus]])
    if len(between):
        names = branches.name[between]
        return InputError(
            f"{what}, since this is open: {listing(names)}. Close it; if a fuse, relay, recloser "
            "or SwtControl opened it, correct or disable that.",
            element=names[0],
        )
    reached = buses.name[live]
    # A dead bus that one branch ends at, and that serves nobody, is where a name went wrong.
    ends = np.bincount(np.unique([bus, branch], axis=1)[0], minlength=len(buses)) == 1
    ends[devices.bus] = False
    loose = [*buses.name[ends & ~live], *buses.name[devices.bus]]
    name = next((name for name in loose if did_you_mean(name, reached)), loose[0])
    return InputError(
        f"{what}. The source reaches only {listing(reached)}, and nothing joins bus '{name}' to "
        f"that.{did_you_mean(name, reached)} Check the names of buses and nodes, and look for a "
        "disabled line or transformer."
    )


def on_open_conductors(nodes: Nodes, branches: Branches, devices: Devices) -> InputError:
    """The error for a circuit whose devices have no more than stray voltage across them."""
    what = f"every device is de-energised ({listing(devices.name)})"
    branch = branches.layout[0]
    fed = np.unique(branch[with_ground(nodes.energised, False)[branches.node]])
    opened = np.intersect1d(branch[branches.opened & (branches.kind != "capacitor")[branch]], fed)
    if len(names := branches.name[opened]):
        return InputError(
            f"{what}, since a phase or the neutral is open: {listing(names)}. Close it.",
            element=names[0],
        )
    return InputError(
        f"{what}, since each has a conductor that leads nowhere. Check their nodes, and that "
        "their neutral is grounded."
    )

"""Check what was read of the branches against OpenDSS's own account of the power.

The replay reads a circuit as the importer does, so it cannot catch a misreading that they share.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network import topology
from dss_opf.network.parts import Branches, with_ground
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.branches import KINDS, SOURCE_KINDS

# Shares of the terms that cancel in a branch's losses, and of all the power that changes hands.
ROUNDING, BALANCE = 1e-12, 2e-3
# Shunt elements' losses earn a note from this share of all losses.
NOTABLE = 1e-3
# A Fault that conducts less than this only ties down a floating part.
FAULT_SIEMENS = 1e-4


def check_balance(dss: Any, branches: Branches, volts: ndarray, drawn_kva: ndarray) -> list[str]:
    """Refuse a circuit whose powers do not add up, and note losses that OpenDSS does not count."""
    elements, count = Elements(dss, *KINDS), len(branches)
    branch, _, conductor = branches.layout
    row, column = topology.matrix_entries(branches)
    v = with_ground(volts)[branches.node]
    terms = v[row] * np.conj(branches.y_siemens * v[column]) / 1000
    noise_kw = ROUNDING * np.bincount(branch[row], np.abs(terms), count) + 1e-9
    ours_kw = np.bincount(row, terms.real, len(v))
    metered_kw = (v * elements.amps().conj()).real / 1000
    # OpenDSS leaves an autotransformer's neutrals out of its losses.
    counted = (branches.kind != "autotrans")[branch] | (conductor < branches.phases[branch])
    theirs_kw = elements.losses_kva().real
    for kw in (ours_kw, metered_kw):
        losses_kw = np.bincount(branch, kw * counted, count)
        for at in np.flatnonzero(~(np.abs(losses_kw - theirs_kw) <= noise_kw))[:1]:
            raise InputError(
                f"{branches.name[at]} cannot be modelled: it loses {theirs_kw[at]:.4f} kW in "
                f"OpenDSS but {losses_kw[at]:.4f} kW as it was read. Replace it, or disable it.",
                element=branches.name[at],
            )

    source_kva = -Elements(dss, *SOURCE_KINDS).powers_kva()
    losses_kw = np.bincount(branch, ours_kw, count)
    taken_kw = losses_kw.sum() + drawn_kva.real.sum()
    gross_kva = np.abs(source_kva).sum() + np.abs(drawn_kva).sum()
    if not abs(source_kva.real.sum() - taken_kw) <= BALANCE * gross_kva + noise_kw.sum() + 1e-3:
        raise InputError(
            f"the sources give {source_kva.real.sum():.4f} kW in OpenDSS, but the branches and "
            f"devices take {taken_kw:.4f} kW. Look for a device that is opened, or whose neutral "
            "has no path to ground."
        )
    shunt_kw = losses_kw * elements.shunts()
    return [*_shunt_notes(branches, shunt_kw, np.abs(losses_kw).sum()), *_faults(branches, volts)]


def _shunt_notes(branches: Branches, shunt_kw: ndarray, all_kw: float) -> list[str]:
    notes: list[str] = []
    lossy = shunt_kw > NOTABLE * all_kw + 1e-3
    if lossy.any():
        notes.append(
            f"The losses include {shunt_kw.sum():.4g} kW in shunt elements, which OpenDSS's own "
            f"total leaves out: {listing(branches.name[lossy])}."
        )
    return notes


def _faults(branches: Branches, volts: ndarray) -> list[str]:
    """A caveat on the Fault elements that conduct."""
    live = ~branches.opened & (with_ground(volts)[branches.node] != 0)
    live &= np.abs(branches.own_siemens) > FAULT_SIEMENS
    rows = np.unique(branches.layout[0][live])
    names = branches.name[rows[branches.kind[rows] == "fault"]]
    words = f"The circuit is faulted: {listing(names)}. Disable it if unmeant."
    return [Caveat(words)] if len(names) else []

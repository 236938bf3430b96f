"""Import tap changers and capacitor banks, read where they stand, and move them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.adjustable import Adjustable, Capacitor, Tap
from dss_opf.network.parts import WOUND, Branches
from dss_opf.notes import Caveat
from dss_opf.opendss.branches import rebuild_matrices, series_ends
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.outages import PROTECTION, open_switches
from dss_opf.text import for_dss


def regulated_elements(dss: Any, controls: Elements) -> list[str]:
    """The transformer or autotransformer of each RegControl, which gives only a bare name."""
    autos = set(Elements(dss, "autotrans").names) if len(controls) else set()
    if autos:
        autos -= {f"autotrans.{n.partition('.')[2]}" for n in Elements(dss, "transformer").names}
    names = [name.lower() for name in controls.texts("transformer")]
    return [f"autotrans.{n}" if f"autotrans.{n}" in autos else f"transformer.{n}" for n in names]


def read_taps(dss: Any, branches: Branches) -> dict[str, Tap]:
    """The tap changers: a RegControl's winding, or else a transformer's second."""
    winding_of: dict[str, int] = {}
    # For each element under an enabled RegControl, the windings that are free to move.
    free: dict[str, list[int]] = defaultdict(list)
    for enabled in (False, True):
        controls = Elements(dss, "regcontrol", enabled=enabled)
        columns = controls.ints("tapwinding").tolist(), controls.ints("maxtapchange").tolist()
        for name, winding, most in zip(regulated_elements(dss, controls), *columns, strict=True):
            winding_of[name] = winding
            if enabled:
                free[name] += [winding] * (most > 0)
    winding_of |= {name: windings[-1] for name, windings in free.items() if windings}

    taps = {}
    for kind in WOUND:
        elements, rows = Elements(dss, kind), np.flatnonzero(branches.kind == kind)
        windings = np.array([winding_of.get(name, 2) for name in branches.name[rows]], int)
        elements.set_ints("wdg", windings)
        ranges = (elements.floats(name).tolist() for name in ("tap", "mintap", "maxtap"))
        each = zip(
            rows.tolist(),
            windings.tolist(),
            *ranges,
            elements.ints("numtaps").tolist(),
            strict=True,
        )
        for at, (row, winding, ratio, low, high, steps) in enumerate(each):
            if steps <= 0 or high <= low:
                continue
            name, y_siemens, joints = branches.name[row], branches.admittance_siemens(row), None
            if kind == "autotrans":
                one = elements.take(np.array([at]))
                y_siemens = one.admittances_siemens().reshape(len(y_siemens), -1).T
                joints = series_ends(one)
            taps[name] = Tap(
                name,
                row,
                winding,
                ratio,
                low,
                high,
                steps,
                # The middle of the range, or the tap above it: an odd number of steps misses it.
                (low + high) / 2 + steps % 2 * (high - low) / steps / 2,
                regulated=name in free,
                locked=name in free and not free[name],
                one_of_several=len(set(free.get(name, ()))) > 1,
                y_siemens=y_siemens,
                tapped=np.arange(len(y_siemens)) // branches.conductors[row] == winding - 1,
                joints=joints,
            )
    return taps


def taps_now(dss: Any, branches: Branches, taps: Mapping[str, Tap]) -> dict[str, Tap]:
    """The same tap changers, with the same numbering, where they stand in `dss`."""
    now = read_taps(dss, branches)
    return {
        name: replace(now[name], zero_ratio=tap.zero_ratio) if name in now else tap
        for name, tap in taps.items()
    }


def tap_ratio(dss: Any, name: str, winding: int) -> float:
    """The present ratio of one winding."""
    dss.Circuit.SetActiveElement(name)
    element = Elements.active(dss, name.partition(".")[0])
    element.set_ints("wdg", np.array([winding]))
    return float(element.floats("tap")[0])


def tap_command(name: str, winding: int, ratio: float) -> str:
    """Set the ratio of one winding."""
    return f"Edit {for_dss(name)} Wdg={winding} Tap={ratio:.15g}"


def position_commands(element: Adjustable, position: int) -> list[str]:
    """Move a tap changer, or close a bank's first steps."""
    if isinstance(element, Tap):
        return [tap_command(element.name, element.winding, element.ratio_at(position))]
    return _bank_commands(element.name, element.high, element.open_phases, position)


def _bank_commands(name: str, steps: int, open_phases: tuple[int, ...], closed: int) -> list[str]:
    # A CapControl switches the terminal too. Single phases that are open are no work of its.
    word, states = for_dss(name), " ".join("1" if step < closed else "0" for step in range(steps))
    reopened = [f"Open {word} 1 {phase}" for phase in open_phases]
    return [f"Close {word} 1", *reopened, f"Edit {word} States=[{states}]"]


def _open_phases(banks: Elements) -> list[tuple[int, ...]]:
    """The open phases at each bank's first terminal."""
    return [
        tuple(phase for terminal, phase in opened if terminal == 1 and phase <= phases)
        for opened, phases in zip(banks.open_conductors(), banks.count("Phases"), strict=True)
    ]


def steps_closed(banks: Elements) -> ndarray:
    """How many of each bank's steps are in service."""
    connected = np.array([len(phases) for phases in _open_phases(banks)]) < banks.count("Phases")
    return np.array([states.count("1") for states in banks.lists("states")], int) * connected


def bank_notes(dss: Any) -> list[str]:
    """A caveat on banks whose steps OpenDSS does not size as the script does."""
    banks = Elements(dss, "capacitor")
    names = banks.names[np.array([len(set(kvar)) > 1 for kvar in banks.lists("kvar")], bool)]
    words = "OpenDSS gives every step of these banks the kvar of the first"
    remedy = "Define a Capacitor for each size of step."
    return [Caveat(f"{words}: {listing(names)}. {remedy}")] if len(names) else []


def _isolated(dss: Any) -> set[str]:
    """The elements that protection or a locked switch holds open, which is not ours to close."""
    switches = Elements(dss, "swtcontrol")
    unlocked = switches.names[switches.ints("lock") == 0]
    held = open_switches(dss, *PROTECTION, "swtcontrol")
    return {element for control, element in held.items() if control not in unlocked}


def read_capacitors(dss: Any, branches: Branches) -> dict[str, Capacitor]:
    """Each bank's matrix at every position. This switches them, so read it last."""
    banks = Elements(dss, "capacitor")
    if not len(banks):
        return {}
    rows, steps = np.flatnonzero(branches.kind == "capacitor"), banks.ints("numsteps")
    closed, order = steps_closed(banks), branches.order[rows]
    isolated = _isolated(dss)
    each = zip(banks.names, _open_phases(banks), branches.phases[rows], strict=True)
    stay_open = [
        opened if len(opened) < phases or name in isolated else () for name, opened, phases in each
    ]
    samples = [[np.zeros((size, size), complex)] for size in order]
    for position in range(1, steps.max() + 1):
        for name, count, opened in zip(banks.names, steps, stay_open, strict=True):
            dss.Commands(_bank_commands(name, count, opened, position))
        rebuild_matrices(dss)
        matrices = np.split(banks.admittances_siemens(), np.cumsum(order**2)[:-1])
        for sample, matrix, size in zip(samples, matrices, order, strict=True):
            sample.append(matrix.reshape(size, size).T)
    return {
        name: Capacitor(name, int(row), int(position), np.array(sample[: count + 1]), opened)
        for name, row, position, sample, count, opened in zip(
            banks.names, rows, closed, samples, steps, stay_open, strict=True
        )
    }

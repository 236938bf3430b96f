"""Setpoints among a feeder's own controls: part the two, let the controls act, read the state."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from opendssdirect import DSSException

from dss_opf.errors import InputError
from dss_opf.network.discrete.taps import regulated_elements
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Devices
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read import branches, devices
from dss_opf.opendss.read.discrete import DiscreteReader
from dss_opf.opendss.run.engine import Circuit
from dss_opf.text import for_dss

# Controls of several: their class, their list, the class of a bare name, and whether weighted.
_LISTED = (
    ("invcontrol", "DERList", "pvsystem", False),
    ("expcontrol", "PVSystemList", "pvsystem", False),
    ("storagecontroller", "ElementList", "storage", True),
    ("gendispatcher", "GenList", "generator", True),
)
_METERING = ("capcontrol", "storagecontroller", "gendispatcher")
# The engine's number for that error.
_CONTROLS_UNSETTLED = 485
# An inverter's control stops short of its curve, and creeps nearer with each further solve.
_SETTLED, _MOST_SOLVES = 2e-8, 40
# A governed device has moved if its power has changed by this share of its size.
_MOVED = 1e-7


class Hunting(Exception):
    """The feeder's own controls do not come to rest."""

    def __init__(self, controls: list[str]) -> None:
        super().__init__(", ".join(controls))
        self.controls = controls


def governed_by(dss: Any) -> dict[str, list[str]]:
    """Each enabled control, and the elements that it moves."""
    regulators, switches = Elements(dss, "regcontrol"), Elements(dss, "capcontrol")
    banks = [f"capacitor.{name.lower()}" for name in switches.texts("capacitor")]
    targets = [*regulated_elements(DiscreteReader(dss), regulators), *banks]
    found = {n: [t] for n, t in zip([*regulators.names, *switches.names], targets, strict=True)}
    for kind, key, target, _ in _LISTED:
        controls = Elements(dss, kind)
        for name, items in zip(controls.names, controls.lists(key), strict=True):
            prefix = "" if kind == "invcontrol" else f"{target}."
            listed = [prefix + item.lower() for item in items]
            found[name] = listed or list(Elements(dss, target).names)
    return found


def release_commands(dss: Any, elements: Collection[str]) -> list[str]:
    """Take `elements` away from the controls that move them. The controls keep the rest.

    Send these before any setpoint, while the circuit is as it stands.
    """
    controls = OwnControls(dss)
    controls.check_meters(set(elements))
    return controls.releasing(set(elements))


class OwnControls:
    """The controls of a circuit as it stands, which give elements up and take them back."""

    def __init__(self, dss: Any) -> None:
        self._dss, self._moved = dss, governed_by(dss)
        self._kept = {control: [True] * len(names) for control, names in self._moved.items()}
        self._listed = dict(self._kept)  # a control that is disabled keeps its list
        self._weights: dict[str, list[str]] = {}
        for controls in (Elements(dss, kind) for kind, _, _, weighted in _LISTED if weighted):
            self._weights.update(zip(controls.names, controls.lists("weights"), strict=True))

    def releasing(self, taken: Collection[str]) -> list[str]:
        """The commands after which the controls move all their elements but those `taken`."""
        lines = []
        for control, targets in self._moved.items():
            kept, keep = self._kept[control], [name not in taken for name in targets]
            if any(keep) != any(kept):
                lines.append(f"{'Enable' if any(keep) else 'Disable'} {for_dss(control)}")
            if any(keep) and keep != self._listed[control]:
                lines.append(self._listing(control, keep))
                self._listed[control] = keep
            if any(keep) and not any(kept) and control.startswith("capcontrol."):
                lines += self._opened_if_off(targets[0])
            self._kept[control] = keep
        return lines

    def _listing(self, control: str, keep: list[bool]) -> str:
        kind = control.partition(".")[0]
        key = next(key for each, key, _, _ in _LISTED if each == kind)
        names = [n if kind == "invcontrol" else n.partition(".")[2] for n in self._moved[control]]
        line = f"Edit {for_dss(control)} {key}=[{_kept(names, keep)}]"
        if control in self._weights:
            line += f" Weights=[{_kept([*self._weights[control], *['1'] * len(keep)], keep)}]"
        return line

    def _opened_if_off(self, bank: str) -> list[str]:
        """A CapControl takes a bank for switched in while its terminal is closed."""
        states = DiscreteReader(self._dss).element(bank).lists("states")[0]
        return [f"Open {for_dss(bank)} 1"] * ("1" not in states)

    def check_meters(self, taken: set[str], at_times: Collection[str] = ()) -> None:
        """Refuse a meter on a device that is replaced, since it would read nothing.

        That is an inverter that leaves its control, and any device that is set only `at_times`.
        """
        governed = {name for names in self._moved.values() for name in names if name in taken}
        replaced = {name for name in governed if name.startswith(("pvsystem.", "storage."))}
        for kind in _METERING if replaced or at_times else ():
            controls = Elements(self._dss, kind)
            for name, text in zip(controls.names, controls.texts("element"), strict=True):
                if (element := text.lower()) in at_times:
                    why = "which has a row at only some steps. Give it one at every step"
                elif element in replaced and not taken.issuperset(self._moved[name]):
                    why = (
                        "which has a control of its own and a setpoint. Exclude that element in "
                        "the study file"
                    )
                else:
                    continue
                message = f"{name} measures {element}, {why}, or measure a line instead."
                raise InputError(message, element=name)


def _kept(words: list[str], keep: list[bool]) -> str:
    return " ".join(word for word, kept in zip(words, keep, strict=False) if kept)


def settle(circuit: Circuit) -> tuple[bool, list[str]]:
    """Solve until the controls rest: whether it converged, and the commands that repeat it.

    After those commands, one more `Solve` changes nothing. Raises `Hunting`.
    """
    dss, before = circuit.dss, None
    creeping = Elements(dss, "invcontrol", "expcontrol").names
    try:
        for solves in range(_MOST_SOLVES):
            if not circuit.solve():
                return False, []
            volts = np.abs(node_volts(dss))
            if not len(creeping) or (
                before is not None and (np.abs(volts - before) <= _SETTLED * (volts + 100)).all()
            ):
                return True, ["Solve"] * solves
            before = volts
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        raise Hunting(_pending(dss)) from None
    raise Hunting(list(creeping))


def _pending(dss: Any) -> list[str]:
    """The controls that still want to act."""
    dss.Solution.SampleControlDevices()
    rows = [row.split(",") for row in dss.CtrlQueue.Queue()[1:]]
    queued = {row[5].strip().lower() for row in rows if len(row) > 5}
    dss.CtrlQueue.ClearQueue()
    controls = list(governed_by(dss))
    return [name for name in controls if {name, name.partition(".")[2]} & queued] or controls


def reached(dss: Any, network: Network, elements: Collection[str]) -> Network:
    """The network with whatever its own controls have done in the solved circuit `dss`.

    That is taps, capacitors, switches, and the kW and kvar of governed devices. `elements`, the
    ones that have a setpoint, stay as `network` has them.
    """
    taken, now = set(elements), branches.read_branches(dss)
    y_siemens = now.y_siemens.copy()
    for name in taken & network.discrete.keys():
        row = network.discrete[name].branch
        span = slice(*now.y_start[row : row + 2])
        y_siemens[span] = network.branches.y_siemens[span]
    standing = DiscreteReader(dss, now).where_they_stand(network.discrete)
    return replace(
        network,
        branches=replace(network.branches, y_siemens=y_siemens),
        devices=_governed_now(dss, network, taken),
        discrete={n: own if n in taken else standing[n] for n, own in network.discrete.items()},
    )


def _governed_now(dss: Any, network: Network, taken: set[str]) -> Devices:
    own = network.devices
    kw, kvar = own.kw.copy(), own.kvar.copy()
    free = {name for name in own.name[own.governed] if name not in taken}
    for kind in {name.partition(".")[0] for name in free}:
        now = devices.read_devices(dss, kind, np.zeros(dss.Circuit.NumNodes(), int)).devices
        now = now.take(np.array([name in free for name in now.name], bool))
        rows = network.device_rows(now.name)
        kw[rows], kvar[rows] = now.kw, now.kvar
    return replace(own, kw=kw, kvar=kvar)


def differences(first: Network, second: Network) -> list[str]:
    """The elements that are in another state in the second network."""
    a, b = first.branches, second.branches
    entries = np.flatnonzero(np.abs(a.y_siemens - b.y_siemens) > 1e-9 * np.abs(a.y_siemens))
    rows = np.unique(np.searchsorted(a.y_start, entries, "right") - 1)
    c, d = first.devices, second.devices
    shift: ndarray = np.hypot(c.kw - d.kw, c.kvar - d.kvar)
    return [*a.name[rows], *c.name[shift > _MOVED * (np.hypot(c.kw_max, c.kvar_max) + 1)]]


def present_names(dss: Any, element: ndarray, leg: ndarray) -> list[str]:
    """What stands in the circuit for each device or leg: a stand-in, or else itself."""
    present = set(Elements(dss, *devices.KINDS).names)
    wanted = [f"{n}__leg{k}" if k else f"{n}__set" for n, k in zip(element, leg, strict=True)]
    return [name if name in present else own for name, own in zip(wanted, element, strict=True)]

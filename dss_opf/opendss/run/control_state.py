"""The state that a circuit's own controls, and the passing of time, can change."""

from __future__ import annotations

from typing import Any

from dss_opf.network.discrete.taps import regulated_elements, tap_command, tap_ratio
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.discrete import DiscreteReader
from dss_opf.text import for_dss

_SWITCHING_CONTROLS = ("swtcontrol", "fuse", "relay", "recloser")


def restoring_commands(dss: Any) -> list[str]:
    """Commands that bring taps, capacitors, switches and batteries back to where they are now."""
    controls, view = Elements(dss, "regcontrol"), DiscreteReader(dss)
    tapped = zip(regulated_elements(view, controls), controls.ints("tapwinding"), strict=True)
    commands = [tap_command(n, winding, tap_ratio(view, n, winding)) for n, winding in tapped]
    for name in [control.Capacitor() for control in dss.CapControls]:
        dss.Capacitors.Name(name)
        states = " ".join(map(str, dss.Capacitors.States()))
        commands.append(f"Edit {for_dss('Capacitor.' + name)} states=[{states}]")
        commands += _conductors(dss, f"Capacitor.{name}", 1)
    for kind in _SWITCHING_CONTROLS:
        for element, terminal in property_values(dss, kind, "SwitchedObj", "SwitchedTerm").values():
            commands += _conductors(dss, element, int(terminal))
    kept = ("kWhStored", "%Charge", "%Discharge", "State")
    for name, values in property_values(dss, "storage", *kept).items():
        settings = " ".join(f"{key}={value}" for key, value in zip(kept, values, strict=True))
        commands.append(f"Edit {for_dss('Storage.' + name)} {settings}")
    return commands


def still_acting(dss: Any) -> str:
    """Words that name the controls which still have actions pending."""
    dss.Solution.SampleControlDevices()
    rows = [row.split(",") for row in dss.CtrlQueue.Queue()[1:]]
    names = sorted({row[5].strip() for row in rows if len(row) > 5})
    return f" ({', '.join(names[:5])})" if names else ""


def property_values(dss: Any, class_name: str, *keys: str) -> dict[str, list[str]]:
    """These properties, as text, of each element of a class."""
    values = {}
    dss.Circuit.SetActiveClass(class_name)
    more = dss.ActiveClass.First()
    while more:
        values[dss.ActiveClass.Name()] = [dss.Properties.Value(key) for key in keys]
        more = dss.ActiveClass.Next()
    return values


def _conductors(dss: Any, element: str, terminal: int) -> list[str]:
    if not element or dss.Circuit.SetActiveElement(element) < 0:
        return []
    where = f"{for_dss(element)} {terminal}"
    phases = range(1, dss.CktElement.NumPhases() + 1)
    opened = [phase for phase in phases if dss.CktElement.IsOpen(terminal, phase)]
    return [f"Close {where}", *(f"Open {where} {phase}" for phase in opened)]

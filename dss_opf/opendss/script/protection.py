"""Switches, fuses, reclosers and relays, as EPRI's engine reads their curves and states."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script.reader import Place
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.syntax import Parameter, entries, word_set

SWITCHING = word_set("swtcontrol fuse recloser relay")
_STATES = word_set("state normal action")
_PICKUPS = {
    "phfastpickup": "phasetrip", "phslowpickup": "phasetrip",
    "gndfastpickup": "groundtrip", "gndslowpickup": "groundtrip",
}  # fmt: skip


@dataclass
class _Device:
    place: Place = field(default=Place("", 0))
    curves: set[str] = field(default_factory=set)
    # Multipliers of its curves, by EPRI's names.
    multipliers: dict[str, float] = field(default_factory=dict)
    # Every state that it was given is closed, and it is not locked.
    always_closed: bool = True


class Protection:
    """What a script has said so far of each such device."""

    def __init__(self, remark: Callable[[str, str, bool], None]) -> None:
        self._devices: dict[str, _Device] = {}
        self._remark = remark

    def without_curves(self) -> set[str]:
        """The fuses and reclosers that never trip."""
        return {
            element
            for element, device in self._devices.items()
            if element.partition(".")[0] in epri.DEFAULT_CURVES and not device.curves
        }

    def without_default_curves(self) -> dict[str, Place]:
        """Those that lack a curve which our engine would give them."""
        return {e: device.place for e, device in self._devices.items() if self.missing_curves(e)}

    def scaled_by_rating(self) -> dict[str, Place]:
        """The fuses whose curve is multiplied by `RatedCurrent`, as it was in older versions."""
        return {
            element: device.place
            for element, device in self._devices.items()
            if device.curves and device.multipliers.keys() == {"ratedcurrent"}
        }

    def missing_curves(self, element: str) -> list[str]:
        """The curves that our engine would give a device unasked."""
        defaults = epri.DEFAULT_CURVES.get(element.partition(".")[0], ())
        return [name for name in defaults if name not in self._devices[element].curves]

    def names(self, kind: str) -> list[str]:
        """The devices of a class."""
        return [element for element in self._devices if element.startswith(kind + ".")]

    def define(self, element: str, place: Place) -> bool:
        """Note a definition, and say whether it is the first."""
        first = element not in self._devices
        self._devices.setdefault(element, _Device(place))
        return first

    def read(
        self, element: str, given: list[Parameter], each: list[str]
    ) -> tuple[list[Parameter], list[Parameter]]:
        """The properties for our engine, and those that set states. `each` is whom they edit."""
        kind = element.partition(".")[0]
        devices = [self._devices[name] for name in each if name in self._devices]
        device = devices[0] if devices else _Device(always_closed=False)
        kept, switching = [], []
        for word in given:
            name, value = word.name, word.value.lower()
            if name == "like" and (model := self._devices.get(f"{kind}.{value}")):
                device.curves, device.multipliers = set(model.curves), dict(model.multipliers)
                device.always_closed = model.always_closed
            if name in epri.PROTECTION_CURVES:
                for edited in devices:
                    (edited.curves.discard if value == "none" else edited.curves.add)(name)
            is_time = kind != "swtcontrol" and value[0] not in "ytnf"
            if name in _STATES or name in ("lock", "like") or (name == "reset" and not is_time):
                switching.append(word)
            kept += self._setting(element, device, word)
        if not self._alike(kind, device, switching, given):
            kept = [word for word in kept if word.name == "like" or word not in switching]
            for edited in devices:
                edited.always_closed = False
        return kept, switching

    def _setting(self, element: str, device: _Device, word: Parameter) -> list[Parameter]:
        name, multipliers = word.name, device.multipliers
        if name == "singlephtrip":
            if word.value[0] in "yYtT":
                remark = f"{element} trips all phases together, since {epri.REASON}"
                self._remark(name, remark, bool(device.curves))
            return []
        if name == "curvemultiplier":
            multipliers[name] = number(word.value)
            return [word._replace(name="ratedcurrent")]
        if name == "ratedcurrent":
            multipliers[name] = number(word.value)
            return [] if "curvemultiplier" in multipliers and device.curves else [word]
        if name not in _PICKUPS:
            return [word]
        multipliers[name] = number(word.value)
        both = {multipliers[n] for n in multipliers if _PICKUPS.get(n) == _PICKUPS[name]}
        if len(both) == 1 or not all(map(math.isfinite, both)):
            return [word._replace(name=_PICKUPS[name])]
        remark = f"{element} has the higher pickup on its fast and slow curves, since {epri.REASON}"
        self._remark("pickups", remark, False)
        return [Parameter(_PICKUPS[name], repr(max(both)), repr(max(both)))]

    @staticmethod
    def _alike(
        kind: str, device: _Device, switching: list[Parameter], given: list[Parameter]
    ) -> bool:
        """Whether our engine reads these states as EPRI's does."""
        names = {word.name for word in switching} - {"like"}
        words = [entries(word.value.lower()) for word in switching if word.name in _STATES]
        if not names:
            return True
        if names - _STATES - ({"lock"} if kind == "swtcontrol" else set()):
            return False
        if kind != "fuse" and any(len(each) > 1 for each in words):
            return False
        said = {word for each in words for word in each}
        if device.always_closed and said <= {"close", "closed"}:
            # Our engine writes past the end of a fuse's states on any Action, and may crash later.
            return not any(
                word.name == "action" and (kind == "fuse" or word.value.lower() == "closed")
                for word in given
            )
        device.always_closed = False
        last = [word.name for word in given if word.name in _STATES or "obj" in word.name][-1:]
        return names == {"state"} and last == ["state"] and said <= {"open", "close", "closed"}

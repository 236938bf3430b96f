"""What the steps of a script ask of each element. A command that does more is refused."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dss_opf.network.feeder import Network
from dss_opf.opendss.run.commands import stood_for
from dss_opf.opendss.script.reader import Block, Place
from dss_opf.opendss.script.rules import number, word_set
from dss_opf.opendss.script.schedule import SteppedScript
from dss_opf.opendss.script.steps import Edit
from dss_opf.opendss.script.syntax import Parameter, parameters, properties

_DEVICES = word_set("load generator pvsystem storage")
# A device's setpoints, and what makes it obey them or dispatch itself. Its inverter is judged by
# the feeder's cut-out, which the scripts of release 0.1.0 lift.
_OF_DEVICES = word_set(
    "kw kvar pf %pmpp state %discharge %charge model vminpu vmaxpu vlowpu status forceon growth "
    "limitcurrent wattpriority pfpriority daily yearly duty dispmode dispvalue chargetrigger "
    "dischargetrigger timechargetrig %cutin %cutout"
)
_ENERGY = word_set("kwhstored %stored")
_POSITIONS = {
    "transformer": word_set("wdg tap taps"),
    "autotrans": word_set("wdg tap taps"),
    "capacitor": word_set("states"),
}
_CONTROLS = word_set("regcontrol capcontrol invcontrol expcontrol storagecontroller gendispatcher")
# These may be defined before the first step. A curve acts only through what names it.
_PASSIVE = word_set("loadshape growthshape xycurve monitor energymeter")
_SOURCE = "Make that change in the feeder's own script, or give --source-pu."
_MORE = "is more than a setpoint. Make that change in the feeder's own script."


class Order(NamedTuple):
    """What a device is told. NaN leaves a power to the device, as a cap or a power factor does."""

    kw: float = math.nan
    kvar: float = math.nan
    direction: int = 0  # of a battery that is told to discharge (1) or charge (-1), at its rate


@dataclass
class ScriptStep:
    """The commands before one step's solve."""

    blocks: tuple[Block, ...]
    orders: dict[str, Order] = field(default_factory=dict)  # by the names in the circuit
    moved: list[str] = field(default_factory=list)  # taps and capacitors


def read_orders(
    stepped: SteppedScript, network: Network, governed: Mapping[str, list[str]], live: bool
) -> list[ScriptStep]:
    """Each step's commands, with the orders that they change. An order stands until then.

    `governed` has the elements that each of the feeder's own controls moves.
    """
    reader, blocks, ends = (
        _OrderReader(network, governed, live),
        stepped.script.blocks,
        stepped.ends,
    )
    return [reader.step(blocks[a:b]) for a, b in zip((0, *ends), ends, strict=False)]


def _commands(blocks: Iterable[Block]) -> Iterator[tuple[Place, list[Parameter]]]:
    for block in blocks:
        if isinstance(block.step, Edit) and block.step.where:
            raise block.start.error("a condition hides what is set here. Name the elements.")
        lines = [] if block.step else block.text.decode().lower().split("\n")
        for at, line in enumerate(lines, block.start.line):
            if words := list(parameters(line)):
                yield block.start._replace(line=at), words


class _OrderReader:
    def __init__(self, network: Network, governed: Mapping[str, list[str]], live: bool) -> None:
        self._network, self._live = network, live
        self._regulated = {
            control: names[0]
            for control, names in governed.items()
            if control.startswith("regcontrol.") and names[0] in network.discrete
        }
        self._orders: dict[str, Order] = {}
        self._active: list[str] = []  # what a `~` line edits
        self._is_new, self._begun = False, False
        self._step, self._place = ScriptStep(()), Place("", 0)

    def step(self, blocks: tuple[Block, ...]) -> ScriptStep:
        self._step = ScriptStep(blocks)
        for self._place, (verb, *words) in _commands(blocks):
            self._command(verb.value, words)
        self._begun = True
        return replace(self._step, moved=list(dict.fromkeys(self._step.moved)))

    def _command(self, verb: str, words: list[Parameter]) -> None:
        if verb in ("new", "edit", "batchedit", "select", "enable", "disable", "open", "close"):
            target, *words = words or [Parameter("", "", "")]
            self._active, self._is_new = self._named(target.value, verb), verb == "new"
        elif verb not in ("~", "more"):
            said = f"{verb} {words[0].name or words[0].value}" if words else verb
            if verb not in ("var", "makebuslist") and not said.startswith(
                ("set controlmode", "reset m")
            ):
                raise self._place.error(f"'{said[:40]}' {_MORE}")
            return
        for name in self._active:
            if verb == "new":
                self._define(name)
            if verb in ("enable", "disable", "open", "close"):
                self._switch(name, verb)
            elif verb != "select":
                self._edit(name, words)

    def _named(self, target: str, verb: str) -> list[str]:
        if verb != "batchedit":
            return [target]
        kind, _, pattern = target.partition(".")
        if kind not in _DEVICES | _POSITIONS.keys() | {"regcontrol"}:
            return [target]
        every = (*self._network.device_row, *self._network.discrete, *self._regulated)
        pairs = (name.partition(".") for name in every)
        return [f"{k}.{name}" for k, _, name in pairs if k == kind and re.search(pattern, name)]

    def _refuse(self, name: str, what: str) -> None:
        raise self._place.error(what, stood_for(name)[0])

    def _define(self, name: str) -> None:
        own = stood_for(name)[0]
        stands_in = own != name and own in self._network.device_row
        if not (stands_in or name.partition(".")[0] in _PASSIVE):
            self._refuse(name, f"a new {name} {_MORE}")
        if self._begun:
            self._refuse(name, f"{name} is defined after the first step. Define it before.")

    def _switch(self, name: str, verb: str) -> None:
        kind, switching = name.partition(".")[0], verb in ("open", "close")
        replaced = not self._begun and self._orders.keys() & {f"{name}__set", f"{name}__leg1"}
        if switching and name in self._network.discrete:
            self._step.moved.append(name)
        elif switching or not (kind in _CONTROLS | _PASSIVE or (replaced and verb == "disable")):
            self._refuse(name, f"to {verb} {name} {_MORE}")

    def _edit(self, name: str, words: list[Parameter]) -> None:
        kind = name.partition(".")[0]
        given = [(key or "", word.value) for key, word in properties(kind).named(words)]
        keys = {key for key, _ in given}
        if kind in _DEVICES:
            self._order(name, given)
        elif kind in _CONTROLS:
            if "tapnum" in keys:
                if name not in self._regulated:
                    self._refuse(name, f"{name} regulates nothing here. Set the tap itself.")
                self._step.moved.append(self._regulated[name])
            if keys - {"tapnum", "enabled"} and not self._live:
                remedy = "The feeder's controls are frozen, so add --local-controls live."
                self._refuse(name, f"this changes the settings of {name}. {remedy}")
        elif kind == "vsource":
            self._refuse(name, f"this changes {name}. {_SOURCE}")
        elif name in self._network.discrete:
            self._only(name, keys, _POSITIONS.get(kind, ()))
            self._step.moved.append(name)
        elif kind in _POSITIONS and name not in self._network.branches.name:
            self._refuse(name, f"the circuit has no {name} in service. Check its name.")
        elif not (self._is_new and kind in _PASSIVE):
            self._only(name, keys, ())

    def _only(self, name: str, keys: set[str], allowed: Collection[str]) -> None:
        for key in sorted(keys.difference(allowed)):
            self._refuse(name, f"'{key}' of {name} {_MORE}")

    def _order(self, name: str, given: list[tuple[str, str]]) -> None:
        keys = {key for key, _ in given}
        if keys & _ENERGY and self._begun:
            self._refuse(name, f"this sets the energy in {name}, which is judged. Set its kW.")
        if not self._is_new:
            self._only(name, keys, _OF_DEVICES | _ENERGY)
        if stood_for(name)[0] not in self._network.device_row:
            self._refuse(name, f"{name} is no device in service on this feeder. Check its name.")
        order, battery = self._orders.get(name, Order()), name.startswith("storage.")
        for key, value in given:
            if key in ("kw", "kvar") and not math.isfinite(number(value)):
                self._refuse(name, f"cannot read {key}={value[:40]}. Give a plain number.")
            if key == "kw" and battery:
                order = order._replace(direction=(number(value) > 0) - (number(value) < 0))
            elif key == "kw":
                order = Order(number(value))  # OpenDSS works out the kvar anew
            elif key in ("kvar", "pf"):
                order = order._replace(kvar=number(value) if key == "kvar" else math.nan)
            elif key == "state":
                order = order._replace(direction={"d": 1, "c": -1}.get(value[0], 0))
            elif key.endswith("trigger") or (key == "dispmode" and value[0] not in "de"):
                order = order._replace(direction=0)
        self._orders[name] = self._step.orders[name] = order

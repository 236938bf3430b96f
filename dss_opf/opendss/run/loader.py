"""Carry out a script's steps in the engine, and lead plain OpenDSS to the same circuit."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from dss_python_backend import ffi, lib
from opendssdirect import DSSException

from dss_opf.notes import Caveat
from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script.prepared import SESSION_NAME, Script
from dss_opf.opendss.script.protection import SWITCHING
from dss_opf.opendss.script.reader import Block, Place
from dss_opf.opendss.script.rules import number
from dss_opf.opendss.script.steps import COMPARISONS, JOINS, Condition, Edit, Expect
from dss_opf.opendss.script.syntax import entries, properties, vocabulary
from dss_opf.opendss.script.values import is_yes
from dss_opf.text import for_dss, for_terminal

_Phases = tuple[bool, ...]
# The most phases that a switch has.
_CLOSED: _Phases = (False,) * 6


@dataclass
class _Switch:
    """A switch's control as EPRI's engine keeps it. True is open."""

    state: _Phases = _CLOSED
    normal: _Phases | None = None
    locked: bool = False
    # Our engine's control works on all phases together, so it is disabled while they differ.
    held: bool = False
    differs: bool = False


@dataclass
class Loader:
    """Turns a script into blocks for the engine, each just before it is sent."""

    dss: Any
    _notes: list[str] = field(default_factory=list)
    _switches: dict[str, _Switch] = field(default_factory=dict)
    _told: set[str] = field(default_factory=set)
    _place: Place = field(default=Place("", 0))
    # The circuit is a session's, whose switches came with their states and not through steps.
    _copied: bool = False

    def blocks(self, script: Script, notes: list[str]) -> Iterator[Block]:
        """The script's blocks, with commands in place of its steps. Caveats go to `notes`."""
        self._notes = notes
        self._copied |= str(script.origin) == SESSION_NAME
        try:
            yield from self._blocks(script)
        except DSSException as error:
            raise self._place.error(f"OpenDSS says: {error.args[1]} Correct this line.") from None

    def _blocks(self, script: Script) -> Iterator[Block]:
        for block in script.blocks:
            self._place, step = block.start, block.step
            if step is None:
                if block.text == b"clear\n":
                    self._switches.clear()
                yield block
            elif isinstance(step, Expect):
                self._expect(step)
            else:
                for command in self._edit(step) if isinstance(step, Edit) else self._reset():
                    yield Block(block.start, command.encode() + b"\n")

    def setup(self, script: Script) -> list[str]:
        """Commands for either plain engine, which put right what it reads in another way."""
        facts, commands = script.facts, []
        if facts.late_frequency:
            hz = self._value("vsource.source", "frequency")
            commands += [f"Edit Vsource.source basefreq={hz} frequency={hz}", "CalcVoltageBases"]
        for element, name in facts.respelt:
            if self.dss.Circuit.SetActiveElement(element) >= 0:
                commands.append(f"Edit {for_dss(element)} {name}={self._value(element, name)}")
        changed = [control for control, switch in self._switches.items() if switch.differs]
        commands += [self._as_edit(control) for control in changed]
        for control in sorted(facts.protection_without_curves):
            state = "[closed closed closed]" if control.startswith("fuse.") else "closed"
            commands.append(f"Edit {for_dss(control)} enabled=no state={state}")
            if any(self._opened(control)[1]):
                changed.append(control)
        for control in dict.fromkeys(changed):
            commands += _conductors(*self._opened(control))
        return commands

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            self._notes.append(Caveat(for_terminal(f"{self._place.short}: {message}.")))

    def _find(self, element: str) -> bool:
        kind = element.partition(".")[0]
        return kind in vocabulary().classes and bool(self._handle(element))

    def _handle(self, element: str) -> Any:
        kind, _, name = element.partition(".")
        index = self.dss.Basic.SetActiveClass(kind)
        return lib.Obj_GetHandleByName(self.dss._api_util.ctx, index, name.encode())

    def _value(self, element: str, name: str) -> str:
        self.dss.Command(f"? {for_dss(f'{element}.{name}')}")
        return str(self.dss.Text.Result()).lower()

    def _expect(self, step: Expect) -> None:
        kind, _, name = step.target.partition(".")
        if not (
            self.dss.Circuit.SetActiveBus(name) >= 0 if kind == "bus" else self._find(step.target)
        ):
            self._warn(kind, f"there is no {kind} '{name}' yet, so this does nothing")
        elif step.terminal or step.conductor:
            element = self.dss.CktElement
            self.dss.Circuit.SetActiveElement(step.target)
            if step.terminal > element.NumTerminals() or step.conductor > element.NumConductors():
                self._warn("terminal", f"{step.target} has no such terminal or conductor")

    def _edit(self, step: Edit) -> Iterator[str]:
        kind = step.target.partition(".")[0]
        selected = self._selected(step)
        for element in selected:
            if step.properties:
                yield f"edit {for_dss(element)} {step.properties}"
            for name in step.clear:
                index = properties(kind).names.index(name) + 1
                lib.Obj_SetObject(self._handle(element), index, ffi.NULL, 0)
            if kind in SWITCHING:
                yield from self._switch(element, step)
        if selected:
            # A `~` may follow.
            yield f"select {for_dss(selected[-1])}"

    def _selected(self, step: Edit) -> list[str]:
        if not step.batch:
            return [step.target] if self._find(step.target) else []
        kind, _, pattern = step.target.partition(".")
        self.dss.Circuit.SetActiveClass(kind)
        names = self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else []
        named = [f"{kind}.{name.lower()}" for name in names if re.search(pattern, name, re.I)]
        if names and not named:
            self._warn("batchedit", f"no {kind} has a name like '{pattern}', so this does nothing")
        return [element for element in named if self._meets(element, step.where)]

    def _meets(self, element: str, conditions: tuple[Condition, ...]) -> bool:
        result = True
        for join, name, comparison, wanted in conditions:
            value = self._value(element, name)
            sides: tuple[Any, Any] = number(value.strip("[] ")), number(wanted)
            if any(map(math.isnan, sides)):
                if comparison not in ("=", "!="):
                    raise self._place.error(f"'{name}{comparison}{wanted}' needs two numbers.")
                sides = (
                    (is_yes(value), is_yes(wanted)) if value in ("yes", "no") else (value, wanted)
                )
            result = JOINS[join](result, COMPARISONS[comparison](*sides))
        return result

    # Switches

    def _opened(self, control: str) -> tuple[str, _Phases]:
        """The terminal that a control works, as `Open` names it, and which phases are open."""
        element, terminal = (self._value(control, n) for n in ("switchedobj", "switchedterm"))
        if not element or self.dss.Circuit.SetActiveElement(element) < 0:
            return "", ()
        active = self.dss.CktElement
        phases = range(1, min(active.NumPhases(), len(_CLOSED)) + 1)
        return f"{for_dss(element)} {terminal}", tuple(
            bool(active.IsOpen(int(terminal), phase)) for phase in phases
        )

    def _switch(self, control: str, step: Edit) -> Iterator[str]:
        kind = control.partition(".")[0]
        if not (step.switching or kind == "swtcontrol" or control in self._switches):
            return
        where, before = self._opened(control)
        first = (*before, *_CLOSED[len(before) :]) if self._copied else _CLOSED
        switch = self._switches.setdefault(control, _Switch(first))
        unlock = switch.locked or any(name in ("lock", "like") for name, _ in step.switching)
        for name, value in step.switching:
            switch = self._switches[control] = self._set(control, switch, name, value, len(before))
        switch.differs |= step.differs
        state = switch.state[: len(before)]
        names = {name for name, _ in step.switching}
        if not names & {"state", "action", "reset", "like"} and state != before:
            self._warn(
                "again",
                f"this line puts {where[:-2]} back in the state that {control} has, "
                "as in EPRI's OpenDSS",
            )
            switch.differs = True
        elif names == {"normal"} and any(switch.normal or ()) and not any(state):
            self._warn(
                "normal",
                f"{control} is normally open, but closed until a reset, "
                "as in EPRI's OpenDSS. Add State=open to open it",
            )
        if unlock and kind == "swtcontrol":
            yield f"edit {for_dss(control)} lock=no"
        yield self._as_edit(control, unlock=False)
        yield from _conductors(where, state)

    def _set(self, control: str, switch: _Switch, name: str, value: str, phases: int) -> _Switch:
        kind = control.partition(".")[0]
        if name == "like":
            return replace(self._switches.get(f"{kind}.{value}", _Switch()))
        if name == "lock":
            return replace(switch, locked=is_yes(value))
        if name == "reset":
            state = switch.normal or _CLOSED
            return replace(switch, state=state, locked=False) if is_yes(value) else switch
        words = entries(value)
        if name == "action" or (len(words) == 1 and kind != "fuse"):
            words = words[:1] * len(_CLOSED)
        elif len(words) < phases:
            self._warn(
                "phases",
                f"{control} has a {name} for {len(words)} of its {phases} phases, "
                "and the others stay as they were",
            )
        if kind != "fuse" and len({word[0] for word in words[:phases]}) > 1:
            self._warn(
                "mixed",
                f"{control} has a {name} for each phase, as EPRI's OpenDSS documents. "
                "Its C++ build gives all phases the first",
            )
        states = list((switch.normal or _CLOSED) if name == "normal" else switch.state)
        for phase, word in enumerate(words[: len(_CLOSED)]):
            if word[0] in "oc" or (word[0] == "t" and kind in ("relay", "recloser")):
                states[phase] = word[0] != "c"
                if (kind, word[0]) == ("recloser", "t"):
                    self._warn(
                        "trip",
                        f"{control} has {name}={word}, which is read as open. "
                        "The C++ build of EPRI's OpenDSS ignores it. Write open",
                    )
            else:
                self._warn(
                    "word",
                    f"{control} has {name}={word}, which OpenDSS ignores. Write open or closed",
                )
        if name == "normal":
            return replace(switch, normal=tuple(states))
        if switch.locked:
            if tuple(states) != switch.state:
                self._warn(
                    "lock", f"{control} is locked, so its {name} is ignored. Put Lock=yes after it"
                )
            return switch
        first = _CLOSED if (kind, name) == ("fuse", "action") else tuple(states)
        return replace(switch, state=tuple(states), normal=switch.normal or first)

    def _as_edit(self, control: str, *, unlock: bool = True) -> str:
        """The command that gives our engine's control its states, or disables it if it cannot."""
        switch, kind = self._switches[control], control.partition(".")[0]
        phases = len(self._opened(control)[1]) or 1
        normal = switch.state if switch.locked else switch.normal or _CLOSED
        states = {"normal": normal[:phases], "state": switch.state[:phases]}
        words = ["lock=no"] * (unlock and kind == "swtcontrol")
        for name, opened in states.items():
            each = ["open" if is_open else "closed" for is_open in opened]
            words.append(f"{name}=[{' '.join(each)}]" if kind == "fuse" else f"{name}={min(each)}")
        held = kind != "fuse" and any(len(set(opened)) > 1 for opened in states.values())
        if held or switch.held:
            words.append(f"enabled={'no' if held else 'yes'}")
        if held and kind != "swtcontrol":
            self._warn(
                "held",
                f"{control} has phases in different states, so it never trips: {epri.REASON}",
            )
        switch.held = held
        words += ["lock=yes"] * (switch.locked and kind == "swtcontrol")
        return f"Edit {for_dss(control)} {' '.join(words)}"

    def _reset(self) -> Iterator[str]:
        for control, switch in self._switches.items():
            if not switch.locked and (switch.held or is_yes(self._value(control, "enabled"))):
                where, before = self._opened(control)
                switch.state = switch.normal or _CLOSED
                yield self._as_edit(control, unlock=False)
                yield from _conductors(where, switch.state[: len(before)])


def _conductors(where: str, opened: _Phases) -> list[str]:
    if not where:
        return []
    if len(set(opened)) == 1:
        return [f"{'Open' if opened[0] else 'Close'} {where}"]
    return [f"{'Open' if is_open else 'Close'} {where} {n}" for n, is_open in enumerate(opened, 1)]

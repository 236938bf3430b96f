"""Cut a script that solves step after step into its steps, and keep its clock."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dss_opf import size_limits
from dss_opf.errors import InputError
from dss_opf.opendss.script import rules
from dss_opf.opendss.script.filter import ScriptFilter
from dss_opf.opendss.script.prepared import Script, prepare
from dss_opf.opendss.script.syntax import Parameter, parameters

# The steps that one Solve plays after `Set Mode`, each an hour long.
_NUMBER = {"daily": 24, "yearly": 8760}
_UNITS_S = {"s": 1, "m": 60, "h": 3600}
# How tightly to solve is the validator's own affair.
_SOLVER_OPTIONS = rules.ITERATION_OPTIONS | {"tolerance"}
_OWN_SHAPE = re.compile(r"(?i)\s*(new\s+loadshape\.|edit\s.*\sdaily=)dss_opf_\d+\s")
_CLOCK_TOLERANCE_S = 1e-4


@dataclass(frozen=True)
class SteppedScript:
    """A script without its solves and its clock, which are told apart."""

    script: Script
    mode: str
    step_s: float
    start_hour: float
    ends: tuple[int, ...]  # for each step, how many of the script's blocks come before its solve
    control_modes: frozenset[str]  # static and off, as far as it sets them
    profile_lines: tuple[str, ...]  # with which a series' script gave the devices its profiles


def prepare_steps(path: Path, done: Iterable[str]) -> SteppedScript:
    """Read a script of several steps. Those of its first commands that are `done` are left out."""
    reader = _StepFilter(path.absolute().parent, done)
    script = prepare(path, reader)
    if place := script.facts.new_circuit:
        raise place.error(
            f"with this, {path.name} would replace the circuit. The feeder is loaded before it, "
            "so keep only the commands of the steps."
        )
    if reader.period is None:
        raise InputError(
            f"{script.path} solves no step. After Set Mode=daily Number=1 StepSize=1h, put a "
            "Solve behind each step's commands. For one instant, remove Set Mode.",
            file=str(script.path),
        )
    mode, step_s, start_s = reader.period
    modes, lines = frozenset(reader.control_modes), tuple(reader.profile_lines)
    return SteppedScript(script, mode, step_s, start_s / 3600, tuple(reader.ends), modes, lines)


def _gist(line: str) -> tuple[tuple[str, str], ...]:
    """A command without its spelling, and without the digits in which two engines may differ."""
    return tuple(
        (word.name, word.value if math.isnan(value := rules.number(word.value)) else f"{value:.8g}")
        for word in parameters(line.lower())
    )


class _StepFilter(ScriptFilter):
    def __init__(self, folder: Path, done: Iterable[str]) -> None:
        super().__init__(folder)
        self.period: tuple[str, float, float] | None = None  # the mode, a step, and the start
        self.ends: list[int] = []
        self.control_modes: set[str] = set()
        self.profile_lines: list[str] = []
        # Emptied by the first command that is news, which a later one might be there to undo.
        self._done = set(map(_gist, done))
        self._mode, self._number, self._step_s = "", 1, 3600.0
        self._hour = self._seconds = 0.0

    def _is_news(self, line: str) -> bool:
        if self.ends:
            return True
        if _OWN_SHAPE.match(line):
            self.profile_lines.append(line)
            return False
        if not (gist := _gist(line)) or gist[0][1] in ("set", "solve"):
            return True
        if gist not in self._done:
            self._done.clear()
        return not self._done

    def ordinary(self, lines: bytes, lower: bytes) -> None:
        if not self.ends:
            lines = b"\n".join(line * self._is_news(line.decode()) for line in lines.split(b"\n"))
        super().ordinary(lines, lines.lower())

    def command(self, line: str) -> None:
        # A line that `ordinary` hands on has been looked at.
        if self._as_written or self._is_news(line):
            super().command(line)

    def _other_command(self, verb: str, rest: list[Parameter]) -> None:
        if verb in rules.SOLVE_STEPS | rules.TIME_STEPS - {"sample"}:
            raise self.place.error(f"'{verb}' takes a step apart. Play each step with Solve.")
        super()._other_command(verb, rest)

    def _set_and_solve(self, verb: str, rest: list[Parameter]) -> None:
        super()._set_and_solve("set", [word for word in rest if str(word).lower() != "all"])
        if verb != "set" and self._mode:
            self._solve()
        elif verb != "set" and self.ends:
            raise self.place.error("this solves a snapshot after the steps have begun. Remove it.")

    def _solve(self) -> None:
        clock_s = 3600 * self._hour + self._seconds
        mode, step_s, start_s = self.period = self.period or (self._mode, self._step_s, clock_s)
        if (mode, step_s) != (self._mode, self._step_s) or step_s <= 0:
            raise self.place.error(
                f"this solves {self._mode} steps of {self._step_s:g} s. A schedule keeps one mode "
                "and one StepSize above 0, so set them once."
            )
        due_s = start_s + len(self.ends) * step_s
        if abs(clock_s - due_s) > _CLOCK_TOLERANCE_S:
            raise self.place.error(
                f"the clock is at hour {clock_s / 3600:g}, but step {len(self.ends)} ended at hour "
                f"{due_s / 3600:g}. Each Solve moves it on, and Set Mode takes it back to 0: set "
                "both once, before the first step."
            )
        if len(self.ends) + self._number > size_limits.MAX_STEPS:
            raise self.place.error(f"this passes {size_limits.MAX_STEPS:,} steps. Lower Number.")
        self.ends += [len(self.blocks)] * self._number
        self._hour, self._seconds = divmod(due_s + self._number * step_s, 3600)

    def _option(self, name: str, word: Parameter) -> str | None:
        value = word.value.lower()
        if name == "mode":
            self._set_mode(value)
        elif name in rules.CLOCK_OPTIONS:
            self._set_time(name, value)
        elif name == "controlmode" and not value.startswith(("o", "s")):
            raise self.place.error("controls are not played with their delays. Use static or off.")
        elif name not in _SOLVER_OPTIONS:
            if name == "controlmode":
                self.control_modes.add("static" if value.startswith("s") else "off")
            return super()._option(name, word)
        return None

    def _set_mode(self, value: str) -> None:
        self._mode = next((mode for mode in _NUMBER if mode.startswith(value)), "")
        if not (self._mode or value.startswith("s")):
            raise self.place.error(f"the mode '{value[:40]}' is not played. Use daily or yearly.")
        self._number, self._step_s = _NUMBER.get(self._mode, 1), 3600.0
        self._hour = self._seconds = 0.0

    def _set_time(self, name: str, value: str) -> None:
        scale = _UNITS_S.get(value[-1], 0) * (name in ("stepsize", "h"))
        words = parameters(value[:-1] if scale else value)
        numbers = [rules.number(word.value) for word in words]
        most = 1 + (name == "time")
        if not (0 < len(numbers) <= most and all(0 <= number < 1e10 for number in numbers)):
            example = ", such as 15m" * (name in ("stepsize", "h"))
            raise self.place.error(f"cannot read {name}={value[:40]}. Give a number{example}.")
        if name in ("hour", "time"):
            self._hour = round(numbers[0])
            self._seconds = [*numbers, 0.0][1] if name == "time" else self._seconds
        elif name == "sec":
            self._seconds = numbers[0]
        elif name == "number":
            self._number = max(round(numbers[0]), 1)
        else:
            self._step_s = numbers[0] * (scale or 1)

"""The tap changer of a transformer or an autotransformer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from dss_opf.lazy import np
from dss_opf.network.conventions import WOUND
from dss_opf.network.discrete.base import CircuitView, DiscreteControl
from dss_opf.text import for_dss

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.parts import Branches

# What OpenDSS takes a ratio of 0 for, as the tap of a regulator's series winding can be.
LEAST_RATIO = 1e-4


@dataclass(frozen=True, eq=False)
class Tap(DiscreteControl):
    """One winding's tap changer."""

    control, noun, position_title, by_default = "taps", "tap", "Tap position", True
    classes: ClassVar = {
        "transformer": ("tap changer", "tap changers"),
        "autotrans": ("autotransformer", "autotransformers"),
    }
    needs = "Taps need a range, and an enabled RegControl or a table in the study file."

    winding: int  # from 1
    ratio: float  # as the circuit stands
    ratio_min: float
    ratio_max: float
    steps: int
    zero_ratio: float  # at position 0
    regulated: bool  # under an enabled RegControl
    frozen: bool  # by that control's MaxTapChange=0
    one_of_several: bool  # RegControls move another winding of the transformer too
    y_siemens: ndarray  # over the windings' ends, as the circuit stands
    tapped: ndarray  # which rows of that matrix are the winding's
    joints: ndarray | None  # an autotransformer's windings' ends, from its terminals

    @property
    def step(self) -> float:
        """The change of ratio from one position to the next."""
        return (self.ratio_max - self.ratio_min) / self.steps

    @property
    def high(self) -> int:
        return int(self.position_of(self.ratio_max) + 0.25)

    @property
    def low(self) -> int:
        return int(self.position_of(self.ratio_min) - 0.25)

    @property
    def position(self) -> int:
        return round(self.position_of(self.ratio))

    @property
    def on_position(self) -> bool:
        """Whether the present ratio is that of a position."""
        between = abs(self.position_of(self.ratio) - self.position) > 0.01
        return self.low <= self.position <= self.high and not between

    def position_of(self, ratio: float) -> float:
        """Where a ratio lies among the positions."""
        return (ratio - self.zero_ratio) / self.step

    def ratio_at(self, position: float) -> float:
        """The per-unit turns ratio at a position."""
        ratio = self.zero_ratio + position * self.step
        return ratio if abs(ratio) >= LEAST_RATIO else LEAST_RATIO

    @cached_property
    def _to_ground(self) -> ndarray:
        # A winding draws nothing when all its conductors rise together. What does flow then is
        # the neutral impedance and OpenDSS's anti-float admittance, which ignore the tap.
        return np.diag(self.tapped * (self.y_siemens @ self.tapped))

    def _of_windings(self, position: float) -> ndarray:
        scale = np.where(self.tapped, (self.ratio or LEAST_RATIO) / self.ratio_at(position), 1.0)
        return (self.y_siemens - self._to_ground) * (scale[:, None] * scale)

    def _at_terminals(self, y: ndarray) -> ndarray:
        return y if self.joints is None else self.joints.T @ y @ self.joints

    def admittance_siemens(self, position: float) -> ndarray:
        return self._at_terminals(self._of_windings(position) + self._to_ground)

    def derivatives_siemens(self, position: float) -> tuple[ndarray, ndarray]:
        stretch = self.tapped * (-self.step / self.ratio_at(position))
        windings, both = self._of_windings(position), np.add.outer(stretch, stretch)
        bend = windings * (both**2 + np.add.outer(stretch**2, stretch**2))
        return self._at_terminals(windings * both), self._at_terminals(bend)

    @property
    def locked(self) -> bool:
        return self.frozen

    @property
    def in_use(self) -> bool:
        return self.regulated

    def commands(self, position: int) -> list[str]:
        return [tap_command(self.name, self.winding, self.ratio_at(position))]

    def moved_to(self, earlier: Self, before: Branches, now: Branches) -> float | None:
        moved = abs(self.ratio - earlier.ratio) > 1e-9
        return round(self.position_of(self.ratio), 2) if moved else None

    def refusal(self, position: float) -> tuple[str, float] | None:
        if not self.locked:
            return super().refusal(position)
        if abs(self.position_of(self.ratio) - position) <= 0.01:
            return None
        return f"is locked at a tap of {self.ratio:g} by MaxTapChange=0.", self.position

    def narrowing(self, branches: Branches, to_refute: bool) -> str:
        """A tap between positions counts to refute. With an odd number of steps it always does,
        since a RegControl that starts at 1.0 moves between the positions until it meets an end."""
        if self.one_of_several:
            return f"only one of the tap changers of {self.name} is moved"
        if not self.on_position and (to_refute or self.steps % 2):
            return f"{self.name} stands at a tap of {self.ratio:g}, which is none of them"
        return ""

    @classmethod
    def read(cls, circuit: CircuitView) -> dict[str, Self]:
        """The tap changers: a RegControl's winding, or else a transformer's second."""
        winding_of: dict[str, int] = {}
        # For each element under an enabled RegControl, the windings that are free to move.
        free: dict[str, list[int]] = defaultdict(list)
        for enabled in (False, True):
            controls = circuit.elements("regcontrol", enabled=enabled)
            columns = controls.ints("tapwinding").tolist(), controls.ints("maxtapchange").tolist()
            for name, winding, most in zip(
                regulated_elements(circuit, controls), *columns, strict=True
            ):
                winding_of[name] = winding
                if enabled:
                    free[name] += [winding] * (most > 0)
        winding_of |= {name: windings[-1] for name, windings in free.items() if windings}

        taps, branches = {}, circuit.branches
        for kind in WOUND:
            elements, rows = circuit.elements(kind), np.flatnonzero(branches.kind == kind)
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
                    joints = circuit.winding_ends(one)
                taps[name] = cls(
                    name,
                    row,
                    winding,
                    ratio,
                    low,
                    high,
                    steps,
                    # The middle of the range, or the tap above it if the steps are odd in number.
                    (low + high) / 2 + steps % 2 * (high - low) / steps / 2,
                    regulated=name in free,
                    frozen=name in free and not free[name],
                    one_of_several=len(set(free.get(name, ()))) > 1,
                    y_siemens=y_siemens,
                    tapped=np.arange(len(y_siemens)) // branches.conductors[row] == winding - 1,
                    joints=joints,
                )
        return taps

    @classmethod
    def where_they_stand(cls, circuit: CircuitView, own: Mapping[str, Self]) -> dict[str, Self]:
        now = cls.read(circuit)
        return {
            name: replace(now[name], zero_ratio=tap.zero_ratio) if name in now else tap
            for name, tap in own.items()
        }

    @classmethod
    def positions(cls, circuit: CircuitView, own: Mapping[str, Self]) -> dict[str, int]:
        return {n: round(t.position_of(tap_ratio(circuit, n, t.winding))) for n, t in own.items()}


def regulated_elements(circuit: CircuitView, controls: Any) -> list[str]:
    """The transformer or autotransformer of each RegControl, which gives only a bare name."""
    autos = set(circuit.elements("autotrans").names) if len(controls) else set()
    if autos:
        autos -= {f"autotrans.{n.partition('.')[2]}" for n in circuit.elements("transformer").names}
    names = [name.lower() for name in controls.texts("transformer")]
    return [f"autotrans.{n}" if f"autotrans.{n}" in autos else f"transformer.{n}" for n in names]


def tap_ratio(circuit: CircuitView, name: str, winding: int) -> float:
    """The present ratio of one winding."""
    element = circuit.element(name)
    element.set_ints("wdg", np.array([winding]))
    return float(element.floats("tap")[0])


def tap_command(name: str, winding: int, ratio: float) -> str:
    """Set the ratio of one winding."""
    return f"Edit {for_dss(name)} Wdg={winding} Tap={ratio:.15g}"

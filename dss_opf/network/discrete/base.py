"""What every discrete control says of itself: its states, its admittance, and OpenDSS's words."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.parts import Branches


class CircuitView(Protocol):
    """A solved OpenDSS circuit, as far as a discrete control needs one."""

    @property
    def branches(self) -> Branches:
        """As they were when first asked for."""

    def elements(self, *classes: str, enabled: bool = True) -> Any:
        """The elements of some classes, whose properties are read in bulk."""

    def element(self, name: str) -> Any:
        """The same, of one element."""

    def rebuilt_after(self, commands: Iterable[str]) -> None:
        """Run commands, and bring the elements' matrices up to date."""

    def held_open(self) -> set[str]:
        """The elements that protection or a locked switch holds open."""

    def winding_ends(self, autotransformer: Any) -> ndarray:
        """The ends of its windings, from its terminals."""


@dataclass(frozen=True, eq=False)
class DiscreteControl(ABC):
    """A branch whose admittance depends on a whole-numbered position."""

    control: ClassVar[str]  # its word in `--control`
    noun: ClassVar[str]  # in `--NOUN-cost`, `--max-NOUN-operations` and `NOUN_operations`
    # Its OpenDSS classes, each with the words for one and for many.
    classes: ClassVar[dict[str, tuple[str, str]]]
    position_title: ClassVar[str]  # of a figure's axis
    by_default: ClassVar[bool] = False  # whether `--control` has it unless told otherwise
    needs: ClassVar[str] = ""  # a sentence for a study that finds none to move

    name: str
    branch: int

    @classmethod
    @abstractmethod
    def read(cls, circuit: CircuitView) -> dict[str, Self]:
        """Every one of a circuit, by name. This may switch them, so it is read last."""

    @classmethod
    @abstractmethod
    def where_they_stand(cls, circuit: CircuitView, own: Mapping[str, Self]) -> dict[str, Self]:
        """The same ones, after the circuit's own controls or a script may have moved them."""

    @classmethod
    def positions(cls, circuit: CircuitView, own: Mapping[str, Self]) -> dict[str, int]:
        """Their positions alone, which a series reads at every step."""
        return {name: now.position for name, now in cls.where_they_stand(circuit, own).items()}

    @property
    @abstractmethod
    def position(self) -> int:
        """Where it stands, or the nearest position to that."""

    @property
    def low(self) -> int:
        """The lowest position."""
        return 0

    @property
    @abstractmethod
    def high(self) -> int:
        """The highest position."""

    @property
    def locked(self) -> bool:
        """Whether it is not ours to move."""
        return False

    @property
    def in_use(self) -> bool:
        """Whether it is a control even if the study does not name it."""
        return True

    @abstractmethod
    def admittance_siemens(self, position: float) -> ndarray:
        """The branch's matrix. The continuous relaxation asks between positions too."""

    @abstractmethod
    def derivatives_siemens(self, position: float) -> tuple[ndarray, ndarray]:
        """The first and second derivatives of that matrix by position."""

    @abstractmethod
    def commands(self, position: int) -> list[str]:
        """What moves it in OpenDSS."""

    def moved_to(self, earlier: Self, before: Branches, now: Branches) -> float | None:
        """Its position if a script has moved it from its `earlier` state; NaN if that is none."""
        return None if self.position == earlier.position else self.position

    def refusal(self, position: float) -> tuple[str, float] | None:
        """Why it cannot be given a position, with the nearest that it can."""
        if position % 1 == 0 and self.low <= position <= self.high:
            return None
        message = f"has whole positions from {self.low} to {self.high}, not {position:g}."
        return message, min(max(round(position), self.low), self.high)

    def narrowing(self, branches: Branches, to_refute: bool) -> str:
        """Why its positions are not all its states, so that no proof over them covers those.

        Before it is said that the limits cannot be met, which is `to_refute` them, more may count.
        """
        return ""

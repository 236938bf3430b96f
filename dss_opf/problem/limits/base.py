"""What every kind of limit says of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

from dss_opf.lazy import np
from dss_opf.problem.options import Options

if TYPE_CHECKING:
    from numpy import ndarray

    from dss_opf.network.feeder import Network
    from dss_opf.problem.controls import Units
    from dss_opf.problem.limits.scope import Scope
    from dss_opf.problem.sums import PosedSums

# How far past a limit a value may lie and still pass, in the limit's `scale`: about how closely
# OpenDSS's own arithmetic can be trusted.
TOLERANCE = 1e-6


class Measured(Protocol):
    """A state as OpenDSS found it."""

    @property
    def v_pu(self) -> ndarray:
        """At every node."""

    @property
    def amps(self) -> ndarray:
        """Into every branch conductor."""

    @property
    def source_kva(self) -> complex:
        """What all sources deliver."""


@dataclass(frozen=True, eq=False)
class Voltages:
    """Phasors z = Σ weight V[node]. Both arrays have a row for each z, whose nodes share a bus."""

    node: ndarray
    weight: ndarray

    def __len__(self) -> int:
        return len(self.node)


@dataclass(frozen=True, eq=False)
class Currents:
    """Phasors z = I / amps, for entries of `Branches.node`."""

    conductor: ndarray
    amps: ndarray

    def __len__(self) -> int:
        return len(self.conductor)


Phasors = Voltages | Currents


class Constraint(NamedTuple):
    """Rows Σ weight |z|² + per_source_kw P₀ + sums + offset ≤ 0, with P₀ the sources' real power.

    Each of `squares` gives every row one z and its weight. Near its limit, a row equals the excess.
    """

    offset: ndarray
    squares: Sequence[tuple[Phasors, ndarray]] = ()
    per_source_kw: float = 0.0
    sums: PosedSums | None = None


class Wording(NamedTuple):
    """How a verdict speaks of a kind of limit."""

    name: str  # of what is limited
    fault: str  # what OpenDSS finds where it is broken
    message: str  # of one violation, with {name}, {element}, {bus}, {nodes}, {value} and {limit}
    unit: str
    decimals: int
    eased: tuple[float, str]  # the step for which a shadow price is shown, and its words
    factor: float = 1.0  # from a value to `unit`
    at_element: bool = False  # and not at a bus
    things: tuple[str, str] = ("branch", "branches")  # what such elements are


@dataclass(frozen=True, eq=False)
class Limit(ABC):
    """The limits of one kind in one study: a bound on some value at each of some places."""

    kind: ClassVar[str]
    options: ClassVar[type[Options]]
    # The option that sets the bounds, and the decimals to which a value for it is advised.
    advice: ClassVar[tuple[str, int]]
    wording: ClassVar[Wording]
    # The option that asks for it, and what that needs in order to act, if it may find no place.
    needs: ClassVar[tuple[str, str] | None] = None
    tolerable: ClassVar[bool] = True  # whether --tolerate eases it

    bounds: ndarray

    @classmethod
    @abstractmethod
    def of(cls, scope: Scope, study: Any) -> Self:
        """The limits that a study asks for, which may be none."""

    @property
    def scale(self) -> ndarray | float:
        """The change of value that weighs as much as 1 pu of voltage; negative for a floor."""
        return 1.0

    @property
    def predicted(self) -> ndarray | bool:
        """Which rows rest on our power flow, and so are drawn in where that may be a little out."""
        return True

    @property
    def equal(self) -> ndarray | bool:
        """Which rows are a side of an equality."""
        return False

    def at(self, network: Network, units: Units, step: int) -> Self:
        """The limits on one step's units, for a kind that depends on them."""
        return self

    def held(self, kva: ndarray) -> Self:
        """The same with no units, once those have these setpoints."""
        return self

    @abstractmethod
    def constraint(self) -> Constraint:
        """The solvers' rows."""

    @abstractmethod
    def values(self, state: Measured) -> ndarray:
        """The validator's own formula for what is bounded."""

    def of_setpoints(self, kva: ndarray) -> ndarray | float:
        """What the units' own powers add to `values`."""
        return 0.0

    @abstractmethod
    def places(self, network: Network, rows: ndarray) -> Sequence[tuple[str, int | None, str]]:
        """Where some rows apply: the element and a node of the bus, if any, and the nodes."""

    def as_option(self, values: ndarray, study: Any) -> ndarray:
        """For each row, the value of the option in `advice` that would just allow its value."""
        return values


@dataclass(frozen=True, eq=False)
class SourceLimit(Limit):
    """A limit on all sources together, in kW. Its `advice` names its one option."""

    size_kva: float

    @classmethod
    def of(cls, scope: Scope, study: Any) -> Self:
        most_kw = getattr(study, cls.advice[0])
        return cls(np.array([] if most_kw is None else [most_kw], float), scope.size_kva)

    @property
    def scale(self) -> float:
        return self.size_kva

    def places(self, network: Network, rows: ndarray) -> list[tuple[str, int, str]]:
        return [(network.sources[0].name, network.sources[0].node[0], "")] * len(rows)

"""What every coupling says of itself: its rows, the state that it carries, and its dual term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from dss_opf.lazy import np, sparse
from dss_opf.problem.options import Options

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame

    from dss_opf.network.realform import Sparse
    from dss_opf.network.storage import Batteries
    from dss_opf.problem.problem import Problem
    from dss_opf.problem.violation import Violation


class Timespan(NamedTuple):
    """The series that a coupling is made for."""

    problem: Problem  # every step has its units and integers
    study: Any
    steps: int
    hours: float  # that each lasts
    batteries: Batteries  # those that get setpoints
    month: ndarray  # of each step, from 0

    def day(self, step: int | ndarray) -> ndarray:
        """The day, from 0, in which a step begins."""
        return np.floor(step * self.hours / 24 + 1e-9).astype(int)


class Transition(NamedTuple):
    """One step, as OpenDSS played it."""

    step: int
    converged: bool
    kw: ndarray  # of the coupling's `powers`
    positions: tuple[dict[str, int], dict[str, int]]  # before and after
    stored_kwh: tuple[ndarray, ndarray]  # the same
    ends: bool  # whether nothing is carried on from it


class LinearRows(NamedTuple):
    """by_kw Δ + by_own y ≤ limit, at a cost of own_cost y.

    Δ is the change of the coupling's powers, step after step, and y are variables of its own.
    """

    by_kw: Sparse
    limit: ndarray
    by_own: Sparse | None = None
    own_cost: ndarray | float = 0.0

    @property
    def own(self) -> Sparse:
        """`by_own`, with no columns if there are no such variables."""
        return sparse.csr_array((len(self.limit), 0)) if self.by_own is None else self.by_own

    @property
    def own_costs(self) -> ndarray:
        """The cost of each of them."""
        return np.zeros(self.own.shape[1]) + self.own_cost


class Window(ABC):
    """A coupling over the steps of one plan. `kw` holds its powers, with a row for each step."""

    # A further cost for each kW at the sources, at every step, which `rows` and `cost` leave out.
    source_price: float = 0.0
    # The most that `cost` charges for one kW at the sources, where that dwarfs the steps' prices.
    highest_price: float = 0.0

    @property
    def curved(self) -> bool:
        """Whether its rows are only tangents, so that the solver converges slowly."""
        return False

    @abstractmethod
    def rows(self, kw: ndarray) -> LinearRows:
        """Its constraints, linearised at a schedule."""

    @abstractmethod
    def admits(self, kw: ndarray) -> bool:
        """Whether a schedule keeps them."""

    def cost(self, kw: ndarray) -> float:
        """What it adds to the sum of the steps' objectives."""
        return 0.0

    def corrected(self, kw: ndarray, proposed: ndarray) -> ndarray:
        """A schedule near `proposed` that does what the rows at `kw` expected of that one."""
        return proposed

    def revised(self, kw: ndarray, proposed: ndarray | None) -> LinearRows | None:
        """Other rows to try, having seen the schedule that the last ones led to, if any."""
        return None


class MoveLimits(NamedTuple):
    """What it costs to move each variable over the steps of one plan, and how far it may move."""

    cost: ndarray  # for one position, in the objective's units at one step
    day: ndarray  # of each step, from 0
    allowed: ndarray  # (days, integers)
    # The part of that which is spent on the objective. The rest is kept for the day's later steps.
    spare: ndarray | None = None


class Powers:
    """The real powers that a window is about."""

    name: ClassVar[str]
    on_source: ClassVar[bool] = False  # whether the sources' kW is the last of its powers

    @property
    def units(self) -> ndarray:
        """The units whose kW it ties."""
        return np.zeros(0, int)

    def powers(self, kva: ndarray, source_kw: ndarray | float) -> ndarray:
        """Its powers, from the setpoints and the sources' kW of one step or of several."""
        kw = kva.real[..., self.units]
        return np.append(kw, np.asarray(source_kw)[..., None], axis=-1) if self.on_source else kw


@dataclass(frozen=True, eq=False)
class Coupling(Powers, ABC):
    """Something that ties the steps of one series together."""

    options: ClassVar[type[Options]] = Options

    span: Timespan

    @classmethod
    @abstractmethod
    def of(cls, span: Timespan) -> Self | None:
        """The coupling, if the study has it."""

    @property
    def resting_kw(self) -> ndarray:
        """Where its units stay while the steps are solved apart."""
        return np.zeros(0)

    @property
    def carries(self) -> bool:
        """Whether a plan needs the state that the one before it left."""
        return True

    @abstractmethod
    def start(self) -> ndarray:
        """The state that it carries into the first step."""

    @abstractmethod
    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        """The validator's own check of one step, with the state after it."""

    def window(self, state: ndarray, first: int, count: int) -> Window | None:
        """Its constraints on the powers of some steps."""
        return None

    def move_limits(self, state: ndarray, first: int, count: int) -> MoveLimits | None:
        """Its constraints on the positions of some steps."""
        return None

    @classmethod
    def cost(cls, study: Any, steps: DataFrame, prefix: str) -> float:
        """What it adds to a series' objective, by the columns of `steps.csv` with a prefix."""
        return 0.0

    def rescaled(self, prices: ndarray, steps: DataFrame) -> tuple[ndarray, ndarray]:
        """A factor on each step's bound and on all other prices, with its own prices to match.

        The plans of a rolling horizon each set prices of their own, which need not add up.
        """
        return np.ones(len(prices)), prices

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float | str:
        """A floor under its cost less Σ price × kW × hours, over all that it allows; or why none.

        Whatever the prices on its powers, the series costs at least this plus the steps' own
        bounds at those prices. `kw_range` is the least and the most of its units' kW.
        """
        return f"the proof does not cover the coupling '{self.name}'"

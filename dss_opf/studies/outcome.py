"""What one solve found."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dss_opf.network.feeder import Feeder
from dss_opf.notes import caveats
from dss_opf.opendss.run.replay import Reading
from dss_opf.pipeline.plan import Trial
from dss_opf.problem.objectives import EXPORTS
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.repricing import with_objective
from dss_opf.solvers.prices import nodal_prices
from dss_opf.studies import tables
from dss_opf.studies.binding import binding_rows, binding_table
from dss_opf.verify.status import Standing
from dss_opf.verify.verdict import Validation

if TYPE_CHECKING:
    from dss_opf.solvers.relaxation import Relaxation

FORMAT = 1


@dataclass(frozen=True)
class Shortfall:
    """Why the limits were not met. The validation's violations say where and by how much.

    Attributes:
        exhausted: What would help, had it any range left.
        tightest: By option, a value that OpenDSS has confirmed can be met.
    """

    exhausted: tuple[str, ...]
    tightest: dict[str, float]


@dataclass(frozen=True, eq=False)
class Outcome(Standing):
    """Setpoints, OpenDSS's verdict on them, and how near the optimum they are proved to be."""

    validation: Validation
    before: Validation = field(repr=False)  # the circuit as it stands, judged alike
    shortfall: Shortfall | None
    relaxation: Relaxation | None = field(repr=False)
    notes: tuple[str, ...]
    seconds: dict[str, float] = field(repr=False)
    feeder: Feeder = field(repr=False)
    _study: Study = field(repr=False)
    _trial: Trial = field(repr=False)
    _before: Reading = field(repr=False)

    @property
    def unit(self) -> str:
        """The unit of the objective and its bounds."""
        return self._trial.plan.problem.objective.unit

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """`element`, `kw`, `kvar`, `position` and `leg`, in OpenDSS's signs."""
        return self._trial.plan.setpoints.to_frame()

    @cached_property
    def controls(self) -> pd.DataFrame:
        """The setpoints, each beside where it was and the range that it had."""
        return tables.control_table(self._trial.plan.problem, self._trial.plan.setpoints)

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """Every node's voltage to ground by our model, with OpenDSS's beside it."""
        ours, network = self._trial.plan.v_pu, self.feeder.network
        assert ours is not None
        table = tables.voltage_table(network, ours, self._trial.reading.v_pu)
        return table.assign(before_v_pu=np.abs(self._before.v_pu))

    @cached_property
    def service_voltages(self) -> pd.DataFrame:
        """The voltages that the limits apply to, before and after, by OpenDSS."""
        return tables.service_table(self._trial.plan.problem, self._before, self._trial.reading)

    @cached_property
    def branches(self) -> pd.DataFrame:
        """Flows, losses and loading, by OpenDSS."""
        return tables.branch_table(self.feeder, self._before, self._trial.reading)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that hold the objective back, dearest first.

        `shadow_price` is the objective saved for each unit that the limit is eased: one per
        unit of voltage, one ampere, an unbalance of 1, one kW or kvar, or 1 in a constraint. For an
        equality it is what raising its number saves, and so may be negative.
        """
        return binding_table(binding_rows(self._trial))

    @cached_property
    def prices(self) -> pd.DataFrame:
        """What one more kW or kvar of load would add to the objective, at each bus and phase.

        The load is from `node` to `to_node`. The table is empty if the limits are not met.
        """
        network, plan = self.feeder.network, self._trial.plan
        pairs = network.bus_pairs.take(np.full(len(network.bus_pairs), plan.feasible))
        model, solution = plan.solved
        if EXPORTS in plan.prices:
            # With neither import nor export, a kW is worth something between their prices.
            objective = model.problem.objective
            model = with_objective(model, objective.at_kink(plan.prices[EXPORTS]))
        price = nodal_prices(model, solution, pairs)
        number = np.append(network.nodes.number, 0)
        return pd.DataFrame(
            {
                "bus": network.buses.name[network.nodes.bus[pairs.node_a]],
                "node": number[pairs.node_a],
                "to_node": number[pairs.node_b],
                "price_kw": price.real,
                "price_kvar": price.imag,
            }
        )

    @property
    def script(self) -> str:
        """The text of `setpoints.dss`: run it in OpenDSS after the feeder's script, then solve.

        For a result with no `hour`, `Feeder.edited` takes it too. It turns the feeder's own
        controls off and caps each PV system at its setpoint, which later studies will keep to.
        """
        header = (
            "! Setpoints from dss-opf. Redirect this file after the feeder's script, then solve."
        )
        return "\n".join([header, *self._trial.script_lines, ""])

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        validation, shortfall = self.validation.summary(), self.shortfall
        return {
            "format": FORMAT,
            "command": "solve",
            "feeder": self.feeder.name,
            "status": self.status.value,
            "warnings": caveats(self.notes),
            "objective": validation["objective"],
            "unit": self.unit,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "lower_bound_at_positions": self.lower_bound_at_positions,
            "gap_at_positions": self.gap_at_positions,
            "reason": self.reason,
            "validation": validation,
            "before": brief(self.before),
            "shortfall": shortfall and {**vars(shortfall), "exhausted": list(shortfall.exhausted)},
            **({"relaxation": self.relaxation.summary()} if self.relaxation else {}),
            "notes": list(self.notes),
            "options": self._study.model_dump(mode="json"),
            "seconds": self.seconds,
            "versions": versions(),
        }


def brief(validation: Validation) -> dict[str, Any]:
    """A verdict with its violations and overloads counted, not listed."""
    counted = {key: len(getattr(validation, key)) for key in ("violations", "overloads")}
    return Validation(**{**vars(validation), **counted}).summary()


def versions() -> dict[str, str]:
    """The releases that a result was computed with."""
    return {name: version(name) for name in ("dss-opf", "opendssdirect.py", "numpy", "scipy")}

"""The sensitivities of a feeder's state, or of a result's."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Literal

from dss_opf.api.results import Result
from dss_opf.errors import InputError
from dss_opf.network.feeder import Feeder
from dss_opf.pipeline.stages import one_thread
from dss_opf.studies.inputs import FeederLike, read
from dss_opf.studies.sensitivities import Sensitivities, sensitivities_at

__all__ = ["Sensitivities", "sensitivities"]


def sensitivities(
    feeder_or_result: FeederLike | Result,
    *,
    rows: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
    connection: Literal["auto", "wye", "delta"] = "auto",
) -> Sensitivities:
    """The exact derivatives of voltage magnitudes and of losses by kW and kvar.

    Loads follow their voltages, and the feeder's own controls are frozen. Power is injected at a
    node or a pair of nodes, so `dv_dkw` is positive there as a rule. A device's column is by its
    own kW or kvar in OpenDSS's signs, in which a load's is what it draws.

    Args:
        feeder_or_result: A `Feeder`, a script's path or a bundled model's name, for the feeder as
            it stands; or a result of `solve`, for its setpoints and positions.
        rows: The voltages, by one name or several: a bus "671", a node to ground "671.1", a pair
            of nodes "671.1.2", or a device "load.671" for the voltages across its legs. Buses and
            devices may have `*` and `?`. Default: every bus.
        columns: Where power changes, named alike. A device is one column. Default: every bus.
        connection: What a bus stands for. "wye" is each phase to ground, and "delta" each pair of
            phases. "auto" is each phase to neutral or ground, or each pair if it is ungrounded.
    """
    given = feeder_or_result
    if isinstance(given, Result):
        plan, reading = given._trial.plan, given._trial.reading
        if not reading.converged:
            raise InputError(
                "OpenDSS does not converge with this result's setpoints, so there is no state to "
                "take sensitivities at. Give result.feeder for the feeder as it stands."
            )
        network, setpoints, v_pu = plan.problem.network, plan.setpoints, reading.v_pu
    elif isinstance(given, Feeder | str | os.PathLike):
        feeder = read(given)
        network, setpoints, v_pu = feeder.network, None, feeder.opendss_v_pu
    else:
        raise InputError(
            f"sensitivities takes a feeder or a result of solve, not a {type(given).__name__}. A "
            "series has many states: give solve(feeder, hour=...) for one. A result from a folder "
            "has no circuit: solve again."
        )
    with one_thread():
        return sensitivities_at(network, setpoints, v_pu, rows, columns, connection)

"""A series' tables by step, by step and element, and by judged voltage."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.discrete import DISCRETE, kind_of
from dss_opf.studies.series.bill import price_columns
from dss_opf.studies.series.figures import FIGURES, SHARES
from dss_opf.studies.series.gathered import Gathered
from dss_opf.studies.series.job import Job

# The prefix of a column: with the setpoints, without them, and as the feeder runs today.
SIDES = {"": "after", "before_": "before", "today_": "today"}


def step_table(job: Job, whole: Gathered) -> pd.DataFrame:
    """`steps.csv`."""
    arrays, number = whole.arrays, np.arange(job.steps)
    hour = job.simulation.start_hour + (number + 1) * job.hours
    columns: dict[str, Any] = {"step": number + 1, "hour": hour}
    if job.study.start:
        columns["time"] = job.study.start + pd.to_timedelta(
            number * job.simulation.step_s, unit="s"
        )
    columns |= {
        "passed": arrays["violations"] == 0,
        **price_columns(job),
        "load_kw": arrays["load_kw"],
        "pv_available_kw": arrays["pv_available_kw"],
    }
    start = [job.feeder.network.discrete[name].position for name in whole.elements]
    for prefix, side in SIDES.items():
        figures = dict(zip(FIGURES, arrays[side].T, strict=True))
        figures["outside_limits"] = figures["outside_limits"] > 0
        moves = np.abs(np.diff(np.vstack([start, arrays[f"{prefix}positions"]]), axis=0)).astype(
            int
        )
        for kind in DISCRETE:
            own = np.array([kind_of(name) is kind for name in whole.elements], bool)
            figures[f"{kind.noun}_operations"] = moves[:, own].sum(axis=1)
        figures |= dict(zip(SHARES, arrays[f"{side}_shares"].T, strict=True))
        figures["stored_kwh"] = arrays[f"{side}_kwh"]
        columns |= {prefix + name: values for name, values in figures.items()}
    bounds = np.where(np.isfinite(arrays["bound_anywhere"]), arrays["bound_anywhere"], np.nan)
    return pd.DataFrame(
        {
            **columns,
            # Where steps are coupled, only the whole has a bound.
            "lower_bound": np.nan
            if any(len(c.units) or c.on_source for c in job.couplings)
            else bounds,
            "max_voltage_error_pu": arrays["error_pu"],
            "violations": arrays["violations"],
            "overloads": arrays["overloads"],
            "reason": whole.reasons,
        }
    )


def _by_element(job: Job, names: Any, **columns: ndarray) -> pd.DataFrame:
    """A row for each step and element, from arrays that are by step, by element or by both."""
    shape = job.steps, len(names)
    every = {
        "step": np.arange(job.steps)[:, None] + 1,
        "element": np.array(names, object),
        **columns,
    }
    return pd.DataFrame(
        {key: np.broadcast_to(value, shape).ravel() for key, value in every.items()}
    )


def position_table(job: Job, whole: Gathered) -> pd.DataFrame:
    """`positions.csv`."""
    columns = {f"{prefix}position": whole.arrays[f"{prefix}positions"] for prefix in SIDES}
    return _by_element(job, whole.elements, **columns)


def storage_table(job: Job, arrays: dict[str, ndarray]) -> pd.DataFrame:
    """`storage.csv`."""
    batteries, kva = job.listed_batteries, arrays["listed_kva"]
    return _by_element(
        job,
        batteries.name,
        kw=kva.real,
        kvar=kva.imag,
        stored_kwh=arrays["listed_kwh"],
        reserve_kwh=batteries.reserve_kwh,
        rated_kwh=batteries.rated_kwh,
    )


def service_table(job: Job, arrays: dict[str, ndarray]) -> pd.DataFrame:
    """`service_voltages.csv`."""
    limits = job.problem.limits
    places = limits.places(job.feeder.network, np.arange(len(limits.voltage)))
    table = pd.DataFrame(places, columns=["element", "bus", "nodes"])[["bus", "nodes", "element"]]
    names = [f"{prefix}{end}_v_pu" for prefix in SIDES for end in ("min", "max")]
    extremes = np.vstack([arrays["service_pu"], arrays["today_service_pu"]])
    figures = dict(zip(names, extremes, strict=True))
    return table.assign(**figures, vmin=limits.voltage.low_pu, vmax=limits.voltage.high_pu)

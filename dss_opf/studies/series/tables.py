"""A series' tables by step, by step and element, and by judged voltage."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.network.discrete import DISCRETE, kind_of
from dss_opf.studies.series.bill import price_columns
from dss_opf.studies.series.figures import FIGURES
from dss_opf.studies.series.gathered import Gathered
from dss_opf.studies.series.job import Job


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
    start = [job.feeder.network.discrete[name].position for name in job.tracked]
    for prefix, side in (("", "after"), ("before_", "before")):
        figures = dict(zip(FIGURES, arrays[side].T, strict=True))
        figures["outside_limits"] = figures["outside_limits"] > 0
        moves = np.abs(np.diff(np.vstack([start, arrays[f"{prefix}positions"]]), axis=0)).astype(
            int
        )
        for kind in DISCRETE:
            own = np.array([kind_of(name) is kind for name in job.tracked], bool)
            figures[f"{kind.noun}_operations"] = moves[:, own].sum(axis=1)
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


def by_element(job: Job, names: Any, **columns: ndarray) -> pd.DataFrame:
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


def storage_table(job: Job, arrays: dict[str, ndarray]) -> pd.DataFrame:
    """`storage.csv`."""
    batteries, kva = job.listed_batteries, arrays["listed_kva"]
    return by_element(
        job,
        batteries.name,
        kw=kva.real,
        kvar=kva.imag,
        stored_kwh=arrays["listed_kwh"],
        reserve_kwh=batteries.reserve_kwh,
        rated_kwh=batteries.rated_kwh,
    )


def service_table(job: Job, extremes: ndarray) -> pd.DataFrame:
    """`service_voltages.csv`."""
    limits = job.problem.limits
    places = limits.places(job.feeder.network, np.arange(len(limits.voltage)))
    table = pd.DataFrame(places, columns=["element", "bus", "nodes"])[["bus", "nodes", "element"]]
    names = ("min_v_pu", "max_v_pu", "before_min_v_pu", "before_max_v_pu")
    figures = dict(zip(names, extremes, strict=True))
    return table.assign(**figures, vmin=limits.voltage.low_pu, vmax=limits.voltage.high_pu)

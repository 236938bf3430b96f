"""What is kept of OpenDSS's state at each step."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.limits.base import TOLERANCE, Limit
from dss_opf.problem.limits.rating import RatingLimit
from dss_opf.problem.limits.table import Limits
from dss_opf.problem.limits.unbalance import UnbalanceLimit
from dss_opf.problem.problem import Problem
from dss_opf.studies.series.job import Job
from dss_opf.verify.caveats import across_pu
from dss_opf.verify.judge import as_they_stand

# Each step has these twice: with our setpoints, and without optimisation.
FIGURES = (
    "objective",
    "losses_kw",
    "curtailed_kw",
    "source_kw",
    "source_kvar",
    "pv_kw",
    "storage_kw",
    "battery_losses_kw",
    "vmin_pu",
    "vmax_pu",
    "outside_limits",
)
# And where these are judged, the greatest of each, as the option that would just allow it.
SHARES = {limit.advice[0]: limit for limit in (RatingLimit, UnbalanceLimit)}
# These arrays hold voltages by place: the lowest and highest with the setpoints, then without.
EXTREMES = ("service_pu", "uncovered_pu", "leg_pu")


def step_figures(
    job: Job,
    problems: list[Problem],
    limits: list[Limits],
    readings: list[Reading],
    with_setpoints: bool,
) -> tuple[ndarray, ndarray, ndarray]:
    """`FIGURES`, `SHARES` and the voltages that are judged, for each of some steps.

    A reading with setpoints has what each unit delivers, and one without has every device.
    """
    first = problems[0]
    units, pairs = first.units, limits[0].voltage
    kw, available_kw = (
        np.array([getattr(problem.network.devices, name) for problem in problems])
        for name in ("kw", "kw_max")
    )
    delivered_kva = np.array([reading.delivered_kva for reading in readings])
    if with_setpoints:
        kw[:, units.device] = 0.0
        np.add.at(kw.T, units.device, delivered_kva.real.T)
    else:
        of_devices = zip(problems, delivered_kva[:, units.device], strict=True)
        delivered_kva = np.array([as_they_stand(problem, kva) for problem, kva in of_devices])
    judged_pu = across_pu(pairs, np.array([reading.v_pu for reading in readings]))
    excess = np.maximum(pairs.low_pu - judged_pu, judged_pu - pairs.high_pu)
    if len(limits[0].bounds) > 2 * len(pairs):
        each = zip(limits, readings, delivered_kva, strict=True)
        excess = np.array([own.excess(own.values(state, kva)) for own, state, kva in each])
    pv, storage = (first.network.devices.kind == kind for kind in ("pvsystem", "storage"))
    battery_kw = kw[:, storage]
    gain_kw = np.nan if job.every_battery is None else job.every_battery.gain_kw(battery_kw)
    source_kva = np.array([reading.source_kva for reading in readings])
    figures = np.column_stack(
        [
            [
                problem.objective.value(reading.losses_kw, reading.source_kva, kva)
                for problem, reading, kva in zip(problems, readings, delivered_kva, strict=True)
            ],
            [reading.losses_kw for reading in readings],
            np.maximum((available_kw - kw)[:, pv].sum(axis=1), 0.0),
            source_kva.real,
            source_kva.imag,
            kw[:, pv].sum(axis=1),
            battery_kw.sum(axis=1),
            (-battery_kw - gain_kw).sum(axis=1),
            np.fmin.reduce(judged_pu, axis=1, initial=np.nan),
            np.fmax.reduce(judged_pu, axis=1, initial=np.nan),
            (excess > TOLERANCE).any(axis=1),
        ]
    )
    unsolved = np.array([not reading.converged for reading in readings])
    figures[unsolved, :-1], figures[unsolved, -1], judged_pu[unsolved] = np.nan, 1.0, np.nan
    return figures, _shares(job, limits, readings), judged_pu


def _shares(job: Job, limits: list[Limits], readings: list[Reading]) -> ndarray:
    shares = np.full((len(readings), len(SHARES)), np.nan)
    for column, kind in enumerate(SHARES.values()):
        for row, reading in enumerate(readings if len(limits[0][kind].bounds) else ()):
            if reading.converged:
                limit: Limit = limits[row][kind]
                values = limit.as_option(limit.values(reading), job.study)
                shares[row, column] = np.fmax.reduce(values, initial=np.nan)
    return shares


def extremes(after: ndarray, before: ndarray) -> ndarray:
    """Each column's lowest and highest value with the setpoints, and then without."""
    return np.array([most.reduce(side) for side in (after, before) for most in (np.fmin, np.fmax)])

"""The envelopes of a block of steps, with where each site alone is likely to be stopped."""

from __future__ import annotations

from dataclasses import astuple

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.studies.hosting.capacity import COLLAPSE, Stop
from dss_opf.studies.hosting.envelopes import Envelopes, find_envelopes, room_of
from dss_opf.studies.hosting.slopes import Slopes
from dss_opf.studies.hosting.stepper import Finding, Stepper
from dss_opf.studies.hosting.uncontrolled import Trials


def survey_steps(steps: range, stepper: Stepper) -> Finding:
    """Each step's envelopes, its state without new PV, and each site's size to first order."""
    job, stops, rows = stepper.job, dict[Stop, int](), []
    for step in steps:
        host, found = stepper.host(step), _envelopes(stepper, step)
        limits, before = host.asked([]), stepper.before(step)
        values = limits.values(before)
        voltages = values[: len(limits.voltage) * before.converged]
        rows.append(
            {
                "kw": found.kw,
                "stop": np.array([stops.setdefault(s, len(stops)) for s in found.stops], int),
                "cases": found.cases,
                "loading": found.loading,
                "excess": limits.excess(values).max(initial=-1.0) if before.converged else np.inf,
                "vmin_pu": voltages.min(initial=np.inf),
                "vmax_pu": voltages.max(initial=-np.inf),
                "likely_kw": _likely_kw(stepper, step) if job.live_sites else np.zeros(0),
            }
        )
        stepper.tick()
    arrays = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return Finding(arrays, [astuple(stop) for stop in stops])


def _envelopes(stepper: Stepper, step: int) -> Envelopes:
    job, host = stepper.job, stepper.host(step)
    count = len(job.sharing)
    if not stepper.before(step).converged or not count:
        return Envelopes.nothing(count, COLLAPSE)
    trials, roomy = _trials(stepper, step, job.sharing), job.sharing
    if not (stop := trials.already_broken):
        return _searched(stepper, trials, roomy)
    if host.broken([]):
        return Envelopes.nothing(count, stop)
    # A site that is outside its own limits while idle would leave nothing for the others.
    stops = [
        _trials(stepper, step, [s]).already_broken if host.broken([s]) else None for s in roomy
    ]
    has_room = np.array([stop is None for stop in stops] * 2)
    roomy = [site for site, stop in zip(roomy, stops, strict=True) if stop is None]
    found = Envelopes.nothing(0, stop)
    if roomy:
        found = _searched(stepper, _trials(stepper, step, roomy), roomy)
    kw, others = np.zeros(2 * count), iter(found.stops)
    kw[has_room] = found.kw
    return Envelopes(kw, [stop or next(others) for stop in stops * 2], found.cases, found.loading)


def _caps_kw(stepper: Stepper, sites: list[Site]) -> ndarray:
    return np.array([stepper.job.caps_kw[site] for site in sites])


def _trials(stepper: Stepper, step: int, sites: list[Site]) -> Trials:
    host, caps_kw = stepper.host(step), _caps_kw(stepper, sites)
    return Trials(host, stepper.circuit(step), sites, caps_kw, both_ways=True)


def _searched(stepper: Stepper, trials: Trials, sites: list[Site]) -> Envelopes:
    try:
        slopes = Slopes(stepper.model(trials.problem))
    except NoPowerFlow:
        return Envelopes.nothing(len(sites), COLLAPSE)
    equal = stepper.job.study.sharing == "equal"
    return find_envelopes(trials, slopes, _caps_kw(stepper, sites), equal)


def _likely_kw(stepper: Stepper, step: int) -> ndarray:
    """Each site's size if this step alone stopped it. That tells at which steps to look first."""
    job, host = stepper.job, stepper.host(step)
    sites, sun = job.live_sites, job.sun[step]
    if not stepper.before(step).converged:
        return np.zeros(len(sites))
    problem = host.problem(sites, _caps_kw(stepper, sites), controlled=False)
    start = problem.limits.excess(problem.limits.values(host.before))
    if host.broken([]):
        return np.full(len(sites), sun * 1e-9)
    if not sun:
        return np.full(len(sites), np.inf)
    try:
        room = np.where(start > TOLERANCE, np.inf, room_of(start))
        return Slopes(stepper.model(problem)).room_alone_kw(room) / sun
    except NoPowerFlow:
        return np.zeros(len(sites))

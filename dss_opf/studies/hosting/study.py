"""A hosting study, from the chosen buses to the figures."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from dss_opf.errors import listing
from dss_opf.network.feeder import Feeder
from dss_opf.opendss.run.new_pv import HostingCircuit, open_hosting_circuit
from dss_opf.opendss.run.replay import Reading, open_replay
from dss_opf.pipeline.snapshot import judge_before
from dss_opf.pipeline.stages import Progress, Stages
from dss_opf.problem.hosting import Host
from dss_opf.problem.hosting_sites import Site, sites_of
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.problem import build_problem
from dss_opf.problem.problem_notes import problem_notes
from dss_opf.studies.hosting import controlled, controlled_limits, uncontrolled
from dss_opf.studies.hosting.capacity import CAP, DEAD, Capacity
from dss_opf.studies.hosting.outcome import Capacities, HostingOutcome
from dss_opf.studies.inputs import feeder_notes
from dss_opf.verify.caveats import standing_notes
from dss_opf.verify.verdict import Validation


def host_study(feeder: Feeder, study: HostingStudy, stages: Stages) -> HostingOutcome:
    """Each chosen bus alone and all of them at once, without control and then with it."""
    network, problem = feeder.network, build_problem(feeder.network, study)
    sites, sharing = sites_of(feeder, study.at)
    with open_replay(feeder) as replay:
        start = replay.as_it_stands(list(problem.units.element))
    before, host = judge_before(problem, start), Host.of(network, study, start)
    with open_hosting_circuit(feeder) as circuit:
        figures = {"": _without_control(host, circuit, sites, sharing, stages)}
    if study.control:
        with open_hosting_circuit(feeder) as circuit:
            found = _with_control(host, circuit, sharing, figures[""], stages)
        figures["controlled_"] = found
    notes = (
        *feeder_notes(feeder, study),
        *_broken(study, before),
        *study_notes(feeder, study, start, figures),
    )
    seconds = dict(stages.seconds)
    return HostingOutcome(before, notes, seconds, feeder, study, sites, sharing, figures)


def _counted(stages: Stages, name: str, sites: list[Site]) -> Iterator[Site]:
    with stages(name):
        for done, site in enumerate(sites, 1):
            yield site
            if stages.progress:
                stages.progress(name, done, len(sites))


def _within(stages: Stages, name: str) -> Progress:
    """Tells of the parts of a stage."""

    def progress(part: str, done: int, total: int) -> None:
        if stages.progress:
            stages.progress(f"{name}, {part}", done, total)

    return progress


def _cap_kw(host: Host, site: Site) -> float:
    return host.study.max_kw or site.cap_kw(host.network)


def _without_control(
    host: Host, circuit: HostingCircuit, sites: list[Site], sharing: list[Site], stages: Stages
) -> Capacities:
    alone = {
        site: uncontrolled.alone(host, circuit, site, _cap_kw(host, site))
        if len(site.legs)
        else Capacity.nothing(1, DEAD)
        for site in _counted(stages, "each bus without control", sites)
    }
    with stages(name := "export limits without control"):
        together = partial(uncontrolled.together, host, circuit, _within(stages, name))
        return _shared(together, host, alone, sharing)


def _with_control(
    host: Host, circuit: HostingCircuit, sharing: list[Site], without: Capacities, stages: Stages
) -> Capacities:
    live = [site for site in without.alone if len(site.legs)]
    wanted = ((site, _cap_kw(host, site), without.alone[site]) for site in live)
    counted = _counted(stages, "each bus with control", live)
    alone = without.alone | dict(
        zip(counted, controlled.each_alone(host, circuit, wanted), strict=True)
    )
    with stages(name := "export limits with control"):
        together = partial(controlled_limits.together, host, circuit, _within(stages, name))
        found = _shared(together, host, alone, sharing)
    # Leaving the controls alone is a choice too.
    return replace(without, alone=alone) if found.together.kw < without.together.kw else found


def _shared(
    together: Callable[[list[Site], ndarray], Capacity],
    host: Host,
    alone: dict[Site, Capacity],
    sharing: list[Site],
) -> Capacities:
    """Export limits for the sites that have any room. None is above what fits there alone."""
    # A site that is outside its limits unless it exports would leave nothing for the others.
    broken, roomy = host.broken([]), [site for site in sharing if alone[site].kw > 0]
    if host.broken(roomy) > broken:
        roomy = [site for site in roomy if host.broken([site]) <= broken]
    if not roomy:
        return Capacities(
            alone, Capacity.nothing(0, alone[sharing[0]].stop if sharing else DEAD), []
        )
    most_kw = np.array([alone[site].kw for site in roomy])
    tightest = alone[roomy[int(most_kw.argmin())]]
    if host.study.sharing == "equal":
        most_kw[:] = tightest.kw
    found = together(roomy, most_kw)
    return Capacities(
        alone, replace(found, stop=tightest.stop) if found.stop == CAP else found, roomy
    )


def _broken(study: HostingStudy, before: Validation) -> list[str]:
    notes = []
    if before.violations:
        remedy = (
            f"Those may get worse by {study.tolerate:g}."
            if study.tolerate is not None
            else "Without control, PV fits only where it mends them all. To see the room beyond "
            "them, widen the limits or give --tolerate 0.005."
        )
        count = len(before.violations)
        notes.append(
            f"As it stands the feeder breaks {count} limit{'s' * (count > 1)}. "
            f"{before.violations[0]} {remedy}"
        )
    return notes


def study_notes(
    feeder: Feeder, study: HostingStudy, before: Reading, figures: dict[str, Capacities]
) -> list[str]:
    """On the feeder in its state `before`, on the options and on the figures."""
    network = feeder.network
    notes = standing_notes(network, before.v_pu) if before.converged else []
    notes += problem_notes(build_problem(network, study), study)
    rows = list(
        zip(figures[""].alone, *(each.alone.values() for each in figures.values()), strict=True)
    )
    capped = [site.name for site, *found in rows if any(f.stop == CAP for f in found)]
    if capped:
        notes.append(f"No limit binds below the cap (--max-kw) at: {listing(capped)}.")
    loaded = [site.name for site, *found in rows if any(f.loading > 1 for f in found)]
    if loaded and study.ratings == "off":
        notes.append(
            f"Ratings are not limited, and a branch is overloaded by the figure at: "
            f"{listing(loaded)}. Give --ratings normal."
        )
    return notes

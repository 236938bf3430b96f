"""What a user may not expect of a problem as it was posed."""

from __future__ import annotations

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.curves import ABOVE_MAX, NORMAL
from dss_opf.network.discrete import DISCRETE
from dss_opf.notes import Caveat
from dss_opf.problem.controls import control_of
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.limits.rating import RatingLimit
from dss_opf.problem.limits.sums import group_members
from dss_opf.problem.problem import Problem, chosen_options
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from dss_opf.problem.unused_options import unused_options
from dss_opf.problem.user_terms import USER_FUNCTIONS, ByStep

# A nominal voltage this many times a device's own is another service's. It lies between a loose
# rating (240 V for 208 V, 1.15) and a line voltage taken for a phase voltage (√3).
OVERVOLTED = 1.3


def problem_notes(problem: Problem, study: Study) -> list[str]:
    """The notes on a problem. Those without which its verdict could mislead are caveats."""
    return [*_unmoved(problem, study), *option_notes(problem, study)]


def option_notes(problem: Problem, study: Study) -> list[str]:
    """Those of the notes that hold for setpoints which were given, too."""
    caveats = [*unused_options(problem, study), *_ratings(problem, study), *_limited(problem)]
    caveats += _overvolted(problem)
    return [*map(Caveat, caveats), *_seasons(problem, study), *user_term_notes(problem, study)]


def user_term_notes(problem: Problem, study: Study) -> list[str]:
    """What a user's own constraints and costs add that the figures do not show."""
    given = (getattr(study, name) for name in USER_FUNCTIONS)
    read = [each for each in given if isinstance(each, ByStep)]
    named = dict.fromkeys(name for each in read for name in each.devices)
    for group in study.groups.values() if study.takes_sums else ():
        named |= dict.fromkeys(group_members(problem.network, group))
    moving, notes = set(problem.units.element), []
    if unset := [name for name in named if name not in moving]:
        words = (
            "These get no setpoint, so groups, constraints and costs count them at the power that "
            f"the script sets, which their models may depart from: {listing(unset)}."
        )
        # A load is seldom meant to move, and any other device is.
        notes.append(words if all(name.startswith("load.") for name in unset) else Caveat(words))
    if not isinstance(study, SeriesStudy) and any(each.by_number for each in read):
        notes.append(Caveat("x.step is 1 at an instant. For the time of day, use x.hour."))
    if isinstance(study.extra_cost, ByStep):
        notes.append(f"The objective includes the extra cost {study.extra_cost.summary()['text']}.")
    return notes


def _unmoved(problem: Problem, study: Study) -> list[str]:
    units, network = problem.units, problem.network
    free = (units.high > units.low).reshape(-1, 2).any(axis=1)
    # A series asks nothing of the instant at which the script stands.
    free |= isinstance(study, SeriesStudy)
    # A range of one value that the study gives is an order.
    chosen = chosen_options(network, study)
    free |= np.isin(units.element, list(chosen))
    integers = [n for d in problem.integers for n in d.elements if d.low < d.high or n in chosen]
    moving = {control_of(name) for name in (*units.element[free], *integers)}
    if isinstance(study, HostingStudy):
        moving.add("pv")  # the new system
    missing = [control for control in study.control if control not in moving]
    locked = [n for n, e in network.discrete.items() if e.locked and control_of(n) in study.control]
    asked, notes = "control" in study.model_fields_set, list[str]()
    if missing and (asked or not moving):
        stuck = [name for name in units.element[~free] if control_of(name) in missing]
        words = f"The feeder has nothing to control for: {', '.join(missing)}."
        if stuck:
            words += f" These have no range of kW or kvar: {listing(stuck)}."
        for kind in DISCRETE:
            if kind.needs and kind.control in {*missing} - {*map(control_of, locked)}:
                words += f" {kind.needs}"
        notes.append(Caveat(words))
    if locked:
        words = f"These stay as they are, locked by MaxTapChange=0 or opened: {listing(locked)}."
        all_locked = any(control_of(name) in missing or name in chosen for name in locked)
        notes.append(Caveat(words) if all_locked else words)
    adrift = np.setdiff1d(network.floating, units.device)
    if drifting := [n for n in network.devices.name[adrift] if control_of(n) in study.control]:
        words = "These get no setpoint, as OpenDSS seldom converges with one while their star point"
        notes.append(Caveat(f"{words} drifts: {listing(drifting)}."))
    held = [n for n, o in chosen.items() if not o.exclude and control_of(n) not in study.control]
    if held:
        words = f"These have a table, but --control does not name their kind: {listing(held)}."
        notes.append(Caveat(words))
    return notes


def _ratings(problem: Problem, study: Study) -> list[str]:
    if study.ratings == "off":
        return []
    branches, notes = problem.network.branches, [*problem.network.rating_caveats]
    limited = np.unique(branches.layout[0][problem.limits[RatingLimit].currents.conductor])
    emergency = study.ratings == "emergency"
    if len(names := branches.name[limited[branches.default_rating[limited, int(emergency)]]]):
        notes.append(
            f"The script gives these lines no {'EmergAmps' if emergency else 'NormAmps'}, so they "
            f"are held to OpenDSS's default of {600 if emergency else 400} A: {listing(names)}."
        )
    if len(autos := branches.name[limited[branches.kind[limited] == "autotrans"]]):
        notes.append(
            "OpenDSS rates an autotransformer by its kVA over the series winding's voltage, which "
            f"allows more than that kVA through it: {listing(autos)}. Lower its NormHkVA and "
            "EmergHkVA if its kVA is the throughput."
        )
    unrated = branches.in_series.copy()
    unrated[limited] = False
    unrated &= (branches.emergency_amps if emergency else branches.normal_amps) == 0
    if unrated.any():
        notes.append(
            f"These have no rating, so --ratings does not limit them: "
            f"{listing(branches.name[unrated])}."
        )
    return notes


def _seasons(problem: Problem, study: Study) -> list[str]:
    seasons, branches = problem.network.seasons, problem.network.branches
    if seasons is None or study.ratings == "off":
        return []
    names = listing(branches.name[seasons.branch])
    return [f"These are held to the rating of the season that SeasonSignal gives: {names}."]


def _limited(problem: Problem) -> list[str]:
    network, limits = problem.network, problem.limits
    legs = problem.set_legs[limits.leg_row[problem.set_legs] >= 0]
    legs = legs[network.devices.current_limited[network.legs.device[legs]]]
    voltage = limits.voltage.take(limits.leg_row[legs])
    onset_pu = network.curves.edges[legs, 1] * network.legs.rated_pu[legs] / voltage.nominal_pu
    names = np.unique(network.devices.name[network.legs.device[legs[onset_pu > voltage.low_pu]]])
    if not len(names):
        return []
    return [
        "These limit their current below their Vminpu, which lies within the voltage limits, and "
        f"then miss their setpoints: {listing(names)}. Raise --vmin, or correct their kV or Vminpu."
    ]


def _overvolted(problem: Problem) -> list[str]:
    """Impedances have no Vmaxpu to be outside of, so nothing else would tell of this."""
    network, legs = problem.network, problem.network.legs
    terms = network.curves.coefficients
    impedance = (terms[:, ABOVE_MAX] == terms[:, NORMAL]).all(axis=(1, 2))
    wrong = legs.live & impedance & (legs.nominal_pu > OVERVOLTED * legs.rated_pu)
    names = np.unique(network.devices.name[legs.device[wrong]])
    if not len(names):
        return []
    return [
        f"These are connected across far more than their own kV, and draw far more than their kW: "
        f"{listing(names)}. The limits go by the bus's nominal voltage. Check their nodes and kV."
    ]


def narrowing(problem: Problem, *, to_refute: bool = False) -> str:
    """The first `DiscreteControl.narrowing` of the controls that may move."""
    network = problem.network
    each = (network.discrete[name] for name in problem.discrete_elements)
    return next(filter(None, (own.narrowing(network.branches, to_refute) for own in each)), "")

"""A hosting study over a period, with its clock, its sun and its sites settled. It pickles."""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Feeder
from dss_opf.notes import Caveat
from dss_opf.opendss.read.shapes import Shapes
from dss_opf.opendss.run.new_pv_period import shape_of
from dss_opf.opendss.run.playback import Playback, open_playback
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.profiles import survey
from dss_opf.opendss.run.replay import open_replay
from dss_opf.problem.hosting_sites import Site, sites_of
from dss_opf.problem.hosting_study import PERIOD_OPTIONS, HostingStudy
from dss_opf.studies.inputs import feeder_notes
from dss_opf.studies.series.job import BLOCK_STEPS, BLOCK_VOLTAGES
from dss_opf.studies.series.period import Period, settle_period

# What a column of the profiles calls the new system.
NEW_PV = "pvsystem.new"
# No sun is this strong, so a shape that passes it is in another unit, such as W/m².
_STRONGEST_SUN = 1.6


@dataclass(frozen=True, eq=False)
class HostingJob:
    """Steps count from 0 here, and from 1 wherever users see them."""

    feeder: Feeder
    study: HostingStudy  # with steps, step, mode and start filled in
    period: Period
    sun: ndarray  # the share of its size that new PV gives at each step
    sun_source: str
    sites: list[Site]
    sharing: list[Site]  # those that get envelopes
    remembers: bool  # whether OpenDSS reaches a step only through those before it
    notes: tuple[str, ...]

    @cached_property
    def caps_kw(self) -> dict[Site, float]:
        """The largest size that is tried at each site with a supply."""
        network, most_kw = self.feeder.network, self.study.max_kw
        return {site: most_kw or site.cap_kw(network) for site in self.sites if len(site.legs)}

    @property
    def live_sites(self) -> list[Site]:
        """Those with a supply."""
        return list(self.caps_kw)

    @property
    def block_steps(self) -> int:
        """The most steps that one task takes."""
        return min(BLOCK_STEPS, 1 + BLOCK_VOLTAGES // len(self.feeder.network.nodes))

    def blocks(self, size: int) -> list[range]:
        """The period in blocks of this many steps."""
        return [range(at, min(at + size, self.steps)) for at in range(0, self.steps, size)]

    @property
    def steps(self) -> int:
        """How many there are."""
        return self.period.steps

    @property
    def hours(self) -> float:
        """The length of a step."""
        return self.period.simulation.step_s / 3600

    def clock_hour(self, step: int | ndarray) -> float | ndarray:
        """What OpenDSS's clock reads while it solves a step."""
        return self.period.simulation.start_hour + (step + 1) * self.hours

    def identity(self) -> dict[str, object]:
        """All that the result depends on, by names that can be shown to the user."""
        digest = hashlib.sha256(self.sun.tobytes())
        for profile in self.period.simulation.profiles.values():
            digest.update(repr(profile.elements).encode() + profile.values.tobytes())
        incidental = set(PERIOD_OPTIONS) - {"steps", "step"}
        options = self.study.model_dump(mode="json", exclude=incidental)
        return {
            "command": "hosting",
            "feeder": self.feeder.script.fingerprint,
            "profiles": digest.hexdigest(),
            **{key: json.dumps(value) for key, value in options.items()},
        }


def prepare_hosting_job(feeder: Feeder, study: HostingStudy) -> HostingJob:
    """Settle the clock and read the tables, as a series does. Bad input is refused here."""
    sites, sharing = sites_of(feeder, study.at)
    devices = feeder.network.devices
    with open_replay(feeder) as replay:
        shapes = call(replay, survey, np.zeros(0, object))[0]
    new, own = NEW_PV, list(devices.name[devices.kind == "pvsystem"])
    while new in shapes.elements:
        new += "_"
    with_new = replace(
        shapes, elements=(*shapes.elements, new), irradiance={**shapes.irradiance, new: 1.0}
    )
    period = settle_period(study.as_series(), with_new, own)
    with open_playback(feeder, period.simulation) as playback:
        remembers = playback.remembers
        sun, source, notes = _sun(playback, period, shapes, new, own)
    if not (shapes.followed(period.simulation.mode) or period.simulation.profiles):
        notes.append(Caveat("Nothing varies. Give the devices LoadShapes, or use --profiles."))
    settled = {name: getattr(period.study, name) for name in ("steps", "step", "mode", "start")}
    return HostingJob(
        feeder,
        study.model_copy(update=settled),
        period,
        np.clip(sun, 0, 1),
        source,
        sites,
        sharing,
        remembers,
        (*feeder_notes(feeder, period.study), *period.notes, *notes),
    )


def _sun(
    playback: Playback, period: Period, shapes: Shapes, new: str, own: list[str]
) -> tuple[ndarray, str, list[str]]:
    """The new PV's multiplier at each step, where that comes from, and notes on it."""
    simulation, notes = period.simulation, list[str]()
    followed = {e: f"loadshape.{s}" for e, s in shapes.followed(simulation.mode).items()}
    given = None
    # As in the circuit, a later column overrides an earlier one, but the most exact name wins.
    for column, profile in sorted(simulation.profiles.items(), key=lambda item: item[0] == new):
        followed |= dict.fromkeys(profile.elements, f"the profile '{column}'")
        given = profile.values if new in profile.elements else given
    shaped = [name for name in own if name in followed and shapes.own_kw[name] > 0]
    if given is not None:
        sun, source = given, followed[new]
    elif shaped:
        kw = Counter[str]()
        for name in shaped:
            kw[followed[name]] += round(1000 * shapes.own_kw[name])
        source = kw.most_common(1)[0][0]
        model = next(name for name in shaped if followed[name] == source)
        sun = call(playback, shape_of, model, period.steps).round(12)
        if len(kw) > 1:
            notes.append(
                f"The feeder's PV has {len(kw)} shapes. New PV follows {source}, which has the "
                f"most kW; a column {new} in --profiles gives it another."
            )
        if sun.max() > _STRONGEST_SUN:
            notes.append(f"{source} reaches {sun.max():g}, which is taken as the full sun.")
            sun = sun / sun.max()
    else:
        sun, source = np.ones(period.steps), "full sun at every step"
        notes.append(
            Caveat(
                "No PV on the feeder has a shape, so the new PV gives its full kW at every step, "
                f"even at night. For a solar profile, give --profiles a column {new}."
            )
        )
    if sun.max() < 0.5:
        dim = f"The sun reaches only {sun.max():.0%}" if sun.max() > 0 else "There is no sun"
        end = simulation.start_hour + period.steps * simulation.step_s / 3600
        notes.append(
            Caveat(
                f"{dim} from hour {simulation.start_hour:g} to {end:.4g}, so the sizes of PV say "
                "little of a sunny day. Give more --steps, a longer --step or another --hour."
            )
        )
    return sun, source, notes

"""Ratings that change with the clock, as `Set SeasonRating=yes` asks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.network.curves import extended
from dss_opf.network.parts import Branches


@dataclass(frozen=True, eq=False)
class Seasons:
    """Some branches' ratings in each season, and a last row for an hour that is in none."""

    signal: ndarray  # rows of hours, and of the season's number from 0
    branch: ndarray
    normal_amps: ndarray  # (seasons + 1, branches)
    emergency_amps: ndarray

    @classmethod
    def of(cls, branches: Branches, signal: ndarray, branch: ndarray, amps: ndarray) -> Seasons:
        """A season's rating is both the normal and the emergency one. 0 leaves the usual ones."""
        amps = np.vstack([amps, np.zeros(len(branch))])
        normal, emergency = (
            np.where(amps > 0, amps, np.where(usual > 0, usual, amps.max(axis=0)))
            for usual in (branches.normal_amps[branch], branches.emergency_amps[branch])
        )
        return cls(signal, branch, normal, emergency)

    def number(self, hour: float) -> int:
        """The season in which OpenDSS is at an hour of its clock, or -1 for none."""
        season = int(extended(np.floor([hour + 1e-9]), *self.signal)[0] + 1e-9)
        return season if 0 <= season < len(self.normal_amps) - 1 else -1

    def at(self, branches: Branches, hour: float) -> Branches:
        """The branches with the ratings of an hour: the same object if they have those already."""
        season, changes = self.number(hour), {}
        for name in ("normal_amps", "emergency_amps"):
            amps = getattr(branches, name).copy()
            amps[self.branch] = getattr(self, name)[season]
            if not np.array_equal(amps, getattr(branches, name)):
                changes[name] = amps
        default = branches.default_rating.copy()
        default[self.branch] &= season < 0
        return replace(branches, default_rating=default, **changes) if changes else branches

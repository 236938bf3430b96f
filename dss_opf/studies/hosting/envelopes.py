"""One step's operating envelopes: an export and an import limit for each site, safe in any mix.

A case gives each site a share from -1 to 1: of its import limit if negative, else of its export
limit. Each round OpenDSS runs the worst cases, each limit is linearised at its own worst one, and
the room under those lines is shared out anew. Starting small and growing by such tangents, the
envelopes never jump over a range in which a voltage is too high and then falls again.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.studies.hosting.capacity import CAP, COLLAPSE, UNCONFIRMED, Stop, round_down
from dss_opf.studies.hosting.fair_shares import fair_shares
from dss_opf.studies.hosting.slopes import Slopes
from dss_opf.studies.hosting.uncontrolled import LEAST_KW, Trials
from dss_opf.studies.hosting.worst_cases import ENUMERATED

# The search aims to leave this share of each limit's room, so that it ends on the safe side.
RESERVE = 1e-3
# It ends when no envelope could grow by more than this share.
PRECISION = 5e-3
# A limit within this share of its room from breaking is searched for a worse case, if that could
# add the second share, for so many rounds.
NEAR, WORTH_A_CASE, MAX_SEARCHES = 0.1, 5e-4, 6
# In one round an envelope grows at most so many times, and keeps this share where OpenDSS fails.
GROWTH, RETREAT = 3.0, 0.85
# After the first number of rounds nothing grows, which ends any swinging between two answers.
FREE_ROUNDS, MAX_ROUNDS = 16, 60


@dataclass(frozen=True, eq=False)
class Envelopes:
    """Each array and list has the sites' export limits, then their import limits."""

    kw: ndarray
    stops: list[Stop]
    cases: int = 0  # how many OpenDSS has confirmed
    loading: float = float("nan")

    @classmethod
    def nothing(cls, sites: int, stop: Stop) -> Envelopes:
        """No room at all."""
        return cls(np.zeros(2 * sites), [stop] * (2 * sites))


def _sides(shares: ndarray) -> ndarray:
    """The positive parts of some rows, then the negative ones' sizes."""
    return np.hstack([np.maximum(shares, 0), np.maximum(-shares, 0)])


class _WorstCases:
    """OpenDSS's runs of some envelopes, and for each limit the worst of them."""

    def __init__(self, trials: Trials, slopes: Slopes, room: ndarray, kw: ndarray) -> None:
        self._trials, self._slopes, self._room, self.kw = trials, slopes, room, kw
        self.count = count = len(kw) // 2
        self.tried: dict[bytes, ndarray] = {np.zeros(count).tobytes(): np.zeros(len(room))}
        self.unsolved: list[ndarray] = []
        self.loading = 0.0
        # For each limit: the share of its room that its worst case takes, that case, and the
        # further share that each kW more at each site would take.
        self.used, self.case = np.zeros(len(room)), np.zeros((len(room), count))
        self.slope, self._stale = np.zeros_like(self.case), np.ones(len(room), bool)

    @property
    def hold(self) -> bool:
        """Whether every case so far meets the limits."""
        return not self.unsolved and self.used.max(initial=0) <= 1

    def power_kw(self, shares: ndarray) -> ndarray:
        """What the sites give in a case, or in each of some."""
        return shares * np.where(shares > 0, self.kw[: self.count], self.kw[self.count :])

    def run(self, cases: Iterable[ndarray]) -> bool:
        """Run those of some cases that are new, and say whether any was."""
        before = len(self.tried)
        for case in cases:
            if (key := (case + 0.0).tobytes()) in self.tried:
                continue
            excess = self._trials.excess(self.power_kw(case))
            if excess is None:
                self.tried[key] = np.full(len(self._room), np.inf)
                self.unsolved.append(case)
                continue
            self.tried[key] = used = (excess - self._trials.start) / self._room
            self.loading = max(self.loading, self._trials.loading)
            worse = used > self.used
            self.used[worse], self.case[worse], self._stale[worse] = used[worse], case, True
        return len(self.tried) > before

    def search(self) -> None:
        """Move each tight limit's case towards the corner that its slopes point to."""
        for number in range(MAX_SEARCHES + 1):
            self._linearise()
            if self.unsolved or number == MAX_SEARCHES:
                return
            corners, gain = self._pointed()
            rows = np.flatnonzero((self.used + gain > 1 - NEAR) & (gain > WORTH_A_CASE))
            cases = {}
            for row in rows[np.argsort(-(self.used + gain)[rows])]:
                case, corner = self.case[row], corners[row]
                if (there := self.tried.get((corner + 0.0).tobytes())) is not None:
                    # The corner is no worse, so the worst lies between: on a parabola's top.
                    way = gain[row] / (2 * (gain[row] + self.used[row] - there[row]))
                    if way * gain[row] / 2 <= WORTH_A_CASE:
                        continue
                    kw = self.power_kw(case) * (1 - way) + self.power_kw(corner) * way
                    whole_kw = np.abs(self.power_kw(np.where(kw > 0, 1.0, -1.0)))
                    corner = np.round(kw / whole_kw * 32) / 32
                cases[corner.tobytes()] = corner
            if not self.run(cases.values()):
                return

    def _pointed(self) -> tuple[ndarray, ndarray]:
        """For each limit, the worst corner to first order, and how much worse that is."""
        corners = np.where(self.slope > 0, 1.0, -1.0)
        gains = self.slope * (self.power_kw(corners) - self.power_kw(self.case))
        # Sites that hardly matter stay as they are, so that limits share their cases.
        idle = gains < WORTH_A_CASE / self.count
        return np.where(idle, self.case, corners), np.where(idle, 0, gains).sum(axis=1)

    def _linearise(self) -> None:
        stale, rows_of = np.flatnonzero(self._stale), dict[bytes, list[int]]()
        for row in stale.tolist():
            rows_of.setdefault(self.case[row].tobytes(), []).append(row)
        for rows in map(np.array, rows_of.values()):
            # A limit that is far off needs no power flow of its own.
            kw = self.power_kw(self.case[rows[0]]) * (self.used[rows].max() > 0.5)
            self.slope[rows] = self._slopes.at(kw, rows) / self._room[rows, None]
        self._stale[:] = False

    def lines(self) -> tuple[ndarray, ndarray]:
        """Each limit's use of its room as `slopes` @ envelopes + `offset`, at its worst."""
        corners, gain = self._pointed()
        unexplored = self.used + gain <= 1 - NEAR
        case, used = (
            np.where(unexplored[:, None], corners, self.case),
            self.used + unexplored * gain,
        )
        slopes = np.maximum(_sides(case) * np.hstack([self.slope, -self.slope]), 0)
        # At the top of a hump the tangent is too flat to lead back. The chord from zero does.
        flat = (used > 1 - RESERVE) & (slopes @ self.kw < used - 0.9)
        slopes[flat] += 1e-6 * _sides(case[flat]) / self.kw
        slopes[flat] *= (used[flat] / (slopes[flat] @ self.kw))[:, None]
        return slopes, used - slopes @ self.kw

    def tight_cases(self) -> ndarray:
        """The worst case of each limit that is near breaking."""
        return np.unique(self.case[self.used > 1 - NEAR], axis=0)


def _corners(count: int) -> ndarray:
    if count <= ENUMERATED:
        return np.array(list(itertools.product((1.0, -1.0), repeat=count)))
    return np.array([np.ones(count), -np.ones(count)])


def room_of(start: ndarray) -> ndarray:
    """How far each limit's excess may rise from where it stands."""
    return np.maximum(np.clip(start + TOLERANCE / 2, 0, TOLERANCE) - start, 1e-12)


def find_envelopes(trials: Trials, slopes: Slopes, caps_kw: ndarray, equal: bool) -> Envelopes:
    """The largest envelopes of sites whose limits all hold while they are idle.

    If `equal`, all the export limits are the same, and so are all the import limits.
    """
    count, room, most_kw = len(caps_kw), room_of(trials.start), np.tile(caps_kw, 2)
    share = _equally if equal else fair_shares
    use = _sides(slopes.at(np.zeros(count), np.arange(len(room))) / room[:, None])
    kw, cases = share(use / (1 - RESERVE), most_kw), _corners(count)[[0, -1]]
    collapses = np.zeros((0, 2 * count))
    for number in range(MAX_ROUNDS):
        kw = np.where(kw >= most_kw, most_kw, np.maximum(round_down(kw), 1e-6 * LEAST_KW))
        worst = _WorstCases(trials, slopes, room, kw)
        worst.run(cases)
        worst.search()
        ceiling_kw = np.minimum(most_kw, kw * (GROWTH if number < FREE_ROUNDS else 1))
        larger_kw, collapses = _next(worst, collapses, share, ceiling_kw)
        if worst.hold and (larger_kw <= kw * (1 + PRECISION) + LEAST_KW).all():
            worst.run([*_corners(count), *worst.tight_cases() / 2])
            worst.search()
            if worst.hold:
                return _confirmed(trials, worst, collapses, most_kw, equal)
            larger_kw, collapses = _next(worst, collapses, share, ceiling_kw)
        kw = larger_kw * (1 - RESERVE * max(number - FREE_ROUNDS, 0))
        cases = np.vstack([_corners(count)[[0, -1]], worst.tight_cases(), *worst.unsolved])
    return Envelopes.nothing(count, UNCONFIRMED)


def _equally(use: ndarray, most_kw: ndarray) -> ndarray:
    count = len(most_kw) // 2
    both = fair_shares(use.reshape(-1, 2, count).sum(axis=2), most_kw.reshape(2, -1).min(axis=1))
    return np.repeat(both, count)


def _next(
    worst: _WorstCases,
    collapses: ndarray,
    share: Callable[[ndarray, ndarray], ndarray],
    most_kw: ndarray,
) -> tuple[ndarray, ndarray]:
    """The envelopes to try next, and the lines that keep clear of where OpenDSS has failed."""
    for sides in map(_sides, worst.unsolved):
        collapses = np.vstack([collapses, sides / worst.kw / (RETREAT * sides.sum())])
    slopes, offset = worst.lines()
    use = slopes / np.maximum(1 - RESERVE - offset, RESERVE)[:, None]
    return share(np.vstack([use, collapses]), most_kw), collapses


def _confirmed(
    trials: Trials, worst: _WorstCases, collapses: ndarray, most_kw: ndarray, equal: bool
) -> Envelopes:
    """Envelopes that hold, each with the limit that it would break first if it alone grew."""
    kw, (slopes, offset) = worst.kw, worst.lines()
    left = np.append(1 - offset - slopes @ kw, 1 - collapses @ kw)
    urgency = np.vstack([slopes, collapses]) * kw / np.maximum(left, RESERVE)[:, None]
    capped = kw >= most_kw
    if equal:
        urgency = np.repeat(urgency.reshape(-1, 2, worst.count).sum(axis=2), worst.count, axis=1)
        capped = np.repeat(capped.reshape(2, -1).any(axis=1), worst.count)
    rows = urgency.argmax(axis=0).tolist()
    stop_of = {
        row: Stop.at(trials.problem, row) if row < len(offset) else COLLAPSE for row in {*rows}
    }
    stops = [CAP if at_cap else stop_of[row] for at_cap, row in zip(capped, rows, strict=True)]
    return Envelopes(np.where(kw < LEAST_KW, 0, kw), stops, len(worst.tried), worst.loading)

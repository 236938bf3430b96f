"""One step's operating envelopes: an export and an import limit for each site, safe in any mix.

A case gives each site a share from -1 to 1: of its import limit if negative, else of its export
limit. Each round OpenDSS runs the worst cases, each limit is linearised at its own worst one, and
the room under those lines is shared out anew. Starting small and growing by such tangents, the
envelopes never jump over a range in which a voltage is too high and then falls again.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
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
# Besides the limits that it is worst for, a case gives lines to at most this many tight ones,
# whose own worst cases agree with less than this share of it.
RIVALS, ALIKE = 16, 0.8
# In one round an envelope grows at most so many times.
GROWTH = 3.0
# Envelopes first keep this share away from where OpenDSS has found no solution, and at last this.
FIRST_RETREAT, LAST_RETREAT = 0.16, 0.02
# After the first number of rounds nothing grows, which ends any swinging between two answers.
FREE_ROUNDS, MAX_ROUNDS = 24, 60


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

    def _rivals(self) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
        """Cases, each with the limits that are tight in it though it is unlike their worst."""
        for key, used in self.tried.items():
            case, rows = np.frombuffer(key), np.flatnonzero((used > 1 - NEAR) & (used < np.inf))
            rows = rows[self.case[rows] @ case < case @ case * ALIKE]
            if len(rows := rows[np.argsort(-used[rows])[:RIVALS]]):
                yield case, rows, used[rows]

    def lines(self) -> tuple[ndarray, ndarray, ndarray]:
        """Some limits' rows, and their use of their room as `slopes` @ envelopes + `offset`.

        Each has a line at its worst case. A current can be as tight in the opposite one.
        """
        corners, gain = self._pointed()
        unexplored = self.used + gain <= 1 - NEAR
        case = np.where(unexplored[:, None], corners, self.case)
        parts = [(np.arange(len(case)), case, self.used + unexplored * gain, self.slope)]
        for rival, rows, used in self._rivals():
            slope = self._slopes.at(self.power_kw(rival), rows) / self._room[rows, None]
            parts.append((rows, np.tile(rival, (len(rows), 1)), used, slope))
        rows, case, used, slope = map(np.concatenate, zip(*parts, strict=True))
        slopes = np.maximum(_sides(case) * np.hstack([slope, -slope]), 0)
        # At the top of a hump the tangent is too flat to lead back. The chord from zero does.
        flat = (used > 1 - RESERVE) & (slopes @ self.kw < used - 0.9)
        slopes[flat] += 1e-6 * _sides(case[flat]) / self.kw
        slopes[flat] *= (used[flat] / (slopes[flat] @ self.kw))[:, None]
        return rows, slopes, used - slopes @ self.kw

    def tight_cases(self) -> ndarray:
        """The worst case of each limit that is near breaking, and its rivals."""
        cases = [*self.case[self.used > 1 - NEAR], *(case for case, *_ in self._rivals())]
        return np.unique(np.reshape(cases, (-1, self.count)), axis=0)


def _corners(count: int) -> ndarray:
    if count <= ENUMERATED:
        return np.array(list(itertools.product((1.0, -1.0), repeat=count)))
    return np.array([np.ones(count), -np.ones(count)])


def room_of(start: ndarray) -> ndarray:
    """How far each limit's excess may rise from where it stands."""
    return np.maximum(np.clip(start + TOLERANCE / 2, 0, TOLERANCE) - start, 1e-12)


class _Room:
    """Shares the room out, under the limits' lines and clear of where OpenDSS has failed."""

    def __init__(self, most_kw: ndarray, equal: bool) -> None:
        self.most_kw, self.equal, self.retreat = most_kw, equal, FIRST_RETREAT
        self._failures = np.zeros((0, len(most_kw)))  # lines that are 1 at each

    @property
    def collapses(self) -> ndarray:
        """Lines that must stay below 1."""
        return self._failures / (1 - self.retreat)

    def share(self, use: ndarray, most_kw: ndarray) -> ndarray:
        """The envelopes up to `most_kw` for which `use` @ envelopes stays below 1."""
        return (_equally if self.equal else fair_shares)(np.vstack([use, self.collapses]), most_kw)

    def after(self, worst: _WorstCases, growth: float) -> ndarray:
        """The envelopes to try next."""
        for sides in map(_sides, worst.unsolved):
            self._failures = np.vstack([self._failures, sides / worst.kw / sides.sum()])
        _, slopes, offset = worst.lines()
        use = slopes / np.maximum(1 - RESERVE - offset, RESERVE)[:, None]
        return self.share(use, np.minimum(self.most_kw, growth * worst.kw))

    def comes_closer(self, kw: ndarray) -> bool:
        """Halve the retreat, if that is what holds some envelopes back."""
        closer = self.retreat > LAST_RETREAT and bool((self.collapses @ kw > 1 - NEAR).any())
        self.retreat /= 1 + closer
        return closer


def find_envelopes(trials: Trials, slopes: Slopes, caps_kw: ndarray, equal: bool) -> Envelopes:
    """The largest envelopes of sites whose limits all hold while they are idle.

    If `equal`, all the export limits are the same, and so are all the import limits.
    """
    count, limit_room, most_kw = len(caps_kw), room_of(trials.start), np.tile(caps_kw, 2)
    room, corners = _Room(most_kw, equal), _corners(count)
    use = _sides(slopes.at(np.zeros(count), np.arange(len(limit_room))) / limit_room[:, None])
    kw, cases = room.share(use / (1 - RESERVE), most_kw), corners[[0, -1]]
    found = Envelopes.nothing(count, UNCONFIRMED)
    for number in range(MAX_ROUNDS):
        kw = np.where(kw >= most_kw, most_kw, np.maximum(round_down(kw), 1e-6 * LEAST_KW))
        worst = _WorstCases(trials, slopes, limit_room, kw)
        worst.run(cases)
        worst.search()
        growth = GROWTH if number < FREE_ROUNDS else 1
        next_kw = room.after(worst, growth)
        if worst.hold and (next_kw <= kw * (1 + PRECISION) + LEAST_KW).all():
            worst.run([*corners, *worst.tight_cases() / 2])
            worst.search()
            if worst.hold:
                found = _confirmed(trials, worst, room)
                if not room.comes_closer(kw):
                    break
            next_kw = room.after(worst, growth)
        kw = next_kw * (1 - RESERVE * max(number - FREE_ROUNDS, 0))
        cases = np.vstack([corners[[0, -1]], worst.tight_cases(), *worst.unsolved])
    return found


def _equally(use: ndarray, most_kw: ndarray) -> ndarray:
    count = len(most_kw) // 2
    both = fair_shares(use.reshape(-1, 2, count).sum(axis=2), most_kw.reshape(2, -1).min(axis=1))
    return np.repeat(both, count)


def _confirmed(trials: Trials, worst: _WorstCases, room: _Room) -> Envelopes:
    """Envelopes that hold, each with the limit that it would break first if it alone grew."""
    kw, (limit_row, slopes, offset), collapses = worst.kw, worst.lines(), room.collapses
    left = np.append(1 - offset - slopes @ kw, 1 - collapses @ kw)
    urgency = np.vstack([slopes, collapses]) * kw / np.maximum(left, RESERVE)[:, None]
    capped = kw >= room.most_kw
    if room.equal:
        urgency = np.repeat(urgency.reshape(-1, 2, worst.count).sum(axis=2), worst.count, axis=1)
        capped = np.repeat(capped.reshape(2, -1).any(axis=1), worst.count)
    rows = np.append(limit_row, np.full(len(collapses), -1))[urgency.argmax(axis=0)].tolist()
    stop_of = {row: COLLAPSE if row < 0 else Stop.at(trials.problem, row) for row in {*rows}}
    stops = [CAP if at_cap else stop_of[row] for at_cap, row in zip(capped, rows, strict=True)]
    return Envelopes(np.where(kw < LEAST_KW, 0, kw), stops, len(worst.tried), worst.loading)

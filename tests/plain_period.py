"""Hosting over a period, checked in plain OpenDSS with the generators that the manual describes."""

import itertools
import re

import numpy as np

from tests import plain_opendss as plain

_TIGHT = "Set Tolerance=1e-9 MaxIterations=300 MaxControlIter=200"


class PlainPeriod:
    """A script played through a result's period, with the controls held and more at its buses."""

    def __init__(self, master, result, extra="", sites=slice(None)):
        self.master, self.extra, summary = master, extra, result.summary()
        self.options, self.period = summary["options"], summary["period"]
        self.steps, self.sites = self.period["steps"], result.export_limits[sites]
        self.kw = result.envelopes[["export_kw", "import_kw"]].to_numpy().reshape(self.steps, -1, 2)
        self.kw = self.kw[:, sites]
        before = self.voltages(np.zeros(self.kw.shape[:2]))
        low, high = (np.full_like(before, self.options[key]) for key in ("vmin", "vmax"))
        if (worse := self.options["tolerate"]) is not None:
            low = np.where(before < low - 1e-6, before - worse, low)
            high = np.where(before > high + 1e-6, before + worse, high)
        self.low, self.high = low, high
        self.sound = self.holds(np.zeros(self.kw.shape[:2]))

    def voltages(self, kw):
        """By step, across every leg, while the buses give `kw`. NaN where it does not converge."""
        dss, period = plain.solved(self.master, _TIGHT), self.period
        step = period["step"].replace("min", "m")
        lines = [
            "BatchEdit CapControl..* enabled=no",
            f"Set Mode={period['mode']} Number=1 StepSize={step} Hour={period['hour']:g}",
            "Set ControlMode=off",
            self.extra,
        ]
        for number, site in enumerate(self.sites.itertuples()):
            dss.Circuit.SetActiveBus(site.bus)
            nodes, ring = site.nodes.count(".") + 1, site.connection == "delta"
            phases = 3 if ring and nodes == 3 else nodes - 1
            across = 2 if site.connection == "split-phase" else 3**0.5 if ring or phases > 1 else 1
            lines.append(
                f"New Generator.g{number} Bus1={site.bus}.{site.nodes} Phases={phases} "
                f"Conn={'delta' if ring and phases == 3 else 'wye'} kV={across * dss.Bus.kVBase()} "
                "kW=0 kvar=0 Model=1 Status=fixed Vminpu=0.02 Vmaxpu=50"
            )
        dss.Commands("\n".join(lines))
        rows = []
        for powers in kw:
            edits = [f"Edit Generator.g{n} kW={p} kvar=0" for n, p in enumerate(powers)]
            dss.Commands([*edits, "Solve"])
            if not dss.Solution.Converged():  # An ungrounded system jitters.
                dss.Solution.Convergence(1e-6)
                dss.Solution.SolveSnap()
                dss.Solution.Convergence(1e-9)
            found = np.array([across / nominal for _, across, nominal in plain.legs(dss)])
            rows.append(found if dss.Solution.Converged() else found * np.nan)
        return np.array(rows)

    def holds(self, kw):
        """Whether each step meets the voltage limits."""
        found = self.voltages(kw)
        return ((self.low - 1e-6 <= found) & (found <= self.high + 1e-6)).all(axis=1)

    def hold_at(self, cases, factors=1.0):
        """Whether all of some cases hold at each step. A share below 0 is of the import limit."""
        kw = self.kw * factors
        each = [self.holds(case * np.where(case > 0, kw[..., 0], kw[..., 1])) for case in cases]
        return np.all(each, axis=0)

    def corners(self, shares=(1, -1)):
        return np.array(list(itertools.product(shares, repeat=len(self.sites))))

    def worst_corners(self, step):
        """For each leg, the corners that raise and lower it most, by trying each bus in turn."""
        count = len(self.sites)
        idle = self.voltages(np.zeros((step + 1, count)))[step]
        moved = [self.voltages(np.tile(one, (step + 1, 1)))[step] for one in np.eye(count)]
        rising = np.unique(np.where(np.array(moved) > idle, 1, -1).T, axis=0)
        return np.vstack([rising, -rising])

    def pv_holds(self, kw, sun):
        """Whether each step holds with PV of a size at the one site."""
        return self.holds(kw * np.asarray(sun)[:, None])


def played(master, script):
    """The circuit after each step of a script. What comes before the mode is a snapshot."""
    opening, mode, rest = re.split(r"(Set Mode=(?:daily|yearly))", script)
    first, *others, _ = re.split(r"(?m)^Solve$", mode + rest)
    dss = plain.solved(master, opening + first)
    yield dss
    for commands in others:
        dss.Commands(f"{commands}\nSolve")
        yield dss

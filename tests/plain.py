"""Plain OpenDSS, with none of our code between: the tests' independent judge."""

from functools import cache

import numpy as np
import opendssdirect


@cache
def _context():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


class Plain:
    """A script, then some commands, then a solve. Only the newest one is valid."""

    def __init__(self, script, *commands):
        self.dss = _context()
        self.dss.Commands(["Clear", "Set DefaultBaseFrequency=60", f'Redirect "{script}"'])
        self.solve(*commands)

    def solve(self, *commands):
        self.dss.Commands([*commands, "Solve"])
        assert self.dss.Solution.Converged()
        return self

    @property
    def losses_kw(self):
        return self.dss.Circuit.Losses()[0] / 1000

    @property
    def source_kw(self):
        return -self.dss.Circuit.TotalPower()[0]

    @property
    def v_pu(self):
        """By `bus.node`."""
        return dict(
            zip(self.dss.Circuit.AllNodeNames(), self.dss.Circuit.AllBusMagPu(), strict=True)
        )

    def bus_v_pu(self, bus):
        self.dss.Circuit.SetActiveBus(bus)
        return np.array(self.dss.Bus.PuVoltage()).view(complex)

    def amps(self, element):
        self.dss.Circuit.SetActiveElement(element)
        return np.abs(np.array(self.dss.CktElement.Currents()).view(complex))

    def produced_kva(self, element):
        self.dss.Circuit.SetActiveElement(element)
        return -np.array(self.dss.CktElement.Powers()).view(complex).sum()


TIGHT = "Set Tolerance=1e-10 MaxIterations=200"


def replayed(result):
    """A result's setpoints.dss after its master."""
    return Plain(result.feeder.script.path, *result.script.splitlines()[1:])

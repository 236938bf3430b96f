"""OpenDSS as a user runs it, with nothing of ours in between."""

import numpy as np
import opendssdirect

# Over the bus base: to neutral, between phases, split phase, and a four-wire delta's two.
_NOMINAL = np.array([1, 3**0.5, 2, 3**0.5 / 2, 1.5])
_CONTEXT = opendssdirect.NewContext()


def solved(master, script=""):
    """The one shared context, after a master, a script and a solve."""
    dss = _CONTEXT
    dss.Commands(["Clear", "Set DefaultBaseFrequency=60", f'Redirect "{master}"'])
    dss.Commands(f"{script}\nSolve")
    return dss


def legs(dss):
    """Each device leg's element, its voltage, and the nominal voltage nearest to its rating."""
    for kind in (dss.Loads, dss.PVsystems, dss.Generators, dss.Storages):
        for _ in kind:
            element = dss.CktElement
            name, phases = element.Name().lower(), element.NumPhases()
            volts = np.array(element.Voltages()).view(complex)
            delta = dss.Properties.Value("conn").lower() == "delta"
            rated = (
                1000 * float(dss.Properties.Value("kv")) / (1 if delta or phases == 1 else 3**0.5)
            )
            dss.Circuit.SetActiveBus(element.BusNames()[0].partition(".")[0])
            nominal = 1000 * dss.Bus.kVBase() * _NOMINAL
            for leg in range(phases):
                across = abs(volts[leg] - volts[(leg + 1) % len(volts) if delta else -1])
                yield name, across, nominal[np.abs(nominal - rated).argmin()]


def service_pu(dss):
    """The voltage across every live leg, over nominal."""
    return np.array(
        [across / nominal for _, across, nominal in legs(dss) if across > 0.2 * nominal]
    )


def delivered_kva(dss, element):
    """What a device produces."""
    assert dss.Circuit.SetActiveElement(element) >= 0
    return -np.array(dss.CktElement.Powers()).view(complex).sum()


class Plain:
    """A script, then some commands, then a solve. Only the newest one is valid."""

    def __init__(self, script, *commands):
        self.dss = solved(script, "\n".join(commands))
        assert self.dss.Solution.Converged()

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

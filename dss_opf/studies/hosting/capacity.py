"""One hosting figure, with the OpenDSS run that confirms it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.new_pv import HostingCircuit, NewPV
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.hosting_sites import Site
from dss_opf.problem.problem import Problem


@dataclass(frozen=True)
class Stop:
    """What keeps a figure from being larger."""

    kind: str  # a kind of limit, or one of those below
    element: str = ""
    bus: str = ""
    already_broken: bool = False  # before any PV is added

    @classmethod
    def at(cls, problem: Problem, row: int, already_broken: bool = False) -> Stop:
        """One of a problem's limits."""
        element, bus, _ = problem.limits.places(problem.network, np.array([row]))[0]
        return cls(problem.limits.kinds[row], element, bus, already_broken)


CAP, COLLAPSE, DEAD = Stop("cap"), Stop("collapse"), Stop("de-energised")
# OpenDSS solves a larger figure, but the validator does not pass it.
UNCONFIRMED = Stop("unconfirmed")


@dataclass(frozen=True, eq=False)
class Capacity:
    """What fits at some sites. Where nothing does, there are no setpoints and no script."""

    kva: ndarray  # each site's kW + j kvar
    stop: Stop
    setpoints: Setpoints | None = None
    script: str = ""
    loading: float = float("nan")  # the most loaded branch's current over its normal rating
    cases: int = 0  # how many choices of exporting sites OpenDSS has confirmed
    # Over a period, counted from 0: the step that stops it, and that of each row of `setpoints`.
    step: int | None = None
    setpoint_steps: ndarray | None = None

    @classmethod
    def nothing(cls, sites: int, stop: Stop) -> Capacity:
        """No room at all."""
        return cls(np.zeros(sites, complex), stop)

    @classmethod
    def confirmed(
        cls,
        script_lines: list[str],
        network: Network,
        setpoints: Setpoints,
        reading: Reading,
        sites: int,
    ) -> Capacity:
        """A state that has passed in OpenDSS, not yet knowing what stops it."""
        powers = setpoints.powers
        header = "! New PV from dss-opf. Redirect this file after the feeder's script, then solve."
        return cls(
            (powers.kw + 1j * powers.kvar)[len(powers) - sites :],
            CAP,
            setpoints,
            "\n".join([header, *script_lines, ""]),
            loading(network, reading),
            1,
        )

    @property
    def kw(self) -> float:
        """All the sites' output."""
        return float(self.kva.real.sum())


def loading(network: Network, reading: Reading) -> float:
    """The most loaded branch's current over its normal rating."""
    branches = network.branches
    rating = np.where(branches.normal_amps > 0, branches.normal_amps, np.inf)
    return float((branches.peak_amps(reading.amps) / rating).max(initial=0))


def place(circuit: HostingCircuit, network: Network, sites: list[Site]) -> None:
    """Put new PV at some sites, and nowhere else."""
    circuit.place([new_pv(network, site) for site in sites])


def new_pv(network: Network, site: Site) -> NewPV:
    """A site's system, as OpenDSS is told of it."""
    return NewPV(
        site.element,
        f"{network.buses.name[site.bus]}.{site.nodes(network)}",
        len(site.legs),
        site.connection == "delta" and len(site.legs) == 3,
        site.leg_kv(network),
    )


def round_down(kw: ndarray) -> ndarray:
    """To four figures, and to whole watts."""
    decimals = np.minimum(3 - np.floor(np.log10(np.maximum(kw, 1e-9))), 3).astype(int)
    scale = 10.0**decimals
    whole = np.floor(kw * scale * (1 + 1e-12)) / scale
    return np.array([round(float(k), int(d)) for k, d in zip(whole, decimals, strict=True)])

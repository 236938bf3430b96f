"""How tightly OpenDSS can solve a circuit, and what to do where that is less than we ask.

Two things get in the way. Its iteration may jitter for ever, mostly in the voltages to ground of
an ungrounded system. And a near-zero impedance rounds its neighbours' admittances away, which
leaves an error that no iteration shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dss_python_backend import ffi
from numpy import ndarray

from dss_opf import size_limits
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import with_ground
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements, node_volts
from dss_opf.opendss.read.devices import KINDS
from dss_opf.text import for_dss

TIGHT_PU = 1e-10
# OpenDSS's default tolerance. Whatever moves less than this has converged for its users.
USUAL_PU = 1e-4
# Below this, jitter is of no account beside the validator's tolerances.
_NEGLIGIBLE_PU = 1e-8
# Voltages across devices that move less than this are settled, whatever those to ground do.
_STILL_PU = 1e-6
# A loose tolerance would end a solve early, so it comes with this many iterations at least.
_LEAST_ITERATIONS = 60
# The error left, over the last step of an iteration that shrinks it by a tenth each time.
_ERROR_PER_STEP = 10.0
# Rounding is estimated for a typical error. This covers the largest that we have measured.
_ROUNDING_MARGIN = 4.0
# A tolerance is never scaled past the first; past the second, the verdict leads with it.
_MOST_PU, _CAVEAT_PU, _NOTE_PU = 1e-2, 1e-3, 1e-5


@dataclass(frozen=True)
class Reached:
    """How a solve ended."""

    converged: bool
    # How far the voltages across devices may be from the solution, for the iteration's sake.
    jitter_pu: float = 0.0


def tolerance_command(dss: Any) -> str:
    """The command that gives plain OpenDSS the present tolerance and iteration counts."""
    solution = dss.Solution
    return (
        f"Set Tolerance={solution.Convergence():g} MaxIterations={solution.MaxIterations()} "
        f"MinIterations={solution.MinIterations()}"
    )


def converge(dss: Any, solve_again: Callable[[], None]) -> Reached:
    """After a solve: if it fell short, go on at the tightest tolerance that can be met."""
    solution = dss.Solution
    if not solution.Converged() and _is_finite(dss):
        solution.MaxIterations(size_limits.MAX_SCRIPT_ITERATIONS)
        solve_again()
    # Controls act only once it has converged, and may then need a looser tolerance still.
    for _ in range(3):
        if solution.Converged() or not _is_finite(dss):
            break
        to_ground_pu, across_pu = _steps_pu(dss)
        if not (to_ground_pu <= USUAL_PU or (across_pu <= _STILL_PU and to_ground_pu < _MOST_PU)):
            return Reached(False)
        wanted_pu = max(2 * to_ground_pu, 2 * solution.Convergence())
        solution.Convergence(10.0 ** math.ceil(math.log10(wanted_pu)))
        solution.MinIterations(_LEAST_ITERATIONS)
        solve_again()
    if not (solution.Converged() and _is_finite(dss)):
        return Reached(False)
    if solution.Convergence() <= _NEGLIGIBLE_PU:
        return Reached(True)
    return Reached(True, min(_ERROR_PER_STEP * _steps_pu(dss)[1], _MOST_PU))


def _is_finite(dss: Any) -> bool:
    return bool(np.isfinite(node_volts(dss)).all())


def _steps_pu(dss: Any) -> tuple[float, float]:
    """The most that a few more iterations move a voltage: to ground, and across a device."""
    volts = [node_volts(dss)]
    with np.errstate(all="ignore"):
        for _ in range(4):
            volts.append(_iterated(dss, volts[-1]))
        # This puts the voltages back, with the devices' currents at just those.
        _iterated(dss, volts[0])
        states = np.pad(volts, ((0, 0), (0, 1)))
        devices = Elements(dss, *KINDS)
        nodes, counts = devices.nodes(), devices.count("Conductors")
        across = states[:, nodes] - states[:, np.repeat(nodes[np.cumsum(counts) - 1], counts)]
        return _largest_step(np.abs(states)), _largest_step(across)


def _largest_step(volts: ndarray) -> float:
    # A neutral or a dead node is measured against the lowest usual service voltage.
    size = np.maximum(np.abs(volts[0]), 100.0)
    return float((np.abs(np.diff(volts, axis=0)) / size).max(initial=0))


def _iterated(dss: Any, volts: ndarray) -> ndarray:
    """The voltages that one iteration of OpenDSS's makes of these, which the circuit keeps."""
    matrix = dss.YMatrix
    _node_array(dss, matrix.VVector())[1:] = volts
    matrix.ZeroInjCurr()
    matrix.GetSourceInjCurrents()
    matrix.GetPCInjCurr()
    return _solved(dss)


def start_from(dss: Any, volts: ndarray) -> None:
    """Have the next solve start its iteration from these node voltages."""
    _node_array(dss, dss.YMatrix.VVector())[1:] = volts
    dss.YMatrix.SolutionInitialized(True)


def _node_array(dss: Any, pointer: Any) -> ndarray:
    """One of the engine's own arrays, in which ground comes first."""
    return np.frombuffer(ffi.buffer(pointer, 16 * (dss.Circuit.NumNodes() + 1)), complex)


def _solved(dss: Any) -> ndarray:
    """The voltages that the engine's present currents give, by its own factorisation."""
    volts = np.zeros(dss.Circuit.NumNodes() + 1, complex)
    dss.YMatrix.SolveSystem(volts)
    return volts[1:]


def clear_opened_loads(dss: Any) -> list[str]:
    """Stop the current of opened loads, and give the commands that do so in plain OpenDSS.

    The engine goes on injecting what such a load last did, or whatever was in that memory.
    """
    loads = Elements(dss, "load")
    names = loads.names[loads.opened()] if len(loads) else ()
    if len(names):
        dss.Command("BuildY")
        volts = _node_array(dss, dss.YMatrix.VVector())
        volts[:] = 0
        dss.Settings.LoadsTerminalCheck(False)
        try:
            dss.YMatrix.GetPCInjCurr()
        finally:
            dss.Settings.LoadsTerminalCheck(True)
        dss.YMatrix.SolutionInitialized(False)
    return [f"Disable {for_dss(name)}" for name in names]


def resolution(dss: Any, network: Network, jitter_pu: float) -> tuple[float, list[str]]:
    """How far OpenDSS's voltages across devices and buses can be trusted, and a note on that."""
    branches = network.branches
    own = np.abs(branches.own_siemens)
    # Adding up a node's admittances loses the last digit of the largest: a stray shunt.
    stray_amps = np.finfo(float).eps * own * np.abs(with_ground(node_volts(dss)))[branches.node]
    at_node = np.bincount(branches.node - GROUND, stray_amps, len(network.nodes) + 1)
    node_a = np.append(network.bus_pairs.node_a, network.legs.node_a)
    node_b = np.append(network.bus_pairs.node_b, network.legs.node_b)
    currents, rounding_pu = _node_array(dss, dss.YMatrix.IVector()), 0.0
    for turns in np.random.default_rng(0).random((3, len(at_node))):
        currents[:] = at_node * np.exp(2j * np.pi * turns)
        error = with_ground(_solved(dss) / network.base_volts)
        rounding_pu = max(rounding_pu, np.abs(error[node_a] - error[node_b]).max(initial=0))
    rounding_pu = min(_ROUNDING_MARGIN * float(rounding_pu), _MOST_PU)

    notes, worst_pu = [], max(rounding_pu, jitter_pu)
    if (tolerance := dss.Solution.Convergence()) > 1.5 * TIGHT_PU:
        notes.append(
            f"OpenDSS converges to {tolerance:.0e} pu only; the voltages across devices are "
            f"settled to {max(jitter_pu, min(tolerance, _NEGLIGIBLE_PU)):.0e} pu."
        )
    if rounding_pu > _NOTE_PU:
        stiffest = branches.name[branches.layout[0][np.argmax(stray_amps)]]
        notes.append(
            f"Rounding may move OpenDSS's voltages by {rounding_pu:.0e} pu, since {stiffest} has "
            "next to no impedance. Give it more, or remove it, for a sharper check."
        )
    if worst_pu > _NOTE_PU:
        notes[-1] += f" Voltages are compared and judged to within {worst_pu:.0e} pu."
    return worst_pu, [Caveat(note) if worst_pu > _CAVEAT_PU else note for note in notes]

"""EPRI's OpenDSS and ours as a user runs them, each in a process of its own.

Either can crash or hang on a script, and EPRI's changes the working folder.
"""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

TIGHT = ("Set MaxIterations=200 MaxControlIter=200", "Solve", "Set Tolerance=1e-9", "Solve")


class NoAnswerError(Exception):
    """The process crashed, or ran out of time."""


class Worker:
    """A process that runs functions, and is replaced when it ends."""

    def __init__(self, start_method: str = "spawn", **environment: str) -> None:
        self._environment = environment
        self._context: Any = multiprocessing.get_context(start_method)
        self._process: Any = None
        self._pipe: Any = None

    def call(self, function: Callable[..., Any], *arguments: Any, timeout_s: float = 120) -> Any:
        """The function's result."""
        if self._process is None:
            self._pipe, theirs = self._context.Pipe()
            self._process = self._context.Process(target=_serve, args=(theirs,))
            with mock.patch.dict(os.environ, self._environment):
                self._process.start()
            theirs.close()
        try:
            self._pipe.send((function, arguments))
            if self._pipe.poll(timeout_s):
                return self._pipe.recv()
            cause = f"no answer in {timeout_s:g} s"
        except (EOFError, OSError):
            cause = "the process crashed"
        self.close()
        raise NoAnswerError(cause)

    def close(self) -> None:
        """End the process."""
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe: Any) -> None:
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):
        os.dup2(nowhere, stream)
    while True:
        function, arguments = pipe.recv()
        pipe.send(function(*arguments))


@dataclass
class Solved:
    """What an engine made of some commands. `volts` is empty without a converged solution."""

    volts: dict[str, complex] = field(default_factory=dict)
    losses_kw: float = np.nan
    # The reply to each command.
    replies: list[str] = field(default_factory=list)
    error: str = ""


@cache
def epri_engine() -> Any:
    """EPRI's engine in this process."""
    import py_dss_interface

    dss = py_dss_interface.DSS()
    dss.dssinterface.allow_forms = 0
    return dss


def in_epri(folder: str, commands: Sequence[str]) -> Solved:
    """Run commands in EPRI's engine, which goes on after most errors."""
    dss, solved = epri_engine(), Solved()
    os.chdir(folder)
    for command in ("Clear", "Set DefaultBaseFrequency=60", f'CD "{folder}"'):
        dss.text(command)
    for command in commands:
        solved.replies.append(dss.text(command))
        # Asking for an error's description crashes it.
        if number := dss.errorinterface.error_code:
            solved.error = solved.error or f"error {number} in: {command}"
    if dss.dssinterface.num_circuits and dss.solution.converged:
        _read(solved, dss.circuit.nodes_names, dss.circuit.buses_volts, dss.circuit.losses)
    return solved


def epri_words() -> tuple[list[str], list[str], list[str]]:
    """The commands, options and classes of EPRI's engine, in its order."""
    dss = epri_engine()
    words = dss.dssexecutive
    dss.text("Clear")
    dss.text("New Circuit.words")
    return (
        [words.command(str(at + 1)).lower() for at in range(words.num_commands)],
        [words.option(str(at + 1)).lower() for at in range(words.num_options)],
        [name.lower() for name in dss.dssinterface.classes],
    )


def epri_properties(kind: str) -> list[str]:
    """A class's properties in EPRI's engine, in its order."""
    dss = epri_engine()
    # It crashes on an empty growth shape, and on an inverter control with nothing to control.
    data = "npts=1 year=[1] mult=[1]" * (kind == "growthshape")
    for command in ("Clear", "New Circuit.words", "New PVSystem.p", f"New {kind}.words {data}"):
        dss.text(command)
    _ = dss.errorinterface.error_code
    dss.circuit.set_active_class(kind)
    dss.active_class.name = "words"
    return [name.lower() for name in dss.dsselement.property_names]


def in_ours(folder: str, commands: Sequence[str]) -> Solved:
    """Run commands in the engine of dss-extensions, which stops at the first error."""
    import opendssdirect as dss

    solved = Solved()
    os.chdir(folder)
    dss.Basic.AllowEditor(False)
    try:
        dss.Commands(["Clear", "Set DefaultBaseFrequency=60", f'CD "{folder}"'])
        for command in commands:
            dss.Command(command)
            solved.replies.append(dss.Text.Result())
        if dss.Solution.Converged():
            circuit = dss.Circuit
            _read(solved, circuit.AllNodeNames(), circuit.AllBusVolts(), circuit.Losses())
    except (dss.DSSException, UnicodeDecodeError) as error:
        solved.error = " ".join(str(error).split())
    return solved


def _read(solved: Solved, nodes: list[str], parts: list[float], losses_w: list[float]) -> None:
    volts = np.array(parts[: 2 * len(nodes)], float).view(complex)
    if np.isfinite(volts).all() and volts.any():
        solved.volts = dict(zip(map(str.lower, nodes), volts.tolist(), strict=True))
        solved.losses_kw = losses_w[0] / 1000


def imported_volts(feeder: Any) -> tuple[dict[str, complex], dict[str, float]]:
    """A `Feeder`'s voltages and their bases, in volts by `bus.node`."""
    buses, nodes = feeder.network.buses, feeder.network.nodes
    names = [f"{b}.{n}" for b, n in zip(buses.name[nodes.bus], nodes.number, strict=True)]
    base_v = 1000 * buses.base_kv[nodes.bus]
    return (
        dict(zip(names, (feeder.opendss_v_pu * base_v).tolist(), strict=True)),
        dict(zip(names, base_v.tolist(), strict=True)),
    )


def difference_pu(
    volts: dict[str, complex], base_v: dict[str, float], other: dict[str, complex]
) -> float:
    """The largest difference at a node. One that a solution lacks counts as dead there."""
    lowest = min(base_v.values())
    return max(
        abs(volts.get(node, 0) - other.get(node, 0)) / base_v.get(node, lowest)
        for node in volts.keys() | other.keys()
    )

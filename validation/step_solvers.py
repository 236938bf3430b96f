"""Our interior-point method beside Clarabel, on the dense quadratic programs of whole studies.

Run as `python -m validation.step_solvers` on an idle machine. It exits with 1 if Clarabel is as
quick in every study, since our method would then have no reason to be there.
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import clarabel
import numpy as np
from numpy import ndarray
from scipy import sparse

import dss_opf
from dss_opf.solvers.continuous import step
from dss_opf.solvers.continuous.interior import REGION_WEIGHT, ROW_SCALE, QPSolution, minimise
from dss_opf.solvers.continuous.programs import DenseProgram
from dss_opf.solvers.continuous.region import Region
from validation.feeders import copy_studies, public_folder
from validation.measure import show

STUDIES = ("ieee37", "ieee123", "network342", "ckt5", "ieee8500")


def by_clarabel(
    program: DenseProgram, offset: ndarray, region: Region, weight: float, *_: object
) -> QPSolution:
    """`interior.minimise` as a conic program, over x and the excess of each straight row."""
    size, count, bent = region.size, len(offset), region.bend.any(axis=0)
    slopes = np.zeros((len(bent), size))
    np.add.at(slopes, (np.arange(len(bent)), region.index), region.slope)
    rows = sparse.csr_array(np.vstack([ROW_SCALE * program.chosen, slopes[~bent]]))
    elastic = count + (~bent).sum()

    # offset + Σ slope x + bend x² ≤ 0 is a disc about the point -slope / 2 bend.
    root = np.sqrt(region.bend[:, bent])
    centre = region.slope[:, bent] / (2 * root)
    radius = np.sqrt((centre**2).sum(axis=0) - region.offset[bent])
    discs = np.zeros((len(radius), 3, size))
    discs[np.arange(len(radius)), [[1], [2]], region.index[:, bent]] = -root

    every = sparse.eye_array(elastic)
    blocks = [[rows, -every], [None, -every], [sparse.csr_array(discs.reshape(-1, size)), None]]
    limit = [-ROW_SCALE * offset, -region.offset[~bent], np.zeros(elastic)]
    price = weight / ROW_SCALE * np.where(np.arange(elastic) < count, 1.0, REGION_WEIGHT)
    typical = np.abs(program.gradient).max() + 1e-9 * weight
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    answer = clarabel.DefaultSolver(
        sparse.csc_array(np.pad(np.triu(program.hessian), (0, elastic)) / typical),
        np.append(program.gradient, price) / typical,
        sparse.block_array(blocks, format="csc"),
        np.concatenate([*limit, np.vstack([radius, centre]).T.ravel()]),
        [clarabel.NonnegativeConeT(2 * elastic), *[clarabel.SecondOrderConeT(3)] * len(radius)],
        settings,
    ).solve()
    duals, region_duals = typical * np.array(answer.z), np.zeros(len(bent))
    region_duals[~bent] = duals[count:elastic]
    region_duals[bent] = duals[2 * elastic :: 3] / (2 * radius)
    solved = "Solved" in str(answer.status)
    return QPSolution(np.array(answer.x)[:size], ROW_SCALE * duals[:count], region_duals, solved)


def measure(script: Path, solver: Callable[..., QPSolution]) -> tuple[float, int, float]:
    """A study's objective, its largest program's variables, and the mean ms of a program."""
    sizes, seconds = [], []

    def timed(program: DenseProgram, *rest: object) -> QPSolution:
        start = time.perf_counter()
        answer = solver(program, *rest)
        seconds.append(time.perf_counter() - start)
        sizes.append(len(program.gradient))
        return answer

    with patch.object(step, "minimise", timed):
        objective = dss_opf.solve(script, method="local").objective
    return objective, max(sizes), 1e3 * float(np.mean(seconds))


def main() -> int:
    """Print the table, with the default options."""
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as name:
        studies, public = copy_studies(Path(name)), public_folder()
        scripts = [public / "13Bus/IEEE13Nodeckt.dss", public / "123Bus/IEEE123Master.dss"]
        scripts += [studies / f"{each}_pv.dss" for each in STUDIES]
        for script in scripts:
            (ours, size, our_ms), (theirs, _, their_ms) = (
                measure(script, solver) for solver in (minimise, by_clarabel)
            )
            ratios.append(their_ms / our_ms)
            cells = f"{ours:.4f}", f"{theirs:.4f}", f"{our_ms:.1f}", f"{ratios[-1]:.1f}"
            rows.append([script.stem, str(size), *cells])
    header = ["Study", "Variables", "Our kW", "Clarabel's kW", "Our ms", "Clarabel over ours"]
    show("The dense programs", header, rows)
    return int(max(ratios) <= 1)


if __name__ == "__main__":
    sys.exit(main())

"""DAQP, our interior-point method and Clarabel, on the dense programs of whole studies.

Run as `python -m validation.step_solvers` on an idle machine. It exits with 1 if ours is never the
quickest, since it would then have no reason to be there.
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
from dss_opf.solvers.continuous import local, step
from dss_opf.solvers.continuous.interior import REGION_WEIGHT, ROW_SCALE, QPSolution, minimise
from dss_opf.solvers.continuous.programs import DenseProgram
from dss_opf.solvers.continuous.region import Region
from validation.feeders import copy_studies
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


def measure(script: Path, solver: Callable[..., QPSolution] | None) -> tuple[float, int, float]:
    """A study's objective, its programs' variables, and a program's mean ms. None is DAQP."""
    sizes, seconds = [], []

    def timed(program: DenseProgram, *rest: object) -> step.Step:
        start = time.perf_counter()
        found = step.best_step(program, *rest)
        seconds.append(time.perf_counter() - start)
        sizes.append(len(program.gradient))
        return found

    with (
        patch.object(local, "best_step", timed),
        patch.object(step, "minimise", solver or minimise),
        patch.object(step, "ACTIVE_SET_VARIABLES", 0 if solver else np.inf),
    ):
        objective = dss_opf.solve(script, control="pv", method="local").objective
    return objective, max(sizes), 1e3 * float(np.mean(seconds))


def main() -> int:
    """Print the table."""
    rows, quickest = [], False
    with tempfile.TemporaryDirectory() as name:
        studies = copy_studies(Path(name))
        for script in (studies / f"{each}_pv.dss" for each in STUDIES):
            found = [measure(script, solver) for solver in (minimise, None, by_clarabel)]
            kw, sizes, ms = np.array(found).T
            quickest |= ms.argmin() == 0
            ratios = (f"{each / ms[0]:.2f}" for each in ms[1:])
            cells = f"{sizes[0]:.0f}", f"{np.ptp(kw) / kw[0]:.0e}", f"{ms[0]:.1f}", *ratios
            rows.append([script.stem, *cells])
    header = [
        "Study",
        "Variables",
        "Spread of kW",
        "Our ms",
        "DAQP over ours",
        "Clarabel over ours",
    ]
    show("The dense programs", header, rows)
    return int(not quickest)


if __name__ == "__main__":
    sys.exit(main())

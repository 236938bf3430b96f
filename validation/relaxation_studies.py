"""The branch flow relaxation on the public feeders as they are, before and after polishing.

Run as `python -m validation.relaxation_studies`; `--large` adds the two large radial studies.
It exits with 1 if a study fails validation or misses its listed objective by more than 0.01%.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from pathlib import Path

import dss_opf
from validation.feeders import copy_studies, expected

COLUMNS = (
    "Study | λ | Solves | λ₂/λ₁ | Mismatch, kW | Unpolished, kW | Its verdict | Polish moved, kVA "
    "| Polished, kW | Best known, kW | CPU seconds"
)


def main() -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    studies = expected()[:5] + (expected()[6:] if parser.parse_args().large else [])
    print(f"| {COLUMNS} |\n|" + "---|" * (COLUMNS.count("|") + 1))
    holds = True
    with tempfile.TemporaryDirectory() as name:
        folder = copy_studies(Path(name))
        for study in studies:
            options = {"control": "pv", "vmin": study.vmin, "vmax": study.vmax, "method": "bfm"}
            feeder, start = dss_opf.read(folder / study.study), time.process_time()
            result = dss_opf.solve(feeder, **options)
            seconds, found = time.process_time() - start, result.relaxation
            own = dss_opf.solve(feeder, polish=False, **options)
            print(
                f"| {Path(study.study).stem} | {found.penalty:g} | {len(found.trials)} "
                f"| {found.rank_ratio:.1e} | {found.infeasibility_kw:.1e} | {own.objective:.4f} "
                f"| {'passed' if own.validation.passed else 'failed'} "
                f"| {found.polish_distance_kva:.2g} | {result.objective:.4f} "
                f"| {study.objective_kw:.4f} | {seconds:.1f} |",
                flush=True,
            )
            holds &= result.validation.passed
            holds &= abs(result.objective / study.objective_kw - 1) <= 1e-4
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())

"""Where the public feeders are, and the studies built on them."""

from __future__ import annotations

import csv
import os
from dataclasses import dataclass
from pathlib import Path

VARIABLE = "DSS_OPF_FEEDERS"
STUDIES = Path(__file__).parent / "studies"
CASES = Path(__file__).parents[1] / "tests" / "cases"
MASTERS = (
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "4Bus-OYOD-Bal/4Bus-OYOD-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "4Bus-YYD/YYD-Master.DSS",
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "8500-Node/Master.dss",
    "LVTestCase/Master.dss",
    "LVTestCaseNorthAmerican/Master.dss",
    "NEVTestCase/NEVMASTER.DSS",
    "ckt5/Master_ckt5.dss",
)


@dataclass(frozen=True)
class Expected:
    """A study's limits, and what OpenDSS gives for the best setpoints known."""

    study: str
    vmin: float
    vmax: float
    objective_kw: float


def expected() -> list[Expected]:
    """The eight snapshot studies, smallest first."""
    with (STUDIES / "expected.csv").open(encoding="utf-8") as file:
        return [Expected(row[0], *map(float, row[1:])) for row in list(csv.reader(file))[1:]]


def public_folder() -> Path:
    """The folder of public feeders."""
    folder = os.environ.get(VARIABLE)
    if not folder or not (Path(folder) / "13Bus").is_dir():
        raise SystemExit(
            f"Set {VARIABLE} to the folder that holds 13Bus, 123Bus and the other public feeders; "
            "docs/accuracy-and-speed.md says where to get them."
        )
    return Path(folder).resolve()


def copy_studies(folder: Path) -> Path:
    """Write the studies into `folder`, pointed at the public feeders, and return it."""
    feeders = public_folder().as_posix()
    for source in STUDIES.iterdir():
        lines = source.read_text(encoding="utf-8").splitlines()
        for at, line in enumerate(lines):
            if line.startswith("Redirect ../feeders/"):
                lines[at] = f'Redirect "{feeders}/{line.removeprefix("Redirect ../feeders/")}"'
        (folder / source.name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder

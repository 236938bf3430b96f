"""Install the lowest versions that `pyproject.toml` allows, and run each kind of command on them.

Run as `python -m validation.lowest_versions`. It takes them from the index that pip is set to use.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORKBOOK = """
import datetime, openpyxl
book = openpyxl.Workbook()
book.active.append(["Delivery (CET)", "Price (EUR/MWh)"])
for hour in range(4):
    book.active.append([datetime.datetime(2025, 3, 4, hour), 40 + hour])
book.save("prices.xlsx")
"""
SERIES = "series village --steps 4 --step 1h --control pv,storage --method local"
# Each command, its exit code and some words that it prints.
COMMANDS = (
    ("--help", 0, "hosting"),
    ("series --help", 0, "--price-zone"),
    ("solve", 2, "FEEDER"),
    ("solve village --vmax high", 2, "--vmax"),
    ("solve village --vmax 105", 2, "per unit"),
    ("solve village --out solve", 0, "OpenDSS confirms"),
    ("validate village solve/setpoints.csv", 0, "OpenDSS"),
    ("hosting village --at farm --control none --vmax 1.1", 0, "farm"),
    (f"{SERIES} --objective cost --prices prices.xlsx --timezone UTC --out series", 0, "OpenDSS"),
    ("solve ieee13 --method bfm --solver clarabel --penalty 0.01 --out clarabel", 0, "OpenDSS"),
    ("solve ieee13 --method bfm --solver scs --penalty 0.01 --out scs", 0, "OpenDSS"),
)


def lowest() -> list[str]:
    """Each dependency, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [re.sub(r">=([^,]+).*", r"==\1", wanted) for wanted in project["dependencies"]]


def check(python: Path, folder: Path) -> None:
    """Raise unless every command does what it should with this Python."""
    subprocess.run([python, "-c", WORKBOOK], cwd=folder, check=True)
    for command, code, words in COMMANDS:
        run = subprocess.run(
            [python, "-m", "dss_opf", *command.split()],
            cwd=folder,
            env={**os.environ, "COLUMNS": "200"},
            capture_output=True,
            text=True,
        )
        output = run.stdout + run.stderr
        if run.returncode != code or words not in output or "Traceback" in output:
            raise SystemExit(f"dss-opf {command} ended with {run.returncode}:\n{output}")
    subprocess.run([python, ROOT / "examples" / "own_constraint.py"], cwd=folder, check=True)
    for solver in ("clarabel", "scs"):
        relaxation = json.loads((folder / solver / "summary.json").read_text("utf-8"))["relaxation"]
        if not relaxation or not relaxation["exact"]:
            raise SystemExit(f"The relaxation is not exact with the lowest {solver}.")


def main() -> None:
    """Raise if the lowest versions cannot be installed together, or do not work."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env" / ("Scripts" if sys.platform == "win32" else "bin") / "python"
        pip = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*pip, ROOT, *lowest()], check=True)
        check(python, folder)
    print(f"The lowest versions work: {', '.join(lowest())}.")


if __name__ == "__main__":
    main()

"""Each script in `examples/` runs, and what it prints is held against another source."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dss_models
import dss_opf
from tests.plain_opendss import TIGHT, Plain, service_pu

FOLDER = Path(__file__).parents[1] / "examples"
VILLAGE = dss_models.script_path("village")


def figures(printed, start):
    """The numbers on the one line that begins so."""
    (line,) = (line for line in printed.splitlines() if line.startswith(start))
    return [float(each) for each in re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", line[len(start) :])]


def monte_carlo(printed):
    rows = re.findall(r"(?m)^\d+ +True +(\S+) +(\S+) +\S+$", printed)
    before_pu, after_pu = np.array(rows, float).T
    assert len(set(before_pu)) == 12 and max(after_pu) <= 1.05 < min(before_pu)
    (worst,) = figures(printed, "The highest voltage without control is in draw")
    plain = Plain(VILLAGE, *re.findall(r"(?m)^New .*", printed), TIGHT)
    assert before_pu.argmax() == worst
    assert before_pu.max() == pytest.approx(service_pu(plain.dss).max(), abs=1e-4)


def own_controller(printed):
    plain, highest = Plain(VILLAGE, TIGHT), []
    dss = plain.dss
    dss.Commands(["Set Mode=daily StepSize=15m Number=1", "Set ControlMode=off Hour=7"])
    for _ in range(20):
        highest.append(service_pu(plain.solve().dss).max())
        for pv in dss.PVsystems:
            v_pu = np.abs(plain.bus_v_pu(dss.CktElement.BusNames()[0].partition(".")[0])).max()
            pv.kvar(-pv.kVARated() * np.interp(v_pu, [1.02, 1.05], [0, 0.44]))
    within, steps, vmax_pu, lost_kwh = figures(printed, "volt-var:")
    assert (within, steps) == (sum(v <= 1.05 for v in highest), 20)
    assert vmax_pu == pytest.approx(max(highest), abs=1e-4)
    within, steps, vmax_pu, least_kwh = figures(printed, "optimal:")
    assert (within, steps, vmax_pu) == (20, 20, 1.05) and 0 < least_kwh < lost_kwh


def two_algorithms(printed):
    # The local solver shares nothing with the relaxation but the problem.
    optimum = dss_opf.solve("ieee13", method="local").objective
    cost, confirmed, mismatch_kw = figures(printed, "Algorithm 1:")
    assert cost < optimum - 1 and confirmed > optimum and mismatch_kw > 1
    cost, confirmed, mismatch_kw = figures(printed, "Algorithm 2:")
    assert [cost, confirmed] == pytest.approx([optimum] * 2, rel=1e-4) and mismatch_kw < 1e-3
    assert figures(printed, "With 611.3 held up:")[1] > optimum
    assert figures(printed, "Voltage free:") < figures(printed, "Voltage held:") == [0.99]
    assert re.findall(r"kW, (\D*exact)", printed) == ["not exact", "exact", "exact"]


CHECKS = {check.__name__: check for check in (monte_carlo, own_controller, two_algorithms)}


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda script: script.stem)
def test_an_example_prints_the_right_figures_and_writes_nothing(script, tmp_path):
    beside, text = set(FOLDER.iterdir()), script.read_text("utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert re.search(r"\d", run.stdout)
    assert set(FOLDER.iterdir()) == beside and not any(tmp_path.iterdir())
    assert "\n# %%" in text and f"`{script.name}`" in (FOLDER / "README.md").read_text("utf-8")
    if script.stem in CHECKS:
        CHECKS[script.stem](run.stdout)
    else:
        assert re.search(r"(?m)^\s*assert ", text), "Give it an assert, or a function in CHECKS."

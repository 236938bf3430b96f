"""A series' own setpoints, judged again."""

import json
from pathlib import Path

import pandas as pd
import pytest

import dss_opf

CLOUDS = pd.DataFrame({"pvsystem.*": [1.0, 0.3, 0.9], "load.*": [1.0, 0.8, 1.1]})
BY_LEG = {"pvsystem.field": {"per_leg": True}, "load.farm": {"exclude": True}}


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "cost", "prices": pd.DataFrame({"price": [1, 3, 2, 5]})},
        {"control": "pv,taps", "max_tap_operations": 3, "tap_cost": 0.01},
        {"control": "pv", "profiles": CLOUDS, "step": "30min", "hour": 1.5},
        {"control": "pv,storage", "local_controls": "live"},
        {"control": "pv,generators,loads", "objective": "import", "elements": BY_LEG},
        {"control": "none"},
    ],
    ids=lambda options: "-".join(options),
)
def test_both_files_pass_with_the_same_totals(feeder, tmp_path, options):
    path = dss_opf.read(feeder())
    day = dss_opf.series(path, out=tmp_path / "day", method="local", **options)
    for name in ("setpoints.csv", "setpoints.dss"):
        verdict = dss_opf.validate(path, tmp_path / "day" / name, **options)
        assert verdict.passed and verdict.lower_bound is None and verdict.status == "feasible"
        assert verdict.totals == pytest.approx(day.totals, abs=1e-4)
        assert verdict.before == pytest.approx(day.before)
        assert set(verdict.summary()["warnings"]) <= set(day.summary()["warnings"])
        pd.testing.assert_frame_equal(verdict.storage, day.storage, atol=1e-4)


def test_the_folder_and_the_script_tell_the_period(feeder, cli):
    path, options = feeder(), ["--control", "pv", "--method", "local", "--vmax", 1.06]
    CLOUDS.to_csv("clouds.csv", index=False)
    period = ["--step", "2h", "--hour", 1, "--profiles", "clouds.csv"]
    day = json.loads(cli("series", path, *options, *period, "--out", "day", "--json").out)

    script = json.loads(cli("validate", path, "day/setpoints.dss", "--json").out)
    assert script["passed"] and script["totals"] == pytest.approx(day["totals"], abs=1e-5)
    # Twice, since the first replaces the series' summary.
    for _ in range(2):
        table = cli("validate", path, "day/setpoints.csv", *options, *period[4:], "--out", "day")
        assert table.code == 0 and "3 steps of 2h in daily mode, from hour 1" in table.words
        assert "other options" not in table.words
    assert {"setpoints.dss", "violations.csv", "steps.csv"} < {
        f.name for f in Path("day").iterdir()
    }
    without = cli("validate", path, "day/setpoints.csv")
    assert "made with other options: vmax = 1.06, profiles = clouds.csv." in without.words


def test_progress_counts_the_steps(feeder, rows):
    told = []
    dss_opf.validate(feeder(), rows(), progress=lambda *news: told.append(news))
    assert [done for stage, done, total in told if (stage, total) == ("steps", 4)] == [*range(5)]

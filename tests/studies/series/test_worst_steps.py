"""The worst steps of a series, and the commands that study them."""

import json
import os
import shlex

import numpy as np
import pandas as pd
import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain

YEARLY = """
New LoadShape.year npts=4 minterval=20 mult=[0.2 1.4 0.6 0.9]
Edit Load.town yearly=year
"""


def run_as_printed(cli, command):
    assert command.startswith("dss-opf solve ")
    words = [word.strip('"') for word in shlex.split(command, posix=os.name != "nt")]
    return json.loads(cli(*words[1:], "--json").out)


def test_each_kind_is_where_plain_opendss_has_it(small):
    options = {"control": "none", "ratings": "normal", "max_loading": 0.5, "max_unbalance": 0.1}
    result, rows = dss_opf.series(small(), vmax=1.04, **options), []
    plain, turn = Plain(small(), TIGHT), np.exp(2j * np.pi / 3 * np.arange(3))
    for step in range(6):
        plain.solve(*["Set Mode=daily Number=1 StepSize=1h"] * (step == 0))
        v_pu = np.array([plain.bus_v_pu(bus) for bus in "ab"])
        amps = np.array([plain.amps(f"Line.{name}") for name in ("first", "second")])
        rows.append(
            {
                "lowest_voltage": -np.abs(v_pu).min(),
                "highest_voltage": np.abs(v_pu).max(),
                "peak_import": plain.source_kw,
                "peak_export": -plain.source_kw,
                "greatest_loading": amps.max() / 400,
                "greatest_unbalance": np.abs(v_pu @ turn.conj() / (v_pu @ turn)).max(),
                "greatest_losses": plain.losses_kw,
            }
        )
    expected, found = pd.DataFrame(rows, index=range(1, 7)), result.summary()["worst_steps"]
    assert found.pop("first_failure")["step"] == (expected.highest_voltage > 1.04).idxmax() > 1
    assert {kind: each["step"] for kind, each in found.items()} == expected.idxmax().to_dict()
    values = {kind: each["value"] for kind, each in found.items()}
    assert values == pytest.approx(expected.max().abs().to_dict(), rel=1e-6)


def test_of_steps_on_one_limit_the_worst_is_that_of_today(small):
    result = dss_opf.series(small(), vmax=1.025, min_power_factor=1, method="local")
    assert (result.steps.vmax_pu > 1.025 - 1e-6).sum() > 1
    assert {result.worst_steps[k]["step"] for k in ("highest_voltage", "greatest_curtailment")} == {
        3
    }
    assert "greatest_loading" not in result.worst_steps


@pytest.mark.parametrize(
    "flags",
    [
        "--mode daily --hour 25 --vmin 0.9 --source-pu 1.03 --fair-curtailment --max-export-kw 400",
        # Every other step falls halfway between two points of the shape.
        "--mode yearly --step 10min --steps 7 --control none --ratings normal",
        "--mode daily --objective cost --prices prices.csv --export-price 0.01 --method local",
    ],
)
def test_the_command_as_printed_studies_that_step(small, write, cli, flags):
    path = small(YEARLY, "Ann's $feeders/-a b.dss")
    study = write("vmin = 0.8\nvmax = 1.06\n[buses.b]\nvmax = 1.03\n", "my study.toml")
    write("price\n0.1\n0.2\n0.05\n0.3\n0.4\n0.25\n", "prices.csv")
    ran = cli("series", path, "--study", study, "--vmax", "1.05", *flags.split(), "--out", "out")
    summary = json.loads((study.parent / "out/summary.json").read_text("utf-8"))
    steps = pd.read_csv("out/steps.csv", index_col="step")
    commands = {each["step"]: each["command"] for each in summary["worst_steps"].values()}
    assert len(commands) > 1
    for step, command in commands.items():
        assert f"  {command}\n" in ran.out
        solved = run_as_printed(cli, command)
        assert solved["before"]["source_kw"] == pytest.approx(steps.before_source_kw[step])
        assert solved["objective"] == pytest.approx(steps.objective[step], rel=1e-4, abs=1e-4)
        for name in ("vmin", "vmax", "buses", "ratings", "fair_curtailment", "max_export_kw"):
            assert solved["options"][name] == summary["options"][name]


def test_a_bundled_model_is_named_and_keeps_its_study(cli):
    result = dss_opf.series("village", control="pv", steps=2, hour=11, vmax=1.06)
    command = result.worst_steps["highest_voltage"]["command"]
    assert command == "dss-opf solve village --hour 12 --mode daily --control pv --vmax 1.06"
    assert run_as_printed(cli, command)["options"]["hour"] == 12


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"profiles": pd.DataFrame({"load.*": [1, 0.5]})}, "--profiles"),
        ({"steps": 2, "buses": {"b": {"vmax": 1.1}}}, "buses"),
    ],
)
def test_no_command_is_given_that_would_study_something_else(small, options, why):
    result = dss_opf.series(small(), control="none", **options)
    assert {each["command"] for each in result.worst_steps.values()} == {None}
    assert why in result.summary()["why_no_command"]
    assert "--hour" not in str(result) and "No command" in str(result)

"""Two results side by side, against their own files and hand calculations."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dss_opf
from tests.every_result import FEEDER, KINDS

QUICK = {"control": "pv", "method": "local"}
# 1,000 kW at 10 kV through 1 ohm loses about 10 kW, and a quarter of that once PV gives half.
LINE = """New Circuit.line basekv=10 bus1=s mvasc3=1e9 mvasc1=1e9
New Line.a bus1=s bus2=a r1=1 x1=0 r0=1 x0=0 c1=0 c0=0
New Load.a bus1=a kv=10 kw=1000 kvar=0
New PVSystem.a bus1=a kv=10 pmpp=500 kva=500
Set VoltageBases=[10]
CalcVoltageBases
"""


def rows(path, *keys):
    with open(path, encoding="utf-8") as file:
        return {tuple(row[key] for key in keys): row for row in csv.DictReader(file)}


def test_the_differences_are_those_of_a_hand_calculation(write):
    def by_hand(kw):
        kv = (10 + (100 - 4 * kw / 1000) ** 0.5) / 2
        return (kw / kv) ** 2 / 1000, kv / 10

    given = (pd.DataFrame({"element": ["pvsystem.a"], "kw": [kw], "kvar": [0]}) for kw in (0, 500))
    found = dss_opf.compare(*(dss_opf.validate(write(LINE), each) for each in given))
    (loss_a, v_a), (loss_b, v_b) = by_hand(1000), by_hand(500)
    difference = found.overview.difference
    assert difference["losses_kw"] == pytest.approx(loss_b - loss_a, abs=1e-4)
    assert difference["objective"] == pytest.approx(loss_b - loss_a - 500, abs=1e-4)
    assert found.voltages.v_pu_difference.tolist() == pytest.approx(
        [v_b - v_a] * 3 + [0] * 3, abs=1e-6
    )
    assert found.status == ("passed", "passed") and found.options.empty and not found.notes


def test_the_command_gives_what_the_two_folders_hold(cli, write):
    feeder = write(FEEDER)
    study = write('[elements."pvsystem.*"]\nkvar = [-50, 50]\n', "study.toml")
    cli("solve", feeder, "--method", "local", "--out", "a")
    cli("solve", feeder, "--method", "local", "--control", "pv", "--study", study, "--out", "b")
    a, b = (json.loads(Path(each, "summary.json").read_text("utf-8")) for each in "ab")
    run = cli("compare", "a", "b", "--json")
    found = json.loads(run.out)
    assert run.code == 0 and found["overview"]["objective"] == {
        "a": a["objective"],
        "b": b["objective"],
        "difference": b["objective"] - a["objective"],
        "why_not": "",
    }
    assert found["options"] == {
        "control": {"a": ["pv", "capacitors", "taps"], "b": ["pv"]},
        'elements."pvsystem.*".kvar': {"a": None, "b": [-50, 50]},
    }
    moved, lone = found["setpoints"]["rows"]
    kvar_a = float(rows("a/setpoints.csv", "element")["pvsystem.barn",]["kvar"])
    assert moved["kvar_difference"] == pytest.approx(50 - kvar_a, abs=1e-4)
    assert (lone["element"], lone["position_a"], lone["position_b"]) == ("capacitor.bank", 1, None)
    first, second = (rows(f"{each}/voltages.csv", "bus", "node") for each in "ab")
    most = max(
        abs(float(second[k]["opendss_v_pu"]) - float(first[k]["opendss_v_pu"])) for k in first
    )
    assert abs(found["voltages"]["rows"][0]["v_pu_difference"]) == most
    words = cli("compare", "a", "b").words
    assert f"goes from {a['objective']:.2f} in A to {b['objective']:.2f} in B" in words
    assert "1 setpoint differs, and 1 is in only one result" in words
    run = cli("compare", "a", "absent")
    assert (run.code, run.out) == (2, "") and "absent does not exist" in run.err


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_does_not_differ_from_its_own_folder(result_of, kind, tmp_path):
    result = result_of(kind)
    found = pickle.loads(pickle.dumps(dss_opf.compare(result, result.write(tmp_path))))
    assert set(found.overview.difference) == {0} and found.options.empty and found.setpoints.empty
    assert "not comparable" not in str(found) and "in both" in found._repr_html_()


def test_other_commands_are_comparable_only_if_they_measure_the_same(result_of):
    solved = result_of("solve")
    change_kw = dss_opf.compare(result_of("inspect"), solved).overview.difference.losses_kw
    assert change_kw == pytest.approx(solved.validation.losses_kw - solved.before.losses_kw)
    for a, b in (("solve", "series"), ("hosting", "period"), ("validate", "hosting")):
        found = dss_opf.compare(result_of(a), result_of(b))
        assert found.overview.difference.isna().all() and found.setpoints.empty
        assert "not comparable, since A is of" in found.notes[0]
    assert (
        "B has the status infeasible"
        in dss_opf.compare(result_of("solve"), result_of("infeasible")).notes[0]
    )


@pytest.mark.parametrize(
    "a, b, figures, reason",
    [
        ({}, {"objective": "import"}, {"objective"}, "losses (kW) and import (kW)"),
        ({"objective": "peak"}, {"objective": "import"}, set(), ""),
        ({"objective": "cost"}, {"objective": "cost", "price": 2}, {"objective"}, "terms: price"),
        ({}, {"price": 2}, set(), ""),
        ({}, {"limits_at": "all"}, {"vmin_pu", "vmax_pu"}, "limits_at"),
    ],
)
def test_a_figure_with_another_meaning_gets_no_difference(write, a, b, figures, reason):
    feeder = dss_opf.read(write(LINE))
    table = dss_opf.compare(*(dss_opf.solve(feeder, **QUICK, **each) for each in (a, b))).overview
    assert set(table.index[table.difference.isna()]) == figures
    assert all(reason in table.why_not[figure] for figure in figures)


@pytest.mark.parametrize("digest, why_not", [("1", ""), ("2", "differ in their terms: extra_cost")])
def test_an_extra_cost_is_known_by_its_digest(result_of, tmp_path, digest, why_not):
    for name, own in (("a", "1"), ("b", digest)):
        path = result_of("solve").write(tmp_path / name) / "summary.json"
        summary = json.loads(path.read_text("utf-8"))
        summary["options"]["extra_cost"] = {"text": name, "digest": own}
        path.write_text(json.dumps(summary), "utf-8")
    found = dss_opf.compare(tmp_path / "a", tmp_path / "b")
    assert found.overview.why_not.objective.removeprefix("the objectives ") == why_not
    assert "extra_cost.text" in found.options.index
    assert found.notes[-1].startswith("Of A and B: summary.json has been changed")


def test_other_feeders_and_times_are_named(write):
    def solved(script, **options):
        return dss_opf.solve(write(script), control="none", **options)

    farm = solved(FEEDER)
    for other, words in (
        (solved(LINE), "the feeders differ: farm and line"),
        (solved(LINE.replace("Circuit.line", "Circuit.farm")), "few buses in common"),
        (solved(FEEDER, hour=1), "the instants differ: the snapshot, and hour 1"),
    ):
        found = dss_opf.compare(farm, other)
        assert words in found.notes[0] and found.overview.difference.isna().all()
    edited = dss_opf.compare(farm, solved(FEEDER.replace("kw=900", "kw=950")))
    assert "circuits are not the same" in edited.notes[0]
    assert edited.overview.difference.source_kw == pytest.approx(50, abs=2)


def test_series_are_compared_step_by_step_if_their_periods_and_prices_agree(write, result_of):
    priced, feeder = result_of("series"), write(FEEDER)
    flat = dss_opf.series(feeder, objective="cost", price=0.2, **QUICK)
    found = dss_opf.compare(priced, flat)
    assert set(found.overview.index[found.overview.why_not != ""]) == {"objective", "cost"}
    losses_kwh = flat.steps.losses_kw.sum() - priced.steps.losses_kw.sum()
    assert found.overview.difference.losses_kwh == pytest.approx(losses_kwh)
    assert sorted(found.setpoints.query("element == 'storage.pack'").step) == [1, 2, 3]
    shorter = dss_opf.compare(flat, dss_opf.series(feeder, steps=2, **QUICK))
    assert "periods differ: 3 steps of 1 h" in shorter.notes[0] and shorter.setpoints.empty


def test_an_option_that_the_first_release_lacked_is_no_difference(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    found = dss_opf.compare("solved", dss_opf.solve("farm.dss", study="study.toml", method="local"))
    assert found.options.to_dict("index") == {"method": {"a": "auto", "b": "local"}}
    assert not found.summary()["warnings"] and found.overview.a.objective == 1.9945141481103548
    with pytest.raises(dss_opf.InputError, match="not a Feeder"):
        dss_opf.compare("solved", dss_opf.read("farm.dss"))

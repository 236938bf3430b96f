"""A result folder opens as the result that wrote it, or says what is wrong with it."""

import csv
import json
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf import InputError
from dss_opf.report import stored_files
from tests.every_result import FEEDER, KINDS, files, tables

NOT_STORED = {
    **{kind: {"controls"} for kind in ("solve", "infeasible", "failed", "relaxed")},
    "validate": {"voltages"},
    "schedule": {"setpoints", "voltages", "branches", "binding"},
    "inspect": {"v_pu"},
}
RECORD = ".dss-opf-files.jsonl"


@pytest.fixture
def folder_of(result_of, tmp_path):
    return lambda kind: result_of(kind).write(tmp_path / kind)


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/stored.zip", tmp_path)
    return tmp_path


def edit(path, change):
    path.write_bytes(change(path.read_text("utf-8")).encode())


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_opens_as_the_result_that_wrote_it(result_of, folder_of, kind, tmp_path):
    result, folder = result_of(kind), folder_of(kind)
    loaded, written = dss_opf.load(folder), files(folder)
    shutil.rmtree(folder)
    assert loaded.summary() == json.loads(written["summary.json"])
    assert str(loaded) == str(result) and loaded.feeder.name == "farm"
    assert loaded._repr_html_().count("<td") == result._repr_html_().count("<td")
    names = {name for name in dir(result) if name[0] != "_" and hasattr(result, name)}
    assert {name for name in names if not hasattr(loaded, name)} == NOT_STORED.get(kind, set())
    for name, table in tables(loaded).items():
        own = getattr(result, name)
        pd.testing.assert_frame_equal(table, own, check_exact=True, check_dtype=len(own) > 0)
    for name in names - NOT_STORED.get(kind, set()):
        if isinstance(own := getattr(result, name), str | float | int | tuple | dict | None):
            assert getattr(loaded, name) == own, name
    sent = pickle.dumps(loaded)
    assert len(sent) < 200_000 and files(pickle.loads(sent).write(tmp_path / "again")) == written


def test_verdicts_relaxations_and_feeders_keep_their_attributes(result_of, folder_of):
    own, loaded = result_of("infeasible"), dss_opf.load(folder_of("infeasible"))
    assert (loaded.validation, loaded.shortfall) == (own.validation, own.shortfall)
    assert loaded.status is own.status and loaded.before.losses_kw == own.before.losses_kw
    with pytest.raises(AttributeError, match="holds no 'violations' of the feeder as it stood"):
        _ = loaded.before.violations
    relaxation = dss_opf.load(folder_of("relaxed")).relaxation
    assert relaxation.rank_ratio == result_of("relaxed").relaxation.rank_ratio
    buses = dss_opf.load(folder_of("inspect")).feeder.buses
    assert buses.bus.tolist() == ["650", "1e3", "007"] and set(buses.nodes) == {"1.2.3"}


def test_hosting_keeps_its_scripts(result_of, folder_of):
    own, loaded = result_of("hosting"), dss_opf.load(folder_of("hosting"))
    assert loaded.scripts() == own.scripts()
    for at in ("1E3", "007.1", None):
        for controlled in (False, True):
            assert loaded.script(at, controlled=controlled) == own.script(at, controlled=controlled)
    with pytest.raises(InputError, match="no script for '650'"):
        loaded.script("650")


@pytest.mark.parametrize("kind, name", [("solve", "voltage_profile"), ("series", "power")])
def test_the_figures_are_those_of_the_result(result_of, folder_of, kind, name):
    own, loaded = result_of(kind).figure(name), dss_opf.load(folder_of(kind)).figure(name)
    assert loaded.layout.title == own.layout.title
    for ours, theirs in zip(loaded.data, own.data, strict=True):
        for axis in "xy":
            np.testing.assert_allclose(ours[axis].astype(float), theirs[axis].astype(float), 1e-6)


def test_the_folders_of_the_first_release_open(released):
    solved, whole = dss_opf.load(released / "solved"), dss_opf.load(released / "whole")
    assert (solved.status, solved.objective) == ("feasible", 1.9945141481103548)
    assert (whole.totals["tap_operations"], whole.before["losses_kwh"]) == (2, 90.3396627426162)
    with (released / "whole/setpoints.csv").open() as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_equal(whole.setpoints.kw.tolist(), [float(r["kw"] or math.nan) for r in rows])
    assert len(whole.voltages) == 8 * len(solved.voltages) == 8 * 9
    assert "Feasible" in str(solved) and "4,652.97" in str(whole)
    # They were stored without their reports.
    assert whole.figure("losses").data[1].y[:8].tolist() == whole.steps.losses_kw.tolist()
    assert list(dss_opf.load(whole.write(released / "again")).figures()) == list(whole.figures())
    with pytest.raises(AttributeError, match="holds no 'today'"):
        _ = whole.today
    with pytest.raises(InputError, match="unfinished run"):
        dss_opf.load(released / "unfinished")


def test_a_validation_among_the_files_of_its_solve_is_a_validation(write, folder_of):
    folder = folder_of("solve")
    dss_opf.validate(write(FEEDER), folder / "setpoints.csv").write(folder)
    loaded, before = dss_opf.load(folder), files(folder)
    assert loaded.passed and not hasattr(loaded, "voltages")
    assert files(loaded.write(folder)) == before


def test_options_kinds_and_columns_of_a_later_release_are_taken_as_they_are(folder_of):
    folder = folder_of("solve")
    (folder / RECORD).unlink()
    own = '"options": {"later": "rules", "zones": {"roofs": {"kw": [0, 5]}},'
    edit(folder / "summary.json", lambda text: text.replace('"options": {', own))
    edit(folder / "binding.csv", lambda text: text.replace("\nvmin,", "\nown_rule,"))
    loaded = dss_opf.load(folder)
    assert loaded.binding.kind.tolist() == ["own_rule"] and "warnings" in loaded.summary()
    assert loaded.summary()["options"]["later"] == "rules" and not loaded.summary()["warnings"]


def test_windows_line_ends_are_no_edit(folder_of):
    folder = folder_of("solve")
    for name in ("summary.json", "voltages.csv", "setpoints.dss"):
        edit(folder / name, lambda text: text.replace("\n", "\r\n"))
    loaded = dss_opf.load(folder)
    assert loaded.summary()["warnings"] == [] and loaded.voltages.bus[0] == "650"
    assert "\r" not in loaded.script


@pytest.mark.parametrize("recorded", [True, False])
def test_a_table_saved_by_a_spreadsheet_is_read_with_a_warning(result_of, folder_of, recorded):
    folder, own = folder_of("solve"), result_of("solve").service_voltages
    if not recorded:
        (folder / RECORD).unlink()
    saved = own.assign(nodes=own.nodes.astype(float))
    saved.to_csv(
        folder / "service_voltages.csv", sep=";", decimal=",", index=False, float_format="%.15g"
    )
    loaded = dss_opf.load(folder)
    pd.testing.assert_frame_equal(loaded.service_voltages, own)
    assert "Warning: service_voltages.csv has been changed" in str(loaded)
    again = dss_opf.load(loaded.write(folder.with_name("again")))
    assert str(again) == str(loaded) and again.service_voltages.equals(loaded.service_voltages)


@pytest.mark.parametrize(
    "kind, file, change, words",
    [
        ("solve", "summary.json", lambda t: t[:200], "not valid JSON"),
        ("solve", "summary.json", lambda t: "[1]", "not from dss-opf"),
        ("solve", "summary.json", lambda t: t.replace('"format": 1', '"format": 2', 1), "Upgrade"),
        ("solve", "summary.json", lambda t: t.replace('"solve"', '"tune"'), "'tune'.*Upgrade"),
        ("solve", "summary.json", lambda t: t.replace('"status"', '"x"'), "has no 'status'"),
        ("solve", "summary.json", lambda t: t.replace('"optimal"', "[]"), "wrong kind of value"),
        ("solve", "voltages.csv", lambda t: t.replace("\n007,", "\n7,"), "'007' is in service_v"),
        ("solve", "prices.csv", lambda t: t.replace("1e3", "1.00E+03"), "line 5: '1.00E"),
        ("solve", "voltages.csv", lambda t: t[: t.rindex("007") + 9], "ends within this row"),
        ("solve", "setpoints.csv", lambda t: t.replace("kvar", "q"), "lacks the columns kvar"),
        ("solve", "setpoints.csv", lambda t: t.replace(",,,1,", ",,,0.5,"), "'0.5' in 'position'"),
        ("hosting", "capacity.csv", lambda t: t.replace("1.2.3.0", "01.02.2003"), "in 'nodes'"),
        ("series", "steps.csv", lambda t: t.replace("2024-06-01", "6/1/2024"), "lost its form"),
        ("series", "steps.csv", lambda t: t[: t.rindex("\n3,") + 1], "has 2 rows"),
        ("series", "setpoints.csv", lambda t: t[: t.rindex("\n3,") + 1], "lacks rows"),
    ],
)
def test_a_damaged_file_is_named(folder_of, kind, file, change, words):
    edit((folder := folder_of(kind)) / file, change)
    with pytest.raises(InputError, match=words) as refused:
        dss_opf.load(folder)
    assert refused.value.file == str(folder / file)


def test_the_rest_of_a_folder_opens_without_some_files(result_of, folder_of):
    folder = folder_of("series")
    (folder / "setpoints.csv").unlink()
    next(folder.glob("voltages.parquet/*")).write_bytes(b"PAR1")
    edit(folder / "report.html", lambda text: text[:5000])
    loaded = dss_opf.load(folder)
    assert loaded.branches.equals(result_of("series").branches)
    assert "report.html is damaged" in str(loaded) and "prices" in loaded.figures()
    for name, words in (("setpoints", "is missing"), ("voltages", "is not as dss-opf wrote it")):
        with pytest.raises(InputError, match=words):
            getattr(loaded, name)


def test_what_is_no_result_folder_is_refused(folder_of, tmp_path):
    folder = folder_of("validate")
    assert dss_opf.load(folder / "summary.json").passed is False
    for given, words in (
        (tmp_path / "absent", "does not exist"),
        (folder / "violations.csv", "is a file"),
        (tmp_path, "Name one of: .*validate"),
        (None, "not a NoneType"),
    ):
        with pytest.raises(InputError, match=words):
            dss_opf.load(given)


def test_a_folder_that_was_left_half_replaced_is_refused(folder_of):
    folder = folder_of("validate")
    entry = {"format": 1, "file": "summary.json", "sha256": "0" * 64}
    edit(folder / RECORD, lambda text: f"{text}\n{json.dumps(entry)}")
    (folder / ".dss-opf-unfinished-0").touch()
    with pytest.raises(InputError, match="files of two runs"):
        dss_opf.load(folder)


def test_a_large_file_is_never_taken_from_a_later_run(result_of, folder_of, monkeypatch):
    monkeypatch.setattr(stored_files, "HELD_BYTES", 0)
    loaded = dss_opf.load(folder := folder_of("solve"))
    assert len(loaded.prices) == 9
    result_of("failed").write(folder)
    with pytest.raises(InputError, match="has changed since its folder was loaded"):
        _ = loaded.voltages

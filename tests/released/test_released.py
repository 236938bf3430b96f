"""What release 0.1.0 offered by name, and the files that it stored."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dss_opf
from tests import plain_opendss as plain
from tests.released.interface import interface

HERE = Path(__file__).parent
STUDY = {"study": "study.toml"}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A feeder and its study, with a solve, a whole series and half of one, less their reports."""
    shutil.unpack_archive(HERE / "stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)


def objective(folder):
    return json.loads(Path(folder, "summary.json").read_text("utf-8"))["objective"]


def test_every_name_flag_key_file_and_column_remains():
    released = json.loads((HERE / "interface.json").read_text("utf-8"))
    # It took `**options`. They are keywords now, and its `summary.json` names each.
    option = re.compile(r"(\w+): summary.json .options.(\w+)")
    keywords = {"{}({})".format(*each.groups()) for each in map(option.fullmatch, released) if each}
    assert {"solve(vmin)", "series(steps)", "hosting(at)", "validate(gap)"} <= keywords
    keywords |= {each.replace("series(", "CoSimulation(") for each in keywords}
    named = {name for name in released if not name.endswith("(options)")}
    assert (named | keywords) - set(interface()) == set()


@pytest.mark.parametrize("name", ["setpoints.csv", "setpoints.dss"])
def test_stored_setpoints_pass_with_the_objective_that_they_had(stored, name):
    verdict = dss_opf.validate("farm.dss", f"solved/{name}", **STUDY)
    assert verdict.passed
    assert verdict.objective == pytest.approx(objective("solved"), rel=1e-6)


@pytest.mark.parametrize("name", ["setpoints.csv", "setpoints.dss"])
def test_a_stored_series_passes_with_the_objective_that_it_had(stored, name):
    verdict = dss_opf.validate("farm.dss", f"whole/{name}", **STUDY)
    assert verdict.passed
    assert verdict.objective == pytest.approx(objective("whole"), rel=1e-6)


def test_stored_results_are_replaced_by_ones_that_are_no_worse(stored):
    solved, whole = objective("solved"), objective("whole")
    dss_opf.solve("farm.dss", **STUDY).write("solved")
    dss_opf.series("farm.dss", out="whole", **STUDY)
    assert objective("solved") <= solved * 1.001
    assert objective("whole") <= whole * 1.001


def test_a_series_resumes_with_its_stored_energy_and_its_count_of_operations(stored):
    earlier = {name: pd.read_csv(f"whole/{name}.csv") for name in ("steps", "storage")}
    result = dss_opf.series("farm.dss", out="unfinished", **STUDY)
    assert "4 of 8 steps were kept from an earlier run." in result.notes
    assert result.validation.passed and result.totals["tap_operations"] <= 2
    assert list(result.steps.objective[:4]) == pytest.approx(list(earlier["steps"].objective[:4]))
    assert result.objective <= objective("whole") * 1.001
    dss = plain.solved(Path("farm.dss").absolute(), result.script.rstrip().removesuffix("Solve"))
    dss.Storages.Name("pack")
    assert 900 * dss.Storages.puSOC() == pytest.approx(result.storage.stored_kwh.iloc[-1])

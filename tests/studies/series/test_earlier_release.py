"""Two series of four steps that release 0.1.0 left unfinished, zipped with their inputs."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dss_opf
from dss_opf.report import series_files

OPTIONS = {
    "control": "pv",
    "objective": "cost",
    "prices": "prices.csv",
    "profiles": "profiles.csv",
    "start": "2025-03-04T00:00+01:00",
    "out": "out",
}


@pytest.fixture(autouse=True)
def unfinished(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("unfinished_0.1.0.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def test_it_resumes_in_a_later_release(monkeypatch):
    monkeypatch.setattr(series_files, "version", lambda _: "9.0")
    result = dss_opf.series("shop.dss", **OPTIONS)
    assert "3 of 4 steps were kept from an earlier run." in result.notes
    assert result.validation.passed
    # The shop's 100 kW by night, times each hour's share and price.
    assert result.objective == pytest.approx(5 + 30 + 16 + 8, rel=1e-4)


def test_its_parts_join_new_ones_that_list_every_battery():
    """The bank gets setpoints. The spare gets none, and gives 5 kW of its 80 kWh by itself."""
    result = dss_opf.series("two.dss", study="study.toml", out="batteries")
    assert "2 of 4 steps were kept from an earlier run." in result.notes
    assert any("2 steps come from an earlier release" in note for note in result.notes)
    assert result.validation.passed
    storage = pd.read_csv("batteries/storage.csv").set_index("element")
    bank, spare = storage.loc["storage.bank"], storage.loc["storage.spare"]
    # It buys 50 kWh in each cheap hour, and sells what is left after 90% each way.
    np.testing.assert_allclose(bank.kw, [-50, 40.5, -50, 40.5], rtol=1e-5)
    np.testing.assert_allclose(bank.stored_kwh, [65, 20, 65, 20], rtol=1e-5)
    np.testing.assert_allclose(spare.kw, [np.nan, np.nan, 5, 5], rtol=1e-5)
    np.testing.assert_allclose(spare.stored_kwh, [np.nan, np.nan, 65, 60], rtol=1e-5)
    assert result.objective == pytest.approx(145 * (0.1 + 0.2) + 54.5 * (0.3 + 0.4), rel=1e-4)
    assert pd.read_parquet("batteries/voltages.parquet").step.unique().tolist() == [1, 2, 3, 4]


def test_a_new_option_counts_once_it_is_given():
    with pytest.raises(dss_opf.InputError, match="changed since: hour"):
        dss_opf.series("shop.dss", hour=24, **OPTIONS)


def test_parts_of_an_unknown_format_are_not_read(monkeypatch):
    monkeypatch.setattr(series_files, "FORMAT", 1)
    with pytest.raises(dss_opf.InputError, match=r"parts_format.*--restart"):
        dss_opf.series("shop.dss", **OPTIONS)

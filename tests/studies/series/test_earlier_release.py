"""A series that release 0.1.0 left after three of its four steps, zipped with its inputs."""

import shutil
from pathlib import Path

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


def test_a_new_option_counts_once_it_is_given():
    with pytest.raises(dss_opf.InputError, match="changed since: hour"):
        dss_opf.series("shop.dss", hour=24, **OPTIONS)


def test_parts_of_an_unknown_format_are_not_read(monkeypatch):
    monkeypatch.setattr(series_files, "FORMAT", 1)
    with pytest.raises(dss_opf.InputError, match=r"parts_format.*--restart"):
        dss_opf.series("shop.dss", **OPTIONS)

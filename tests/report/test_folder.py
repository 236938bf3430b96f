"""Results appear whole, and never in place of somebody else's file."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dss_opf.errors import InputError
from dss_opf.report import folder as module
from dss_opf.report.folder import MANIFEST, OutputFolder


def contents(path):
    files = [p for p in path.rglob("*") if p.is_file() and p.name != MANIFEST]
    return {p.relative_to(path).as_posix(): p.read_text() for p in files}


def run(path, files):
    with OutputFolder(path).replacing() as folder:
        for name, content in files.items():
            folder.write_text(name, content)


def test_a_second_run_replaces_ours_and_leaves_theirs(tmp_path):
    run(tmp_path, {"a.csv": "1", "stale.csv": "1", "edited.csv": "1", "parts/1.txt": "1"})
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "edited.csv").write_text("mine")
    run(tmp_path, {"a.csv": "2"})
    assert contents(tmp_path) == {"a.csv": "2", "notes.txt": "mine", "edited.csv": "mine"}
    assert not (tmp_path / "parts").exists()


@pytest.mark.parametrize(("name", "why"), [("a.csv", "has been changed"), ("b.csv", "is not from")])
def test_a_file_that_is_not_ours_stops_the_run_before_and_after_the_work(tmp_path, name, why):
    run(tmp_path, {"a.csv": "1", "c.csv": "1"})
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} {why}.*--out"):
        OutputFolder(tmp_path).check([name])
    with pytest.raises(InputError, match=why):
        run(tmp_path, {"c.csv": "2", name: "2"})
    assert contents(tmp_path) == before


def test_checking_leaves_nothing_behind(tmp_path):
    OutputFolder(tmp_path / "new" / "out").check(["a.csv", "voltages"])
    assert not os.listdir(tmp_path)


def test_a_foreign_file_among_the_parts_is_found_before_the_work(write, tmp_path):
    write("mine", "voltages/old.parquet")
    with pytest.raises(InputError, match=r"old\.parquet is not from"):
        OutputFolder(tmp_path).check(["voltages"])


def test_a_file_written_in_pieces_into_a_sub_folder_with_a_dot(tmp_path):
    OutputFolder(tmp_path).write_bytes("v.parquet/0.txt", iter([b"a", b"b"]))
    folder = OutputFolder(tmp_path)
    folder.check(["v.parquet/"])
    assert folder.files("v.parquet/") == ["v.parquet/0.txt"]
    assert contents(tmp_path) == {"v.parquet/0.txt": "ab"}


def test_a_file_in_place_of_the_folder(write):
    with pytest.raises(InputError, match="--out"):
        OutputFolder(write("mine", "out")).check(["a.csv"])


@pytest.mark.parametrize(("code", "why"), [(errno.ENOSPC, "full"), (errno.EROFS, "read-only")])
def test_a_failed_write_leaves_the_earlier_results_whole(tmp_path, monkeypatch, code, why):
    run(tmp_path, {"a.csv": "1", "b.csv": "1"})
    write = module._write

    def fail_halfway(path, mode, content, durable):
        digest = write(path, mode, content[:2], durable)
        if content == b"too long":
            raise OSError(code, os.strerror(code))
        return digest

    monkeypatch.setattr(module, "_write", fail_halfway)
    with pytest.raises(InputError, match=why):
        run(tmp_path, {"a.csv": "2", "b.csv": "too long"})
    assert contents(tmp_path) == {"a.csv": "1", "b.csv": "1"}


@pytest.mark.parametrize("renamed", [False, True])
def test_a_series_resumes_after_a_kill(tmp_path, renamed):
    program = f"""
import os, pandas
from dss_opf.report.folder import OutputFolder
folder = OutputFolder({str(tmp_path)!r})
folder.write_parquet("v/0.parquet", pandas.DataFrame({{"step": [0]}}))
replace = os.replace
os.replace = lambda *paths: ({renamed} and replace(*paths), os._exit(9))
folder.write_parquet("v/1.parquet", pandas.DataFrame({{"step": [1]}}))
"""
    root = Path(module.__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", program], cwd=root, timeout=120).returncode == 9
    folder = OutputFolder(tmp_path)
    folder.check(["v"])
    done = folder.files("v")
    assert done == ["v/0.parquet", "v/1.parquet"][: 1 + renamed]
    for step in range(len(done), 3):
        folder.write_parquet(f"v/{step}.parquet", pd.DataFrame({"step": [step]}))
    folder.remove_stale(keep=["v"])
    assert pd.read_parquet(tmp_path / "v")["step"].tolist() == [0, 1, 2]
    assert sorted(os.listdir(tmp_path)) == [MANIFEST, "v"]


def test_a_damaged_manifest_reaches_nothing_outside(tmp_path):
    run(tmp_path, {"a.csv": "1"})
    entry = json.loads((tmp_path / MANIFEST).read_text()) | {"file": "../a.csv"}
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / MANIFEST).write_text(json.dumps(entry) + '\n[]\n{"form')
    run(tmp_path / "out", {"b.csv": "2"})
    assert contents(tmp_path) == {"a.csv": "1", "out/b.csv": "2"}
    assert OutputFolder(tmp_path / "out").files() == ["b.csv"]


def test_csv_keeps_every_digit_and_guards_names_but_not_numbers(tmp_path):
    frame = pd.DataFrame(
        {
            "bus": ["=1+1", "a;@b", None],
            "kw": [-1 / 3, np.nan, 2.5],
            "position": pd.array([None, -2, 3], dtype="Int64"),
        }
    )
    path = OutputFolder(tmp_path).write_csv("a.csv", frame.set_index("bus"))
    assert path.read_text() == f"bus,kw,position\n'=1+1,{-1 / 3!r},\na;'@b,,-2\n,2.5,3\n"

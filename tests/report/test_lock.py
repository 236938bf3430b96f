"""One run at a time in a folder, and old results that stay whole when a file cannot be replaced."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import dss_opf.api
from dss_opf.errors import InputError
from dss_opf.report.folder import OutputFolder
from dss_opf.report.lock import LOCK, claimed

SHOP = Path(__file__).parents[1] / "faults" / "shop.dss"


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def hold(monkeypatch, name, *, shows=False):
    """As Excel on Windows: the file cannot be replaced, moved or deleted, nor opened to write."""

    def guard(owner, function, applies=lambda *_: True):
        real = getattr(owner, function)

        def guarded(*given, **options):
            paths = [each for each in given if isinstance(each, Path) and each.name == name]
            if paths and applies(*given):
                raise PermissionError(errno.EACCES, "In use", str(paths[0]))
            return real(*given, **options)

        monkeypatch.setattr(owner, function, guarded)

    guard(os, "replace")
    guard(Path, "unlink")
    if shows:
        guard(Path, "open", lambda path, mode="r", *_: "+" in mode)


@pytest.mark.parametrize("command", ["inspect", "solve", "series", "hosting", "validate"])
def test_a_busy_folder_is_refused_before_the_feeder_is_read(cli, tmp_path, command):
    with claimed(tmp_path / "out"):
        run = cli(command, "missing.dss", *["a.csv"] * (command == "validate"), "--out", "out")
        assert run.code == 2 and "out is in use by another run" in run.err
        assert os.listdir(tmp_path / "out") == [LOCK]
    assert not os.listdir(tmp_path)


def test_a_series_keeps_out_other_runs_and_threads(tmp_path):
    out, overview, refused = tmp_path / "out", dss_opf.api.inspect(SHOP), []

    def intrude(stage, done, total):
        if stage == "steps" and done == 1:
            before = snapshot(out)
            with pytest.raises(InputError, match="in use"):
                dss_opf.series(SHOP, steps=5, out=out, restart=True)
            with ThreadPoolExecutor(1) as pool:
                refused.append(pool.submit(overview.write, out).exception())
            assert snapshot(out) == before

    result = dss_opf.series(SHOP, steps=2, control="none", out=out, progress=intrude)
    assert result.validation.passed and "in use" in str(refused[0])
    assert not (out / LOCK).exists()
    assert overview.write(out) == out


def test_a_kill_frees_the_folder(tmp_path):
    program = (
        "import sys\nfrom dss_opf.report.lock import claimed\n"
        "with claimed(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": SHOP.parents[2]}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="in use"), claimed(tmp_path):
            pass
        other.kill()
    with claimed(tmp_path):
        pass
    assert not os.listdir(tmp_path)


def test_threads_that_come_and_go_never_share_the_folder(tmp_path):
    inside, counts = [], []

    def visit(_):
        with suppress(InputError), claimed(tmp_path / "out"):
            inside.append(1)
            os.listdir(tmp_path / "out")
            counts.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(visit, range(600)))
    assert set(counts) == {1}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("held", ["a.csv", "b.csv", "stale.csv", "2.txt"])
def test_a_held_file_undoes_the_whole_replacement(tmp_path, monkeypatch, held, links):
    def run(names, content):
        with OutputFolder(tmp_path).replacing() as folder:
            for name in names:
                folder.write_text(name, content)

    def no_link(*_):
        raise OSError(errno.EPERM, "No links on this file system")

    run(["a.csv", "b.csv", "old/1.txt", "stale.csv", "old/2.txt"], "old")
    before, names = snapshot(tmp_path), ["a.csv", "new.csv", "new/1.txt", "b.csv"]
    if not links:
        monkeypatch.setattr(os, "link", no_link)
    with monkeypatch.context() as patch, pytest.raises(InputError, match=f"{held} is.* open in"):
        hold(patch, held)
        run(names, "new")
    assert snapshot(tmp_path) == before
    run(names, "new")
    assert OutputFolder(tmp_path).files() == sorted(names)


@pytest.mark.parametrize("shows", [False, True])
def test_a_series_leaves_old_results_whole_if_one_is_held(tmp_path, monkeypatch, shows):
    dss_opf.series(SHOP, steps=2, control="none", out=tmp_path)
    before, stages = snapshot(tmp_path), set()
    hold(monkeypatch, "setpoints.csv", shows=shows)
    with pytest.raises(InputError, match=r"setpoints\.csv is.* open in another program"):
        dss_opf.series(SHOP, steps=3, out=tmp_path, progress=lambda stage, *_: stages.add(stage))
    assert snapshot(tmp_path) == before and "steps" not in stages


def test_a_held_file_is_found_before_the_work(cli, monkeypatch):
    assert cli("inspect", SHOP, "--out", "out").code == 0
    hold(monkeypatch, "summary.json", shows=True)
    assert "summary.json is read-only, or open" in cli("solve", "missing.dss", "--out", "out").err

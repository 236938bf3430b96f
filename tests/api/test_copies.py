"""Results and errors pickle and copy, and come back whole from another process."""

import copy
import gc
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest

import dss_opf
from dss_opf.solvers.relaxation.conic import Unlicensed
from tests.every_result import FEEDER, KINDS, files, make, tables

METHODS = multiprocessing.get_all_start_methods()


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_has_the_tables_and_writes_the_files_of_its_original(result_of, kind, tmp_path):
    result = result_of(kind)
    size, twins = len(pickle.dumps(result)), [pickled(result), copy.copy(result)]
    written, own = files(result.write(tmp_path / "own")), tables(result)
    twins += [pickled(twins[0]), copy.deepcopy(result)]
    for twin in twins:
        assert type(twin) is type(result) and str(twin) == str(result)
        for name, table in own.items():
            pd.testing.assert_frame_equal(getattr(twin, name), table)
    assert files(twins[2].write(tmp_path / "twin")) == written
    assert len(pickle.dumps(result)) < 1.1 * size


def test_the_kinds_have_every_status(result_of):
    statuses = [result_of(kind).status for kind in ("solve", "series", "infeasible", "failed")]
    assert statuses == ["optimal", "feasible", "infeasible", "failed"]
    twin, own = pickled(result_of("relaxed")).relaxation, result_of("relaxed").relaxation
    pd.testing.assert_frame_equal(twin.W, own.W)


def test_a_table_that_the_user_changed_goes_along(result_of):
    result = copy.deepcopy(result_of("solve"))
    result.setpoints["draw"] = 7
    assert set(pickled(result).setpoints.draw) == {7}
    assert "draw" not in result_of("solve").setpoints


def test_a_copied_series_outlasts_its_folder(write, tmp_path):
    result = dss_opf.series(write(FEEDER), control="pv", out=tmp_path / "day")
    twin, written = copy.deepcopy(result), files(tmp_path / "day")
    shutil.rmtree(tmp_path / "day")
    assert files(twin.write(tmp_path / "day")) == written
    shutil.rmtree(tmp_path / "day")
    with pytest.raises(dss_opf.InputError, match="has been changed or removed"):
        pickle.dumps(result)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "forkserver"])
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_results_and_errors_come_back_from_a_pool(method, tmp_path):
    kinds = ["solve", "series", "period"]
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        results = list(pool.map(make, kinds, [tmp_path / kind for kind in kinds]))
        error = pool.submit(dss_opf.read, "absent.dss").exception()
    for kind, result in zip(kinds, results, strict=True):
        assert files(result.write(tmp_path / "here")) == files(tmp_path / kind)
    assert isinstance(error, dss_opf.InputError) and error.file.endswith("absent.dss")


@pytest.mark.skipif("fork" not in METHODS, reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_process_leaves_the_steps_of_its_parent_alone(write):
    held = [dss_opf.series(write(FEEDER), control="none")]
    child = multiprocessing.get_context("fork").Process(target=lambda: held.clear() or gc.collect())
    child.start()
    child.join()
    assert len(held[0].voltages) == 3 * 9


@pytest.mark.parametrize("duplicate", [pickled, copy.copy, copy.deepcopy])
def test_an_error_keeps_its_words_and_its_place(duplicate):
    twin = duplicate(dss_opf.InputError("Mend it.", file="a.dss", line=3, element="load.a"))
    assert (str(twin), twin.file, twin.line, twin.element) == ("Mend it.", "a.dss", 3, "load.a")
    assert str(duplicate(Unlicensed("no licence"))).count("MOSEK cannot run") == 1

"""On any small feeder our power flow is OpenDSS's, and a result that passed holds there."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dss_opf
from dss_opf.studies.inspection import inspect_feeder
from tests import plain_opendss as plain
from tests.random_feeders import random_feeder

SEEDS = st.integers(0, 10**6)
CONTROLS = st.sampled_from(["pv", "pv,taps,capacitors", "pv,storage,generators,loads"])


def written(seed, folder):
    path = Path(folder, "feeder.dss")
    path.write_text(random_feeder(seed), encoding="utf-8")
    return path


@settings(max_examples=60)
@given(SEEDS)
def test_our_power_flow_is_that_of_opendss(seed):
    with tempfile.TemporaryDirectory() as folder:
        feeder = dss_opf.read(written(seed, folder))
    # Between conductors: rounding decides an ungrounded system's voltage to ground.
    error, pairs = inspect_feeder(feeder).v_pu - feeder.opendss_v_pu, feeder.network.bus_pairs
    assert np.abs(error[pairs.node_a] - np.append(error, 0)[pairs.node_b]).max() < 1e-6


@settings(max_examples=20)
@given(SEEDS, CONTROLS, st.sampled_from(["frozen", "live"]))
def test_setpoints_that_passed_hold_in_plain_opendss(seed, control, local_controls):
    with tempfile.TemporaryDirectory() as folder:
        path = written(seed, folder)
        result = dss_opf.solve(path, control=control, local_controls=local_controls, method="local")
        dss = plain.solved(path, result.script)
    service = plain.service_pu(dss)
    assert dss.Solution.Converged()
    assert result.validation.passed == (
        0.95 - 1e-6 <= service.min() <= service.max() <= 1.05 + 1e-6
    )
    for row in result.setpoints.dropna(subset="kw").itertuples():
        sign = -1 if row.element.startswith("load.") else 1
        asked = pytest.approx(complex(row.kw, row.kvar), rel=1e-5, abs=1e-4)
        assert sign * plain.delivered_kva(dss, row.element) == asked

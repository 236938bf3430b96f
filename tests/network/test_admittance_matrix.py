"""The nodal admittance matrix, against OpenDSS's own system Y."""

import numpy as np
import pytest
from scipy import sparse

import dss_models
import dss_opf
from tests.plain_opendss import TIGHT, Plain
from validation.feeders import CASES

SCRIPTS = [*map(dss_models.script_path, ("village", "ieee13")), *sorted(CASES.iterdir())]
NOT_BRANCHES = ("vsource", "isource", "load", "generator", "pvsystem", "storage")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_it_is_the_system_y_without_sources_and_devices(script):
    matrix, nodes = dss_opf.read(script).admittance_matrix()
    dss = Plain(script, TIGHT).dss
    assert sparse.issparse(matrix)
    assert nodes == [node.lower() for node in dss.Circuit.YNodeOrder()]

    # With ground as the first row and column.
    whole = np.pad(matrix.toarray(), (1, 0))
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if name.lower().partition(".")[0] in NOT_BRANCHES and dss.CktElement.Enabled():
            at = dss.CktElement.NodeRef()
            own = np.array(dss.CktElement.YPrim()).view(complex).reshape(len(at), -1)
            np.add.at(whole, np.ix_(at, at), own.T)
    theirs = sparse.csc_array(dss.YMatrix.getYsparse()).toarray()
    np.testing.assert_allclose(whole[1:, 1:], theirs, rtol=1e-9, atol=1e-11)

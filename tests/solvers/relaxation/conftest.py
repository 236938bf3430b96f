"""Problems for the relaxations, and OpenDSS's word on their answers."""

from pathlib import Path

import pytest

import dss_opf
from dss_opf.problem.problem import build_problem
from dss_opf.problem.study import Study
from dss_opf.studies.inputs import study_for
from validation.feeders import CASES

CIRCUITS = Path(__file__).parent / "circuits"


def _feeder(name):
    for folder in (CIRCUITS, CASES):
        if isinstance(name, str) and (folder / f"{name}.dss").exists():
            return folder / f"{name}.dss", {"control": "pv"}
    return name, {"control": "pv"} if isinstance(name, Path) else {}


@pytest.fixture(scope="session")
def pose():
    """The problem on a test circuit, a bundled feeder or a path."""

    def problem(name, **options):
        feeder, defaults = _feeder(name)
        study = study_for(Study, feeder, None, {**defaults, **options})
        return build_problem(dss_opf.read(feeder).network, study)

    return problem


@pytest.fixture(scope="session")
def confirm(pose):
    """OpenDSS's verdict on a relaxation's own setpoints."""

    def verdict(name, relaxation, **options):
        feeder, defaults = _feeder(name)
        setpoints = pose(name, **options).setpoints(relaxation.kva, {}).to_frame()
        return dss_opf.validate(feeder, setpoints, **{**defaults, **options})

    return verdict

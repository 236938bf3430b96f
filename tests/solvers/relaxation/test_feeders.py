"""Feeders as they are: the relaxation's own cost must be the one that OpenDSS finds."""

from pathlib import Path

import pytest

from dss_opf.errors import InputError
from dss_opf.solvers.relaxation import relax
from validation.feeders import CASES, expected

NAMES = sorted(
    path.stem for folder in (CASES, Path(__file__).parent / "circuits") for path in folder.iterdir()
)
WIDE = {"vmin": 0.9, "vmax": 1.1}
HEAD = """New Circuit.c bus1=a basekv=12.47
New Line.ab bus1=a bus2=b
New Line.bc bus1=b bus2=c
New Load.l bus1=c kv=12.47 kw=100
"""
TAIL = "\nSet VoltageBases=[12.47]\nCalcVoltageBases"


@pytest.mark.parametrize("model", ["bfm", "bim"])
@pytest.mark.parametrize("name", NAMES)
def test_opendss_confirms_the_cost(pose, confirm, name, model):
    found = relax(pose(name, **WIDE), model=model)
    verdict = confirm(name, found, **WIDE)
    assert found.exact
    assert verdict.passed
    assert found.cost == pytest.approx(verdict.objective, rel=1e-5)


@pytest.mark.parametrize("study", [expected()[0], expected()[2]], ids=lambda study: study.study)
def test_stock_studies_need_no_polish(pose, studies, study):
    found = relax(pose(studies / study.study, vmin=study.vmin, vmax=study.vmax))
    assert found.exact
    assert found.cost == pytest.approx(study.objective_kw, rel=1e-5)


def test_an_ungrounded_system_with_much_cable(pose, confirm, write):
    path = write(
        f"""Redirect "{Path(__file__).parent / "circuits" / "ungrounded.dss"}"
        New Line.cable bus1=mid bus2=far r1=0.1 x1=0.1 r0=0.3 x0=0.2 c1=400 c0=400 length=20
        New Load.far bus1=far.1.2 phases=1 conn=delta kv=4.16 kw=40
        CalcVoltageBases"""
    )
    found = relax(pose(path, **WIDE))
    assert found.exact
    assert found.cost == pytest.approx(confirm(path, found, **WIDE).objective, rel=1e-5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("New Line.tie bus1=c bus2=a", r"closes a loop through buses b, a, c\..*--method auto"),
        ("New Vsource.two bus1=c basekv=12.47", r"loop between two sources.*--method auto"),
        ("New Isource.feed bus1=b amps=1", r"isource\.feed.*--method auto"),
        ("Disable Load.l", "no load or generation"),
        (
            "New Line.wide bus1=c.1.2.3.4.5.6.7.8.9.10.11.12 bus2=d phases=12\n"
            "New Load.d bus1=d kv=12.47 kw=10",
            r"too large.*12 conductors.*--method auto",
        ),
    ],
    ids=["loop", "two sources", "current source", "no load", "too large"],
)
def test_what_cannot_be_relaxed_is_named(pose, write, extra, message):
    problem = pose(write(HEAD + extra + TAIL))
    with pytest.raises(InputError, match=message):
        relax(problem)


def test_a_setpoint_on_an_open_conductor_is_refused(pose):
    with pytest.raises(InputError, match=r"load\.b has a leg on an open conductor"):
        relax(pose("dead_parts", control="loads"))

"""An option or a control that comes to nothing is a caveat."""

import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.problem import build_problem
from dss_opf.problem.problem_notes import problem_notes
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from tests.small import sunny


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    path = tmp_path_factory.mktemp("notes") / "sunny.dss"
    path.write_text(sunny("New Generator.off bus1=mid kv=12.47 kw=0 kvar=0"), "utf-8")
    return dss_opf.read(path).network


def said(network, study):
    return " ".join(caveats(problem_notes(build_problem(network, study), study)))


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (Study(control="pv,storage"), "nothing to control for: storage"),
        (Study(control="generators"), "no range of kW or kvar: generator.off"),
        (Study(max_loading=0.8), "max_loading"),
        (Study(price=0.2, target_kw=5), "target_kw"),
        (Study(min_load_share=0.1), "min_load_share"),
        (Study(control="loads", fair_curtailment=True), "fair_curtailment"),
        (Study(control="none", min_power_factor=0.9), "min_power_factor"),
        (Study(polish=False), "polish"),
        (Study(method="bfm", recovery="post", penalty=1), "penalty"),
        (Study(method="local", gap=0.01), "gap"),
        (Study(elements={"pvsystem.roof": {"cost": 1}}), "pvsystem.roof"),
        (Study(elements={"load.mill": {}}), "load.mill"),
        (SeriesStudy(tap_cost=1), "tap_cost"),
        (SeriesStudy(max_capacitor_operations=0), "max_capacitor_operations"),
        (SeriesStudy(horizon=4, battery_end="same"), "horizon"),
        (SeriesStudy(repeat_tables=True), "repeat_tables"),
        (Study(export_price=0), "export_price acts only with --objective cost"),
        (SeriesStudy(objective="peak", count_battery_losses=True), "with --objective losses"),
        (HostingStudy(objective="import"), "objective"),
        (HostingStudy(control="none", new_power_factor=0.8), "new_power_factor"),
    ],
)
def test_what_came_to_nothing_is_named(network, study, words):
    assert words in said(network, study)


@pytest.mark.parametrize(
    "study",
    [
        Study(),
        Study(objective="cost", price=0.2, curtailment_cost=1, fair_curtailment=True, gap=0.01),
        Study(method="bfm", penalty=1, polish=False, solver="scs", ratings="normal"),
        SeriesStudy(objective="cost", prices="prices.csv", repeat_tables=True),
        HostingStudy(new_power_factor=0.8, sharing="equal", min_power_factor=0.9),
    ],
)
def test_what_is_used_is_not(network, study):
    assert said(network, study) == ""

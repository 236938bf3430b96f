"""Setpoints spoiled on purpose are rejected, each for its own reason."""

import pandas as pd
import pytest

import dss_opf
from tests.plain_opendss import TIGHT, Plain
from tests.small import regulated, sunny

GOOD = {"element": "PVSystem.Field", "kw": 600.0, "kvar": -300.0}


def table(**changes):
    return pd.DataFrame([{**GOOD, **changes}])


def kinds(verdict):
    assert verdict.passed == (not verdict.violations)
    return {violation.kind for violation in verdict.violations}


def test_good_setpoints_pass_with_opendss_own_figures(write):
    path = write(sunny())
    verdict = dss_opf.validate(path, table())
    plain = Plain(path, TIGHT, "Edit PVSystem.field %pmpp=50 kvar=-300")
    assert verdict.passed
    assert verdict.losses_kw == pytest.approx(plain.losses_kw, rel=1e-8)
    assert verdict.objective == pytest.approx(plain.losses_kw + 600, rel=1e-8)
    assert verdict.max_voltage_error_pu < 1e-8


@pytest.mark.parametrize(
    ("changes", "kind", "element", "value", "limit"),
    [
        ({"kw": 1250, "kvar": -300}, "available_power", "pvsystem.field", 1250, 1200),
        ({"kw": 1200, "kvar": -900}, "kva_rating", "pvsystem.field", 1500, 1300),
        ({"kw": -5}, "kw_range", "pvsystem.field", -5, 0),
        (
            {"element": "pvsystem.roof", "kw": 0, "kvar": -145},
            "kvar_range",
            "pvsystem.roof",
            -145,
            -140,
        ),
        ({"element": "load.mill", "kw": 900, "kvar": 0}, "available_power", "load.mill", 900, 500),
        ({"element": "pvsystem.feild"}, "unknown_element", "pvsystem.feild", None, None),
        ({"leg": 2}, "setpoint", "pvsystem.field", None, None),
    ],
)
def test_a_spoiled_setpoint_is_named_with_its_value_and_limit(
    write, changes, kind, element, value, limit
):
    verdict = dss_opf.validate(write(sunny()), table(**changes), vmin=0.8, vmax=1.2)
    first = verdict.violations[0]
    assert not verdict.passed
    assert (first.kind, first.element, first.value, first.limit) == (kind, element, value, limit)
    assert element in first.message


def test_overvoltage_is_rejected_at_the_voltage_that_opendss_gives(write):
    path = write(sunny())
    verdict = dss_opf.validate(path, table(kw=1100, kvar=600))
    v = Plain(path, TIGHT, "Edit PVSystem.field vmaxpu=2 %pmpp=(1100 12 /) kvar=600").bus_v_pu(
        "end"
    )
    assert kinds(verdict) == {"vmax"}
    assert verdict.violations[0].bus == "end"
    assert verdict.violations[0].value == pytest.approx(
        max(abs(v[k] - v[k - 1]) for k in range(3)) / 3**0.5
    )


def test_silent_clipping_shows_as_a_delivery_fault(write):
    assert "delivery" in kinds(dss_opf.validate(write(sunny()), table(kw=1200, kvar=-900)))


def test_setpoints_on_which_opendss_does_not_converge_fail(write):
    elements = {"load.mill": {"kw": [0, 1e6]}}
    verdict = dss_opf.validate(
        write(sunny()), table(element="load.mill", kw=9e4, kvar=0), elements=elements
    )
    assert kinds(verdict) & {"convergence", "delivery"}


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("Edit PVSystem.field %pmpp=50 kvar=-300", set()),
        ("Edit PVSystem.field %pmpp=105 kvar=-300", {"available_power", "delivery"}),
        ("Edit PVSystem.field %pmpp=99 kvar=-900", {"kva_rating", "delivery"}),
        ("Edit PVSystem.field kva=2000 kvarmaxabs=2000 kvar=-900", {"kva_rating"}),
        ("Edit PVSystem.field %pmpp=50\nEdit Line.tail length=1", {"prediction"}),
        ("New Generator.extra bus1=mid kv=12.47 kw=1", {"unknown_element", "prediction"}),
    ],
)
def test_anybodys_script_is_judged_like_a_table(write, script, expected):
    assert (
        kinds(dss_opf.validate(write(sunny()), write(script, "theirs.dss"), vmax=1.1)) == expected
    )


def test_a_script_that_removes_an_element_is_refused(write):
    with pytest.raises(dss_opf.InputError, match=r"load\.mill"):
        dss_opf.validate(write(sunny()), write("Disable Load.mill", "theirs.dss"))


@pytest.mark.parametrize("position", [7, 1.5])
def test_a_tap_must_be_on_one_of_its_positions(write, position):
    setpoints = pd.DataFrame({"element": ["transformer.a"], "position": [position]})
    assert "position" in kinds(dss_opf.validate(write(regulated()), setpoints))


def test_a_script_that_sets_a_tap_between_positions_is_rejected(write):
    script = write("Edit Transformer.a wdg=2 tap=1.041", "theirs.dss")
    assert "position" in kinds(dss_opf.validate(write(regulated()), script))


def test_an_empty_cell_keeps_what_the_device_does(write):
    path, setpoints = write(sunny()), write("Element;kvar\npvsystem.field;-400,5\n", "s.csv")
    plain = Plain(path, TIGHT, "Edit PVSystem.field kvar=-400.5")
    assert dss_opf.validate(path, setpoints).losses_kw == pytest.approx(plain.losses_kw, rel=1e-8)


def test_the_study_files_exclusions_and_overloads_are_reported(write):
    path = write(sunny("Edit Line.tail normamps=10"))
    assert dss_opf.validate(path, table()).overloads[0].element == "line.tail"
    assert kinds(dss_opf.validate(path, table())) == set()
    assert kinds(dss_opf.validate(path, table(), ratings="normal")) == {"rating"}
    assert kinds(dss_opf.validate(path, table(), elements={"pvsystem.*": {"exclude": True}})) == {
        "excluded"
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("element,kw\npvsystem.roof,1\npvsystem.roof,2\n", "line 3.*already"),
        ("element,kw,position\npvsystem.roof,,\n", "line 2.*give kw"),
        ("step,element,kw\n1,pvsystem.roof,1\n1,pvsystem.roof,2\n", "line 3.*already"),
    ],
)
def test_a_malformed_table_names_its_line(write, text, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.validate(write(sunny()), write(text, "s.csv"))


def test_a_script_cannot_pass_by_rewriting_the_feeder_past_its_collapse(write):
    script = write(
        "Edit Load.mill vminpu=0 vlowpu=0 kw=90000 kvar=0\nBatchEdit Line..* length=0.001\n"
        "Edit Vsource.source mvasc3=1e6 mvasc1=1e6",
        "theirs.dss",
    )
    verdict = dss_opf.validate(write(sunny()), script, elements={"load.mill": {"kw": [0, 1e6]}})
    assert kinds(verdict) == {"prediction"}


def test_an_element_without_a_row_still_keeps_the_studys_rules(write):
    assert kinds(dss_opf.validate(write(sunny()), table(), fair_curtailment=True)) == {
        "fair_curtailment"
    }
    path, one = write(regulated()), pd.DataFrame({"element": ["transformer.a"], "position": [3]})
    for rule in ({"transformer.*": {"gang": "bank"}}, {"transformer.b": {"positions": [-5, -4]}}):
        assert kinds(dss_opf.validate(path, one, vmin=0.8, vmax=1.2, elements=rule)) == {"position"}


def test_a_collapsed_voltage_is_judged_and_an_open_conductor_is_not(write):
    far = "New Line.far bus1=end bus2=far r1=1 x1=1 r0=1 x0=1 length={}\n"
    far += "New Load.far bus1=far kv=12.47 kw=900\n"
    collapsed = dss_opf.validate(write(sunny(far.format(5000))), table(), vmin=0.5, vmax=1.5)
    assert [violation.element for violation in collapsed.violations] == ["load.far"] * 3
    assert dss_opf.validate(
        write(sunny(far.format(1) + "Open Line.far 1 2")), table(), vmin=0.5, vmax=1.5
    ).passed


def test_a_column_that_may_stand_for_kvar_is_refused_and_any_other_noted(write):
    path = write(sunny())
    with pytest.raises(dss_opf.InputError, match=r"'pf'.*kvar"):
        dss_opf.validate(path, write("element,kw,pf\npvsystem.field,600,0.9\n", "s.csv"))
    assert "remarks" in dss_opf.validate(path, table(remarks="3 roofs")).feeder.notes[-1]


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("Edit RegControl.a vreg=110", r"regcontrol\.a.*--local-controls live"),
        ("Edit Vsource.source pu=0.98", "--source-pu"),
        ("Set Mode=daily Hour=9", "solves no step.*one instant"),
    ],
)
def test_a_script_whose_point_would_be_lost_is_refused(write, script, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.validate(write(regulated()), write(script, "theirs.dss"))

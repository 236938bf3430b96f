"""Schedules in tables: what plays, what fails, and what is refused."""

import pandas as pd
import pytest

import dss_opf

FREE = {"battery_end": "free"}
FIXED = "model=1 status=fixed vminpu=0.1 vmaxpu=2"


@pytest.mark.parametrize(
    ("element", "command"),
    [
        ("load.mill", f"{FIXED} kw=100 kvar=20"),
        ("generator.diesel", f"{FIXED} kw=100 kvar=20"),
        ("pvsystem.field", "%pmpp=20 kvar=20"),
    ],
)
def test_a_device_goes_back_to_its_shape_after_its_row(feeder, rows, plain, element, command):
    path = feeder()
    verdict = dss_opf.validate(path, rows((2, element, 100, 20)), steps=4)
    expected = plain(path, "", "", "", "")
    expected[1] = plain(path, "", f"Edit {element} {command}")[1]
    assert verdict.passed
    assert verdict.steps.source_kw.tolist() == pytest.approx(expected, abs=1e-4)


def test_rows_by_leg_come_and_go_too(feeder, rows, plain):
    path, legs = feeder(), [(2, "load.mill", 50 * leg, 0, None, leg) for leg in (1, 2, 3)]
    verdict = dss_opf.validate(path, rows(*legs), steps=3)
    parts = [
        f"New Load.leg{k} phases=1 bus1=b.{k}.{k % 3 + 1} kv=12.47 {FIXED} kw={50 * k} kvar=0"
        for k in (1, 2, 3)
    ]
    expected = plain(path, "", "", "")
    expected[1] = plain(path, "", ";".join(["Disable Load.mill", *parts]))[1]
    assert verdict.passed
    assert verdict.steps.source_kw.tolist() == pytest.approx(expected, abs=1e-4)


def test_a_battery_resumes_its_own_dispatch_with_the_energy_that_is_left(feeder, rows):
    path = feeder("Edit Storage.pack dispmode=follow daily=own")
    verdict = dss_opf.validate(path, rows((2, "storage.pack", 100, 0)), steps=4, **FREE)
    # It charges 20 kW at 90%, gives 100 and then 10 kW at 80%, and its shape asks for 40 more.
    assert verdict.storage.kw.tolist() == pytest.approx([-20, 100, 10, 40], abs=1e-4)
    assert verdict.storage.stored_kwh.tolist() == pytest.approx([218, 93, 80.5, 80], abs=1e-4)
    assert verdict.passed
    assert "Step 4: storage.pack would be left with 30.5" in verdict.summary()["warnings"][0]


def test_a_position_holds_until_the_next_row(feeder, rows, plain):
    path = feeder()
    moves = (2, "capacitor.bank", None, None, 0), (3, "transformer.ltc", None, None, 6)
    verdict = dss_opf.validate(path, rows(*moves[::-1]), steps=4)
    expected = plain(path, "", "Capacitor.bank.states=[0]", "Transformer.ltc.taps=[1 1.0375]", "")
    assert verdict.passed
    assert verdict.steps.source_kw.tolist() == pytest.approx(expected, abs=1e-4)
    assert verdict.totals["capacitor_operations"] == 1


def test_live_controls_take_back_what_has_no_row(feeder, rows, plain):
    path = feeder(
        "New PVSystem.roof bus1=b kv=12.47 pmpp=200 kva=300 daily=sun\n"
        "New XYCurve.vv npts=2 xarray=[0.95 1.05] yarray=[0.5 -0.5]\n"
        "New InvControl.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.3 varchangetolerance=1e-6 "
        "voltagechangetolerance=1e-7\n"
        "New CapControl.bank capacitor=bank element=line.trunk type=kvar onsetting=-900 "
        "offsetting=-2000\nSet MaxControlIter=200"
    )
    schedule = rows(
        (2, "transformer.ltc", None, None, -3),
        (2, "capacitor.bank", None, None, 0),
        (2, "pvsystem.field", 100, 200),
    )
    verdict = dss_opf.validate(path, schedule, steps=4, local_controls="live")
    taken = (
        "Disable RegControl.ltc;Disable CapControl.bank;"
        "Edit InvControl.vv DERList=[pvsystem.roof storage.pack];"
        "Transformer.ltc.taps=[1 0.98125];Open Capacitor.bank 1;Capacitor.bank.states=[0];"
        "Edit PVSystem.field %pmpp=20 kvar=200"
    )
    back = (
        "Enable RegControl.ltc;Enable CapControl.bank;Edit PVSystem.field %pmpp=100;"
        "Edit InvControl.vv DERList=[pvsystem.field pvsystem.roof storage.pack]"
    )
    assert verdict.passed
    assert verdict.steps.source_kw.tolist() == pytest.approx(
        plain(path, "", taken, back, "", live=True), abs=1e-3
    )
    at = verdict.positions.pivot(index="step", columns="element", values="position")
    assert at["capacitor.bank"].tolist() == [1, 0, 1, 1]
    assert at["transformer.ltc"][2] == -3 < at["transformer.ltc"][3]


def every_step(element, *values):
    return [(step, element, *values) for step in range(1, 5)]


@pytest.mark.parametrize(
    ("given", "options", "kind", "step", "value"),
    [
        # 200 kWh less 75 a step, and 90 more a step.
        (every_step("storage.pack", 60, 0), FREE, "energy", 2, 50),
        (every_step("storage.pack", -100, 0), FREE, "energy", 3, 470),
        ([(1, "storage.pack", 96, 0), (3, "storage.pack", 8, 0)], FREE, "energy", 3, 70),
        ([(1, "storage.pack", 40, 0)], {}, "end_energy", 4, 150),
        (every_step("pvsystem.field", 200, 0), {}, "available_power", 1, 200),
        ([(3, "pvsystem.field", 480, 360)], {}, "kva_rating", 3, 600),
        ([(2, "transformer.ltc", None, None, 17)], {}, "position", 2, 17),
        ([(2, "pvsystem.feld", 1, 0)], {}, "unknown_element", 2, None),
        (
            [(step, "capacitor.bank", None, None, step % 2) for step in (2, 3, 4)],
            {"max_capacitor_operations": 2},
            "operations",
            4,
            3,
        ),
    ],
)
def test_a_fault_is_named_with_its_step(feeder, rows, given, options, kind, step, value):
    verdict = dss_opf.validate(feeder(), rows(*given), steps=4, **options)
    found = verdict.violations[0]
    assert (verdict.passed, verdict.status, found.kind) == (False, "failed", kind)
    assert found.message.startswith(f"Step {step}: {given[0][1]} ")
    assert found.value == pytest.approx(value)
    assert verdict.validation.failed_steps[0] == step


def test_a_drained_battery_is_not_buried_under_limits_that_break_all_day(feeder, rows, cli):
    late = [(step, "storage.pack", 60, 0) for step in (39, 40)]
    rows(*late).to_csv("late.csv", index=False)
    ran = cli("validate", feeder(), "late.csv", "--steps", 40, "--vmax", 0.96, "--out", "out")
    assert ran.code == 1
    assert "Failed at 40 of 40 steps. Step 40: storage.pack would be left with 50.0000" in ran.words
    table = pd.read_csv("out/violations.csv")
    assert set(table.steps[table.kind == "vmax"]) == {40}


def test_a_step_that_does_not_converge_spoils_no_other(feeder, rows, plain):
    path = feeder()
    schedule = rows((2, "load.mill", 40_000, 20_000), *every_step("storage.pack", -10, 0))
    verdict = dss_opf.validate(path, schedule, steps=4)
    assert verdict.validation.failed_steps == (2,)
    assert "convergence" in {violation.kind for violation in verdict.violations}
    assert verdict.storage.stored_kwh.tolist() == pytest.approx([209, 218, 227, 236])
    expected = plain(path, "Edit Storage.pack kW=-10", "", "", "")
    assert verdict.steps.source_kw[2:].tolist() == pytest.approx(expected[2:], abs=1e-4)


def test_a_device_that_the_study_excludes_may_have_no_row(feeder, rows):
    elements = {"load.farm": {"exclude": True}}
    verdict = dss_opf.validate(feeder(), rows((3, "load.farm", 1, 0)), steps=4, elements=elements)
    assert [violation.kind for violation in verdict.violations] == ["excluded"]
    assert verdict.validation.failed_steps == (3,)


def test_a_full_battery_may_be_told_zero(feeder, rows):
    path = feeder("Edit Storage.pack %idlingkw=2 %effcharge=100 kwhstored=302")
    schedule = rows((1, "storage.pack", -100, 0), (2, "storage.pack", 0, 0))
    verdict = dss_opf.validate(path, schedule, steps=2)
    assert verdict.passed
    assert verdict.storage.stored_kwh.tolist() == pytest.approx([400, 400 - 2 / 0.8], abs=1e-3)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ((0, 1), "row 1: step 0 is before the first.*add 1"),
        ((1, 1.5), "row 2: step 1.5 is no whole number"),
        ((1, None), "row 2: 'step' is empty"),
        ((1, 2, 1), "row 3: .*has a row already at this step"),
        ((8, 1), "row 1: step 8 is past the period.*4 steps of 1h.*--steps 8, or --step 30min"),
    ],
)
def test_steps_that_cannot_be_played_are_refused(feeder, rows, steps, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.validate(feeder(), rows(*[(step, "load.farm", 10, 0) for step in steps]))


def test_a_table_that_ends_before_the_period_is_warned_of(feeder, rows):
    verdict = dss_opf.validate(feeder(), rows((1, "load.farm", 10, 0), (2, "load.farm", 10, 0)))
    assert len(verdict.steps) == 4
    assert "--steps 2, or --step 2h" in verdict.summary()["warnings"][0]
    verdict = dss_opf.validate(feeder(), rows((1, "load.farm", 10, 0), (3, "load.farm", 10, 0)))
    assert "--steps 3, or --step if" in verdict.summary()["warnings"][0]


def test_a_column_of_times_is_not_taken_for_kvar(feeder):
    table = pd.DataFrame({"hour": [2, 3], "element": ["load.farm", "load.mill"], "kw": 10})
    with pytest.raises(dss_opf.InputError, match=r"'hour' is not read.*column 'step'"):
        dss_opf.validate(feeder(), table)
    verdict = dss_opf.validate(feeder(), table.assign(step=[2, 3]), steps=3)
    assert verdict.passed and "ignored: hour" in verdict.summary()["warnings"][0]


def test_a_name_without_its_class_is_offered_in_full(feeder, rows):
    verdict = dss_opf.validate(feeder(), rows((1, "pack", 10, 0)), steps=1)
    assert "Did you mean 'storage.pack'?" in verdict.violations[0].message


def test_the_rows_of_one_step_are_an_instant_unless_a_period_is_asked_for(feeder, rows):
    path, one = feeder(), rows((2, "load.farm", 10, 0))
    verdict = dss_opf.validate(path, one)
    assert isinstance(verdict, dss_opf.Validation)
    assert "not that step's loads and sun" in verdict.summary()["warnings"][0]
    assert not dss_opf.validate(path, one, hour=2).summary()["warnings"]
    with pytest.raises(dss_opf.InputError, match=r"one instant, and --steps.*column 'step'"):
        dss_opf.validate(path, one.drop(columns="step"), steps=4)

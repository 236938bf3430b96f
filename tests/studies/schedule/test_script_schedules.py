"""Schedules in scripts that people write."""

import pytest

import dss_opf

DAILY = "Set Mode=daily Number=1 StepSize=1h\n"


def test_a_script_plays_as_in_plain_opendss(feeder, write, plain):
    steps = [
        "Edit Storage.pack State=charging %Charge=50;PVSystem.field.kvar=-100",
        "",
        "Edit Storage.pack kW=30;~ kvar=10;Open Capacitor.bank 1;RegControl.ltc.TapNum=5",
        "BatchEdit PVSystem..* %Pmpp=80 pf=1;Storage.pack.State=idling",
    ]
    text = "".join(f"{commands.replace(';', chr(10))}\nSolve\n" for commands in steps)
    head = "New Monitor.m element=line.trunk\nSet ControlMode=off\n"
    path = feeder()
    verdict = dss_opf.validate(path, write(f"{DAILY}{head}{text}Export Monitors m", "day.dss"))
    assert verdict.passed
    assert verdict.steps.source_kw.tolist() == pytest.approx(plain(path, *steps), abs=1e-4)
    assert verdict.storage.stored_kwh.tolist() == pytest.approx([245, 290, 252.5, 252.5])
    assert verdict.totals["capacitor_operations"] == 1


@pytest.mark.parametrize(
    ("script", "hours"),
    [
        ("Solve mode=daily", range(1, 25)),
        ("Set mode=daily stepsize=30m number=2 hour=2\nSolve\nSolve number=1", [2.5, 3, 3.5]),
        (f"{DAILY}Set hour=1\nSolve\nSet hour=2\nSolve", [2, 3]),
        ("Solve\nSet mode=yearly h=7200 number=2 time=(1, 1800)\nSolve", [3.5, 5.5]),
    ],
)
def test_the_period_is_the_scripts_own(feeder, write, script, hours):
    verdict = dss_opf.validate(feeder(), write(script, "day.dss"))
    assert verdict.steps.hour.tolist() == list(hours)


@pytest.mark.parametrize(
    ("script", "kind", "step"),
    [
        ("Edit Storage.pack kW=60\nSolve number=3", "energy", 2),
        (
            "New Loadshape.out npts=1 mult=[0.6]\nEdit Storage.pack dispmode=follow daily=out\n"
            "Solve number=3",
            "energy",
            2,
        ),
        ("Solve\nEdit Storage.pack kW=-150\nSolve", "kw_range", 2),
        ("Solve\nEdit PVSystem.field kvar=600\nSolve", "delivery", 2),
        ("Solve\nEdit Load.mill kW=100\nSolve", "delivery", 2),
        ("Solve\nEdit Transformer.ltc wdg=2 tap=1.003\nSolve", "position", 2),
        ("Set ControlMode=static\nSolve\nRegControl.ltc.TapNum=-9\nSolve", "delivery", 2),
    ],
)
def test_an_order_that_cannot_be_obeyed_fails_at_its_step(feeder, write, script, kind, step):
    verdict = dss_opf.validate(feeder(), write(DAILY + script, "day.dss"))
    assert verdict.validation.failed_steps[0] == step
    assert any(v.kind == kind and v.message.startswith(f"Step {step}:") for v in verdict.violations)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("Solve\nStorage.pack.%stored=100\nSolve", "line 3: this sets the energy in storage.pack"),
        ("Storage.pack.%stored=100\nSolve", "the energy with which storage.pack begins, 200 kWh"),
        ("Edit Storage.pack kWhrated=4000\nSolve", "line 2: 'kwhrated' of storage.pack is more"),
        ("Solve\nOpen Line.trunk 1\nSolve", "line 3: to open line.trunk is more"),
        ("New Load.x bus1=b kw=1\nSolve", "line 2: a new load.x is more"),
        ("Set LoadMult=0.5\nSolve", "line 2: 'set loadmult' is more"),
        ("Edit Vsource.source pu=1.02\nSolve", "--source-pu"),
        ("Edit RegControl.ltc vreg=120\nSolve", "--local-controls live"),
        ("Edit Load.mil kW=1\nSolve", "line 2: load.mil is no device"),
        ("Solve\nSet hour=5\nSolve", "line 4: the clock is at hour 5, but step 1 ended at hour 1"),
        ("Solve\nSet stepsize=15m\nSolve", "line 4: .*one mode and one StepSize"),
        ("Clear\nSolve mode=daily", "line 2: .*would replace the circuit"),
        ("Solve mode=duty", "line 2: the mode 'duty' is not played"),
        ("Solve\nSolve mode=snap", "line 3: this solves a snapshot"),
        ("Solve\nFinishTimeStep", "line 3: 'finishtimestep' takes a step apart"),
    ],
)
def test_a_script_that_does_more_than_set_and_solve_is_refused(feeder, write, script, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.validate(feeder(), write(DAILY + script, "day.dss"))


def test_a_period_that_contradicts_the_script_is_refused(feeder, write):
    with pytest.raises(dss_opf.InputError, match="written for --step 1h, not 2h"):
        dss_opf.validate(feeder(), write(f"{DAILY}Solve", "day.dss"), step="2h")

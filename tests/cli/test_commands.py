"""What each command prints, writes and exits with."""

import json
from pathlib import Path

import pandas as pd
import pytest
import typer

import dss_models
import dss_opf
from dss_opf import api
from dss_opf.cli.main import app
from dss_opf.problem.study import Study
from dss_opf.report import inspection_report, solve_report, validation_report
from tests.plain_opendss import solved

# The load sags to about 0.92 pu, and the inverter has little to help with.
WEAK = """
New Circuit.weak basekv=12.47 pu=1 r1=0.001 x1=0.001 r0=0.001 x0=0.001
New Line.main bus1=sourcebus bus2=far r1=6 x1=6 r0=6 x0=6 c1=0 c0=0 length=1 units=km
New Load.mill bus1=far kv=12.47 kw=1500 kvar=500 vminpu=0.7
New PVSystem.roof bus1=far kv=12.47 kva=110 pmpp=100 irradiance=1 vminpu=0.7
Set VoltageBases=[12.47]
CalcVoltageBases
"""
COMMANDS = typer.main.get_command(app).commands


def listed(folder):
    return {path.name for path in Path(folder).iterdir() if not path.name.startswith(".")}


def plain_opendss(master, setpoints):
    return solved(master, f'Redirect "{Path(setpoints).resolve()}"')


def test_solve_tells_and_writes_what_plain_opendss_finds(cli):
    run = cli("solve", "village", "--out", "out")
    assert (run.code, run.err) == (0, "")
    assert listed("out") == set(solve_report.FILES)

    dss = plain_opendss(dss_models.script_path("village"), "out/setpoints.dss")
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    ours = pd.read_csv("out/voltages.csv")
    names = ours["bus"] + "." + ours["node"].astype(str)
    assert dict(zip(names, ours["v_pu"], strict=True)) == pytest.approx(theirs, abs=1e-6)
    losses = next(line for line in run.out.splitlines() if "Network losses" in line).split()
    assert float(losses[-1]) == pytest.approx(dss.Circuit.Losses()[0] / 1000, abs=0.0051)

    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["status"], summary["validation"]["passed"]) == ("feasible", True)
    assert "With the taps and capacitors where this result has them" in run.words
    assert "Optimal:" not in run.words


def test_json_is_the_summary_alone_whatever_a_library_prints(cli, write, monkeypatch):
    solve = api.solve
    monkeypatch.setattr(api, "solve", lambda *a, **k: print("chatter") or solve(*a, **k))
    run = cli("solve", write(WEAK), "--vmin", "0.9", "--json", "--out", "out")
    assert json.loads(run.out) == json.loads(Path("out/summary.json").read_text())
    assert (run.code, json.loads(run.out)["status"]) == (0, "optimal")


def test_quiet_prints_nothing_and_no_out_writes_nothing(cli, write):
    run = cli("solve", write(WEAK), "--quiet")
    assert (run.code, run.out, run.err) == (1, "", "")
    assert listed(".") == {"feeder.dss"}


def test_unmet_limits_name_the_bus_the_amount_the_device_and_a_limit_that_holds(cli, write):
    feeder = write(WEAK)
    run = cli("solve", feeder, "--out", "out")
    lowest = min(plain_opendss(feeder, "out/setpoints.dss").Circuit.AllBusMagPu())
    assert run.code == 1
    assert f"bus far (load.mill): {lowest:.4f} pu, which is {0.95 - lowest:.4f} pu" in run.words
    assert "pvsystem.roof is at its kVA rating" in run.words
    tightest = run.words.split("--vmin ")[1].split(",")[0]
    assert cli("solve", feeder, "--vmin", tightest).code == 0


def test_flags_override_the_study_file_and_unset_ones_leave_it(cli, write):
    study = write("vmin = 0.8\nvmax = 1.2\npolish = false\nrho_cap = false", "study.toml")
    flags = ("--vmax", "1.1", "--rho-cap", "--control", "pv", "--control", "loads,taps")
    options = json.loads(cli("solve", write(WEAK), "--study", study, *flags, "--json").out)[
        "options"
    ]
    assert [options[key] for key in ("vmin", "vmax", "polish", "rho_cap")] == [
        0.8,
        1.1,
        False,
        True,
    ]
    assert options["control"] == ["pv", "taps", "loads"]


def test_every_scalar_option_is_a_flag_of_the_same_name():
    flags = {name: {o for p in c.params for o in p.opts} for name, c in COMMANDS.items()}
    spelt = {"--" + key.replace("_", "-") for key in Study.model_fields}
    not_scalar = {"--elements", "--buses", "--groups", "--constraints", "--extra-cost"}
    # A solve reads no table.
    assert spelt - flags["solve"] == {"--format", *not_scalar, "--decimal", "--dates"}
    assert {"--decimal", "--dates"} <= set().union(*flags.values())


def test_a_default_in_the_help_is_the_studys():
    checked = 0
    for option in COMMANDS["solve"].params:
        if "Default: " in (getattr(option, "help", None) or ""):
            told = option.help.split("Default: ")[1].rstrip(".")
            given = Study(**{option.name: told})
            assert getattr(given, option.name) == getattr(Study(), option.name)
            checked += 1
    assert checked > 5


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    run = cli(command, "--help")
    assert run.code == 0
    assert f"Example: dss-opf {command} " in run.words


def test_version(cli):
    assert cli("--version").out == f"dss-opf {dss_opf.__version__}\n"


def test_inspect(cli, write):
    run = cli("inspect", write(WEAK), "--out", "out")
    assert run.code == 0
    assert "1 source, 1 line, 1 load and 1 PV system" in run.words
    assert listed("out") == set(inspection_report.FILES)
    assert pd.read_csv("out/legs.csv").groupby("element")["kw"].sum()["load.mill"] == 1500


def test_validate_passes_and_fails(cli, write):
    feeder = write(WEAK)
    good = write("element,kw,kvar\npvsystem.roof,100,0", "good.csv")
    bad = write("element,kw,kvar\npvsystem.roof,105,0\npvsystem.rof,1,0", "bad.csv")
    assert cli("validate", feeder, good, "--vmin", "0.9").code == 0
    run = cli("validate", feeder, bad, "--vmin", "0.9", "--out", "out")
    assert run.code == 1
    assert "pvsystem.roof is asked for 105.0000 kW, more than the 100.0000 kW" in run.words
    assert listed("out") == set(validation_report.FILES)
    kinds = set(pd.read_csv("out/violations.csv")["kind"])
    assert {"unknown_element", "available_power"} <= kinds


def test_setpoints_that_collapse_the_feeder_still_get_a_report(cli, write):
    feeder = write(WEAK.replace("vminpu=0.7", "vminpu=0 vlowpu=0", 1))
    huge = write("element,kw,kvar\nload.mill,90000,30000", "huge.csv")
    run = cli("validate", feeder, huge, "--out", "out", "--json")
    assert run.code == 1
    found = json.loads(run.out, parse_constant=pytest.fail)["validation"]["violations"]
    assert "convergence" in [violation["kind"] for violation in found]
    assert "does not converge" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["setpoints.csv", "setpoints.dss"])
def test_validating_into_the_setpoints_own_folder_keeps_them(cli, write, name):
    feeder = write(WEAK)
    cli("solve", feeder, "--vmin", "0.9", "--out", "out")
    kept = {path: path.read_bytes() for path in Path("out").glob("setpoints.*")}
    assert cli("validate", feeder, f"out/../out/{name}", "--vmin", "0.9", "--out", "out").code == 0
    assert len(kept) == 2
    assert {path: path.read_bytes() for path in kept} == kept


def test_a_result_that_the_feeder_redirects_is_neither_removed_nor_replaced(cli, write):
    cli("solve", write(WEAK), "--vmin", "0.9", "--out", "out")
    kept = Path("out/setpoints.dss").read_bytes()
    both = write("Redirect feeder.dss\nRedirect out/setpoints.dss", "both.dss")
    run = cli("solve", both, "--vmin", "0.9", "--out", "out")
    assert run.code == 2
    assert "setpoints.dss is an input" in run.err
    assert cli("inspect", both, "--out", "out").code == 0
    assert listed("out") == {*inspection_report.FILES, "setpoints.dss"}
    assert Path("out/setpoints.dss").read_bytes() == kept


def test_an_input_in_a_subfolder_of_the_results_is_kept(cli, write):
    cli("hosting", write(WEAK), "--vmin", "0.9", "--at", "far", "--control", "none", "--out", "out")
    both = write("Redirect feeder.dss\nRedirect out/uncontrolled/new_far.dss", "both.dss")
    assert cli("inspect", both, "--out", "out").code == 0
    assert listed("out/uncontrolled") == {"new_far.dss"}


def test_the_folder_is_checked_before_the_work(cli, write, monkeypatch):
    monkeypatch.setattr(api, "solve", lambda *a, **k: pytest.fail("the work began"))
    mine = write("my own", "out/voltages.csv")
    run = cli("solve", "village", "--out", "out")
    assert (run.code, mine.read_text()) == (2, "my own")
    assert "voltages.csv is not from dss-opf" in run.err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["solve", "missing.dss"], "missing.dss"),
        (["solve", "vilage"], "Did you mean 'village'"),
        (["inspect", "broken.dss"], "broken.dss"),
        (["solve", "village", "--objective", "loses"], "--objective"),
        (["solve", "village", "--vmin", "nan"], "--vmin"),
        (["solve", "village", "--vmin", "low"], "--vmin"),
        (["solve", "village", "--vmin", "1.1"], "below vmax"),
        (["solve", "village", "--vmni", "1"], "--vmni"),
        (["solve", "village", "--study", "missing.toml"], "missing.toml"),
        (["solve", "village", "--out", "broken.dss"], "--out"),
        (["validate", "village", "missing.csv", "--json"], "missing.csv"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_2(cli, write, arguments, named):
    write(WEAK + "New Load.x bus1=far nonsense=1", "broken.dss")
    run = cli(*arguments)
    assert (run.code, run.out, run.err.count("Error:")) == (2, "", 1)
    assert named in run.err


def test_ctrl_c_leaves_one_word_and_no_files(cli, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(api, "solve", interrupted)
    run = cli("solve", "village", "--out", "out")
    assert (run.code, run.out, run.err, listed(".")) == (130, "", "Interrupted.\n", set())


def test_a_windows_script_gets_setpoints_in_its_own_code_page(cli, tmp_path):
    feeder = tmp_path / "feeder.dss"
    feeder.write_bytes(WEAK.replace("roof", "caf\xe9").encode("cp1252"))
    assert cli("solve", feeder, "--vmin", "0.9", "--out", "out").code == 0
    assert b"caf\xe9" in Path("out/setpoints.dss").read_bytes()

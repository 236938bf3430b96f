"""Options and the study file."""

import subprocess
import sys

import pytest

import dss_opf
from dss_opf.problem.study import Study
from dss_opf.problem.study_file import load_study
from tests.small import regulated, sunny


def test_options_override_the_file(write):
    file = write('vmin = 0.9\nvmax = 1.1\nlimits-at = "ALL"\ncontrol = "taps, pv"', "study.toml")
    study = load_study(Study, file, {"vmax": 1.06, "vmin": None})
    assert (study.vmin, study.vmax, study.limits_at, study.control) == (
        0.9,
        1.06,
        "all",
        ("pv", "taps"),
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("vmni = 0.9", "study.toml: key 'vmni' is unknown. Did you mean 'vmin'"),
        ('[elements."pvsystem.roof"]\nexlude = true', "Did you mean 'exclude'"),
        ('[elements."pvsystem.rooof"]\nexclude = true', "Did you mean 'pvsystem.roof'"),
        ("[elements.roof]\nexclude = true", "Did you mean 'pvsystem.roof'"),
        ("[elements.pvsystem.roof]\nexclude = true", "quotes"),
        ("[buses.ned]\nvmin = 0.9", "no such bus.*Did you mean 'end'"),
        ('[elements."pvsystem.roof"]\nkw = [5, 1]', "lower value first"),
        ('[elements."pvsystem.roof"]\npositions = [0, 1]', "does not apply"),
        ('[elements."pvsystem.roof"]\nkw = [110, 120]\nkva = 50', "No setpoint of pvsystem.roof"),
        ("vmin = nan", "vmin"),
        ("format = 2", "Upgrade"),
    ],
)
def test_a_fault_in_the_file_is_named_with_its_remedy(write, text, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.solve(write(sunny()), study=write(text, "study.toml"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "loses"}, "Did you mean 'losses'"),
        ({"control": ["tap"]}, "Did you mean 'taps'"),
        ({"vmin": 1.06}, "below vmax"),
        ({"vmax": 105}, "--vmax"),
        ({"method": "sdp"}, "'bfm'"),
        ({"v_min": 0.9}, "Did you mean 'vmin'"),
        ({"elements": {"transformer.a": {"positions": [8, 9]}}}, "positions -6 to 6"),
    ],
)
def test_a_bad_option_is_named_with_its_remedy(write, options, words):
    with pytest.raises(dss_opf.InputError, match=words):
        dss_opf.solve(write(regulated()), **options)


def test_a_tap_without_a_regcontrol_moves_only_if_the_study_names_it(write):
    feeder = dss_opf.read(write(regulated(extra="Disable RegControl.b")))
    assert dss_opf.solve(feeder, control="taps").setpoints.element.tolist() == ["transformer.a"]
    named = dss_opf.solve(feeder, control="taps", elements={"transformer.b": {}})
    assert named.setpoints.element.tolist() == ["transformer.a", "transformer.b"]


def test_what_has_no_effect_or_looks_mistyped_earns_a_note(write):
    path = write(sunny("New Load.odd bus1=mid.1 phases=1 kv=12.47 kw=5"))
    options = {"max_loading": 0.8, "price": 0.2, "elements": {"load.mill": {"kw": [0, 1]}}}
    notes = " ".join(dss_opf.solve(path, method="local", **options).notes)
    for words in ("--ratings", "--objective cost", "load.mill", "load.odd"):
        assert words in notes


def test_a_study_file_takes_every_commands_keys_whatever_was_imported_first(write):
    file = write('at = "farm"\nsteps = 2\ntolerate = 0.01', "study.toml")
    code = f"import dss_opf; dss_opf.CoSimulation('village', study={str(file)!r}).close()"
    subprocess.run([sys.executable, "-c", code], check=True)

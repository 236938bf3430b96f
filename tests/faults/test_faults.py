"""Small inputs that are easy to misread, each with the result that it must give."""

import json
import shlex
import tomllib
from functools import reduce
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
GROUPS = tomllib.loads((FOLDER / "expected.toml").read_text("utf-8"))
CASES = {f"{group}.{name}": case for group in GROUPS for name, case in GROUPS[group].items()}


@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_right_result(name, cli, tmp_path, monkeypatch):
    case, out = CASES[name], tmp_path / "out"
    monkeypatch.chdir(FOLDER)
    run = cli(*shlex.split(case["run"]), "--out", out)
    assert run.code in case.get("exit", [0]), run.out + run.err
    for words in case.get("says", ()):
        assert words.lower() in f"{run.words} {run.err}".lower()

    def figure(key):
        summary = json.loads((out / "summary.json").read_text("utf-8"))
        return reduce(dict.get, key.split("."), summary)

    for key, value in case.get("near", {}).items():
        assert figure(key) == pytest.approx(value, rel=1e-3)
    for key, value in case.get("at_most", {}).items():
        assert figure(key) <= value + 1e-3 * abs(value)

"""The options as keywords: what `help` shows, and that showing it changes nothing."""

import inspect
import pickle
import pydoc
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import pytest
import typer
from pydantic import Field, PlainSerializer

import dss_opf
from dss_opf.cli.main import app
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.keywords import UNUSED, keywords_of, with_keywords
from dss_opf.problem.options import Options, option
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from tools.public import entries

STUDIES = {
    "solve": Study,
    "series": SeriesStudy,
    "validate": SeriesStudy,
    "hosting": HostingStudy,
    "CoSimulation": SeriesStudy,
    "relaxation_problem": Study,
}
REFUSED = {"hosting": {"constraints", "extra_cost"}, "relaxation_problem": {"polish"}}
QUICK = {"control": "pv", "method": "local"}


def function_of(name):
    return dss_opf.CoSimulation.__init__ if name == "CoSimulation" else getattr(dss_opf, name)


@pytest.mark.parametrize("name", STUDIES)
def test_every_option_is_a_typed_keyword_with_help(name):
    parameters = inspect.signature(getattr(dss_opf, name)).parameters
    function = function_of(name)
    taken = STUDIES[name].model_fields.keys() - REFUSED.get(name, set())
    assert taken <= set(parameters) <= set(get_type_hints(function))
    unused = function.__doc__.partition(UNUSED)[2].replace(",", " ").replace(".", " ").split()
    assert {*unused, *(key for key, text in entries(function).items() if text)} == set(parameters)
    shown = pydoc.render_doc(getattr(dss_opf, name), renderer=pydoc.plaintext)
    assert "vmin: 'float | None' = 0.95" in shown
    assert "vmin (float, per unit): The lowest voltage. Default: 0.95." in shown
    assert "**" not in shown and "--" not in function.__doc__


@pytest.mark.parametrize("name", ["solve", "series", "validate", "hosting"])
def test_no_flag_is_said_to_be_of_no_effect(name):
    flags = {p.name for p in typer.main.get_command(app).commands[name].params if not p.hidden}
    assert flags & set(STUDIES[name].model_fields) <= set(entries(function_of(name)))


def test_the_defaults_shown_are_those_that_are_used(write):
    no_file = {"study": write("", "empty.toml")}
    solved = dss_opf.solve("village", **no_file)
    verdict = dss_opf.validate("village", solved.setpoints, **no_file)
    for function, result in ((dss_opf.solve, solved), (dss_opf.validate, verdict)):
        shown = inspect.signature(function).parameters
        for name, used in result.summary()["options"].items():
            used = tuple(used) if isinstance(used, list) else used
            assert shown[name].default == (None if used == {} else used), name


@pytest.mark.parametrize(
    ("given", "vmax"), [({}, 1.06), ({"vmax": None}, 1.06), ({"vmax": 1.05}, 1.05)]
)
def test_only_a_keyword_that_is_given_overrides_the_study_file(write, given, vmax):
    options = {"study": write("vmax = 1.06", "study.toml"), **QUICK, **given}
    assert dss_opf.solve("village", **options).validation.vmax_pu == pytest.approx(vmax, abs=1e-5)
    with dss_opf.CoSimulation("village", hour=11, steps=1, **options) as loop:
        assert loop.advance().validation.vmax_pu == pytest.approx(vmax, abs=1e-5)


@pytest.mark.parametrize("name", STUDIES)
def test_an_unknown_keyword_gets_a_suggestion(name, write):
    setpoints = [write("element,kw\npvsystem.barn,1\n", "set.csv")] * (name == "validate")
    with pytest.raises(dss_opf.InputError, match=r"'vmaxx' .* is unknown. Did you mean 'vmax'\?"):
        getattr(dss_opf, name)("village", *setpoints, vmaxx=1.04)


def test_a_function_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(dss_opf.solve)) is dss_opf.solve


def test_a_new_table_and_an_option_without_a_flag_need_only_their_declaration():
    class Zone(Options):
        """`[zones."name"]`: one zone."""

        most_kw: float = 0.0

    class Wider(Study):
        zones: dict[str, Zone] = Field(default={})
        hook: Annotated[Callable[[int], Any] | None, PlainSerializer(str)] = option(
            None, "", "Called once.", not_in="solve series validate hosting"
        )

    @with_keywords(keywords_of(Wider, "solve"))
    def run(**options: Any) -> dict:
        """Say what was given."""
        return options

    shown = inspect.signature(run).parameters
    assert str(shown["zones"]) == "zones: 'Mapping[str, Mapping[str, Any]] | None' = None"
    assert str(shown["hook"]) == "hook: 'Callable[[int], Any] | None' = None"
    assert entries(run)["zones"].endswith("one zone. Each is a dict with any of: most_kw.")
    assert entries(run)["hook"] == "Called once."
    assert run(hook=print) == {"hook": print}

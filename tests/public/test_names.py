"""The names in `dss_opf`, and the files that are made from them."""

import inspect
import pydoc
from collections.abc import Callable

import pytest

import dss_opf
from dss_opf.problem.keyword_types import classes_in
from tools.generate import GENERATED, ROOT
from tools.public import hints, members, prose

PUBLIC = {name: getattr(dss_opf, name) for name in dss_opf.__all__}


@pytest.mark.parametrize("name", GENERATED)
def test_a_generated_file_is_current(name):
    current = (ROOT / name).read_text("utf-8") == GENERATED[name]()
    assert current, f"{name} is out of date. Run: python -m tools.generate"


def test_every_type_that_a_user_is_handed_is_exported():
    handed = {}
    for name, value in PUBLIC.items():
        if inspect.isclass(value):
            handed |= {f"{name}.{each.name}": each.hint for each in members(value)}
        else:
            handed[name] = hints(value)["return"]
    # A user's own function is handed its argument.
    for name, hint in hints(dss_opf.solve).items():
        if Callable in classes_in(hint):
            handed[name] = hint
    ours = [
        (where, kind)
        for where, hint in handed.items()
        for kind in classes_in(hint)
        if kind.__module__.startswith("dss_opf")
    ]
    assert ("Validation.violations", dss_opf.Violation) in ours
    assert [each for each in ours if PUBLIC.get(each[1].__name__) is not each[1]] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_every_member(name):
    value = PUBLIC[name]
    shown = " ".join(pydoc.render_doc(value, renderer=pydoc.plaintext).replace(" | ", " ").split())
    assert prose(value)
    for each in members(value) if inspect.isclass(value) else ():
        assert each.help and " ".join(each.help.split()[:6]) in shown, each.name


def test_the_package_lists_its_names_and_has_no_others():
    assert set(dir(dss_opf)) == {*PUBLIC, "__version__"}
    assert not hasattr(dss_opf, "Outcome")

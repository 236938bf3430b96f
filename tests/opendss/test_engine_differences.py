"""The tables of differences account for every word of both installed engines."""

import pytest

from dss_opf.opendss.contexts import empty_context, safe_flags
from dss_opf.opendss.script import engine_differences as tables
from dss_opf.opendss.script import rules, values
from dss_opf.opendss.script.syntax import properties, vocabulary
from validation import engines

# Spellings that neither engine has any more, and the relay's from a later version of EPRI's.
IN_NEITHER = {
    "pvsystem": {"pctpmpp", "kvarlimit"},
    "storage": {"kvarlimit"},
    "storagecontroller": {"vardispatch", "pftarget", "pfband", "%ratekvar"},
    "relay": {*tables.RENAMED["relay"], *tables.REWRITTEN["relay"], *tables.PASSED["relay"]},
}
# Our engine lists it, only to say that it was removed.
REMOVED = {"vv_refreactivepower"}


def accounted_for(kind):
    each = (tables.RENAMED, tables.REWRITTEN, tables.PASSED, tables.REFUSED)
    return [name for table in each for name in table.get(kind, ())]


def test_commands_options_and_classes(epri):
    commands, options, classes = map(set, epri.call(engines.epri_words))
    ours = vocabulary()
    assert commands - set(ours.commands.names) == tables.PASSED_COMMANDS | tables.REFUSED_COMMANDS
    assert options - set(ours.options.names) == tables.PASSED_OPTIONS | tables.REFUSED_OPTIONS
    assert classes - set(ours.classes) == tables.PASSED_CLASSES | set(tables.REFUSED_CLASSES)
    assert set(ours.commands.names) - commands <= rules.SKIPPED_COMMANDS
    assert set(ours.options.names) - options <= rules.SKIPPED_OPTIONS
    assert set(ours.classes) <= classes


def test_each_property_is_accounted_for_once_and_in_epris_order(epri):
    for kind in vocabulary().classes:
        theirs, ours = epri.call(engines.epri_properties, kind), properties(kind).names
        expected = {*theirs, *IN_NEITHER.get(kind, ())} - (set(ours) - REMOVED)
        assert sorted(accounted_for(kind)) == sorted(expected), kind
        assert set(tables.RENAMED.get(kind, {}).values()) <= set(ours)
        known = [name for name in values.known_properties(kind).names if name in theirs]
        assert known == theirs, kind


# What each class needs before a word of it can be asked for.
PARTS = [
    "New Circuit.words",
    "New Line.l bus1=sourcebus bus2=b",
    "New Transformer.t buses=[b c]",
    "New Capacitor.c bus1=b",
    "New PVSystem.p bus1=b",
    "New Storage.s bus1=b %stored=50",
    "New XYCurve.v npts=2 xarray=[0.9 1.1] yarray=[1 0]",
    "New Loadshape.h npts=1 interval=1 mult=[1]",
    "New AutoTrans.a windings=3 buses=[b d e] wdg=3",
    "New Load.d bus1=b",
    "New Generator.g bus1=b",
    "New RegControl.r transformer=t",
    "New CapControl.c capacitor=c element=line.l controlsignal=h",
    "New StorageController.s element=line.l",
    "New Relay.r generator.g 1 variable=frequency",
    "New InvControl.i derlist=[pvsystem.p] vvc_curve1=v voltwatt_curve=v",
]


def owner(key):
    """An element that has an enumerated property, and the property."""
    kind, _, name = key.rpartition(".")
    for part in PARTS[1:]:
        element = part.split()[1].lower()
        own = element.partition(".")[0]
        is_general = not kind and f"{own}.{name}" not in tables.CHOICES
        if own == kind or (is_general and name in properties(own).names):
            return element, name
    return None, name


def test_our_engine_knows_each_word_that_it_is_sent_and_tells_them_apart():
    with empty_context() as dss, safe_flags():
        dss.Commands([*PARTS, "New WireData.w"])
        for key, choice in tables.CHOICES.items():
            element, name = owner(key)
            if name.endswith("units"):
                element = "line.l" if name == "units" else "wiredata.w"
            elif not key.startswith("set."):
                element = element or "vsource.source"
            if name == "conns":
                continue  # Its words are those of `conn`.
            answers = []
            for words in choice.words.values():
                word = words.split()[0]
                dss.Command(f"Edit {element} {name}={word}" if element else f"Set {name}={word}")
                dss.Command(f"? {element}.{name}" if element else f"Get {name}")
                answers.append(dss.Text.Result())
            assert len(set(answers)) == len(answers), (key, answers)


@pytest.mark.parametrize(
    ("kind", "name", "written", "sent"),
    [
        ("line", "units", "meters", "m"),
        ("line", "units", "kfeet", "kft"),
        ("line", "units", "inches", "in"),
        ("load", "conn", "delta3", "delta"),
        ("storage", "state", "discharge", "discharging"),
        ("storage", "state", "charge", "charging"),
        ("set", "controlmode", "offline", "off"),
    ],
)
def test_a_word_goes_by_its_first_letters(kind, name, written, sent):
    assert values.read(kind, name, written).sent == sent

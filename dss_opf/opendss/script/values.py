"""What one value means, where OpenDSS would put a default or half a number in its place."""

from __future__ import annotations

import math
import re
from functools import cache
from typing import NamedTuple

from dss_opf.opendss.script import engine_differences as epri
from dss_opf.opendss.script.rules import COUNT_LIMITS, number
from dss_opf.opendss.script.syntax import Words, entries, properties, vocabulary, word_set

BOOLEANS = word_set(
    "enabled kron refuel clear useactual reduce switch rmsmode sub xrconst reversible inversetime "
    "revneutral eventlog cogen parallel voltoverride temporary forceon balanced usefuel "
    "varfollowinverter wattpriority pfpriority limitcurrent distreverse doc_p1blocking lock "
    "preferq residual vipolar ppolar localonly losses linelosses xfmrlosses seqlosses 3phaselosses "
    "vbaselosses phasevoltagereport regcontrol.reset capcontrol.reset swtcontrol.reset "
    "allowduplicates zonelock trapezoidal neglectloady keepload seasonrating longlinecorrection"
)
# Values that are several numbers. Any other value in brackets is a formula.
NUMBER_LISTS = word_set(
    "rmatrix xmatrix cmatrix gmatrix ratings points weights seasontargets seasontargetslow mult "
    "pmult qmult hour temp price xarray yarray growthshape.year c_array t_array harmonic %mag "
    "spectrum.angle capacitor.kvar cuf capacitor.r capacitor.xl harm states localcontrolweights "
    "pvsystemweights storageweights linespacing.x linespacing.h xscarray recloseintervals "
    "monbusesvbase peakcurrent kvs kvas taps %rs currents kws kvars zipv mask z z0 z1 z2 puz0 "
    "puz1 puz2 puzideal voltagebases ueregs lossregs harmonics set.time"
)
# Values that are names or free text, which may look like numbers.
_TEXT = re.compile(
    "^bus|bus$|list$|like|code|geometry|spacing|wire|cable|conductors|daily|yearly|duty$|^growth"
    "|curve|spectrum|bank|name|element|obj|^transformer|^capacitor|data$|file$|signal|expression"
    "|^var$|^variable|^dyn(?:out|amiceq)|wdgcurrents|phasefast|groundfast|(?:phase|ground)delayed"
)
_BUSES = word_set("bus bus1 bus2 buses")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# How many numbers each word of a formula takes from the stack. Each puts one back.
_OPERANDS = (
    dict.fromkeys(("+", "-", "*", "/", "^", "atan2"), 2)
    | dict.fromkeys(word_set("sqrt sqr sin cos tan asin acos atan ln exp log10 inv"), 1)
    | {"pi": 0}
)


class ParsedValue(NamedTuple):
    """What to send in place of a value (None: the value itself), and what to tell the user."""

    sent: str | None = None
    remark: str = ""
    # The result may not be what the author meant.
    doubtful: bool = False


AS_WRITTEN = ParsedValue()


@cache
def known_properties(kind: str) -> Words:
    """A class's properties in either engine, in EPRI's order, and then their old spellings."""
    names = []
    for name in properties(kind).names:
        names += [name, *epri.INSERTED.get(kind, {}).get(name, "").split()]
    for table in (epri.RENAMED, epri.REWRITTEN, epri.PASSED, epri.REFUSED):
        names += sorted(table.get(kind, ()))
    return Words(dict.fromkeys(names))


@cache
def known_commands() -> Words:
    """The commands of either engine."""
    newer = epri.PASSED_COMMANDS | epri.REFUSED_COMMANDS
    return Words([*vocabulary().commands.names, *sorted(newer)])


@cache
def known_options() -> Words:
    """The options of either engine."""
    return Words([*vocabulary().options.names, *sorted(epri.PASSED_OPTIONS | epri.REFUSED_OPTIONS)])


def choice(kind: str, name: str) -> epri.Choice | None:
    """The enumerated values of a property, if it has some."""
    return epri.CHOICES.get(f"{kind}.{name}") or epri.CHOICES.get(name)


def listed(names: frozenset[str], kind: str, name: str) -> bool:
    """Whether a property is among names that may have a class before them."""
    return name in names or f"{kind}.{name}" in names


def is_yes(value: str) -> bool:
    """Whether OpenDSS takes a word for yes."""
    return value[:1].lower() in ("y", "t")


def read(kind: str, name: str, value: str) -> ParsedValue:
    """Read a lower-case value as EPRI's engine does. The class `set` stands for the options."""
    if (kind, name) == ("storagecontroller", "modedischarge") and value[0] == "l":
        remark = (
            "which follows no shape in a snapshot. The fleet idles; in EPRI's OpenDSS it may not"
        )
        return _one_of(epri.CHOICES[f"{kind}.{name}"], value)._replace(remark=remark)
    if options := choice(kind, name):
        if name != "conns":
            return _one_of(options, value)
        each = [(word, _one_of(options, word)) for word in entries(value)]
        worst = max((r for _, r in each), key=lambda r: (r.doubtful, r.remark), default=AS_WRITTEN)
        sent = " ".join(reading.sent or word for word, reading in each)
        return worst._replace(sent=f"[{sent}]" if any(r.sent for _, r in each) else None)
    if listed(BOOLEANS, kind, name):
        if value[0] in "ytnf" or value in ("0", "off"):
            return AS_WRITTEN
        return ParsedValue(None, "which OpenDSS reads as no. Write yes or no", True)
    if name == "model" and kind in epri.MODELS:
        highest, other = epri.MODELS[kind]
        if number(value) < 0.5 or number(value) > highest + 0.5:
            remark = f"which a {kind} does not have. EPRI's OpenDSS reads it as model={other}"
            return ParsedValue(str(other), remark, other != 1)
    if reading := _odd_number(kind, name, value):
        return reading
    if name in _BUSES and kind != "set":
        return _bus(value)
    return AS_WRITTEN if _TEXT.search(name) else _numbers(kind, name, value)


def _odd_number(kind: str, name: str, value: str) -> ParsedValue | None:
    size = number(value)
    if size == 0 and (usual := epri.REACTANCE_FOR_ZERO.get(kind, {}).get(name)):
        remark = f"which EPRI's OpenDSS replaces by {usual}%. For no reactance, write 0.001"
        return ParsedValue(usual, remark, True)
    if name == "pf" and abs(size) > 1:
        return ParsedValue(None, "but a power factor lies between -1 and 1", True)
    if name == "length" and size < 0:
        return ParsedValue(None, "which makes its impedance negative", True)
    if name in COUNT_LIMITS and size % 1 > 0:
        return ParsedValue(None, "which is no whole number", True)
    if name == "zipv":
        shares = [number(share) for share in entries(value)]
        if len(shares) >= 6 and any(abs(sum(shares[at : at + 3]) - 1) > 0.02 for at in (0, 3)):
            return ParsedValue(None, "but each three shares should add up to 1", True)
    return None


def _one_of(options: epri.Choice, value: str) -> ParsedValue:
    spellings = {start: words.split() for start, words in options.words.items()}
    every = [word for words in spellings.values() for word in words]
    meant = next((words for start, words in spellings.items() if re.match(start, value)), None)
    if meant is None:
        if options.default is None:
            return AS_WRITTEN  # Our engine reports it.
        mistaken = any(word[0] == value[0] and len(word) >= len(value) for word in every)
        known = ", ".join(words[0] for words in spellings.values())
        return ParsedValue(
            options.default if mistaken or not options.lenient else None,
            f"which EPRI's OpenDSS does not know and reads as {options.default}. "
            f"Write one of {known}",
            True,
        )
    begun = [word for word in every if word.startswith(value)]
    if value in meant or (begun and set(begun) <= set(meant) and len(value) >= options.letters):
        return AS_WRITTEN
    if value == "ncim":
        return ParsedValue(meant[0], f"but {epri.REASON}, so the normal method is used", True)
    remark = f"which is read by its first letters as {meant[0]}, as EPRI's OpenDSS does"
    spelt_out = value.replace("metre", "meter").startswith(
        tuple(word for word in meant if word not in ("m", "mi"))
    )
    # Another form of the same verb, as charge is of charging.
    inflected = f"{value.removesuffix('e')}ing" in meant
    return ParsedValue(meant[0], remark, not (spelt_out or begun or inflected))


def _bus(value: str) -> ParsedValue:
    for bus in entries(value):
        if not re.fullmatch(r"[^.]*(?:\.\d+)*\.?", bus):
            remark = "where OpenDSS takes what follows a dot for node numbers. Rename the bus"
            return ParsedValue(None, remark, True)
    return AS_WRITTEN


def _numbers(kind: str, name: str, value: str) -> ParsedValue:
    if listed(NUMBER_LISTS, kind, name):
        if re.search(r"(?:^|,)\s*,\s*[^\s,]", value) and name not in ("kvs", "kvas", "taps", "%rs"):
            return ParsedValue(None, "with no number between two commas. Add it", True)
        return AS_WRITTEN
    if not math.isnan(number(value)):
        return AS_WRITTEN
    if re.fullmatch(r"[-+]?(?:\.|\.?e[-+]?\d+)", value):
        return ParsedValue(None, "which OpenDSS reads as 0. Write the number in full", True)
    depth = 0
    for word in entries(value):
        operands = 0 if re.fullmatch(_NUMBER, word) else _OPERANDS.get(word)
        if operands is None:
            return AS_WRITTEN  # Our engine reports a word that is no number.
        if operands > depth:
            return ParsedValue(None, "a formula that lacks a number. Complete it", True)
        depth += 1 - operands
    if depth != 1:
        return ParsedValue(None, "but it takes one number, and OpenDSS keeps only the last", True)
    return AS_WRITTEN


def slip(line: str) -> str | None:
    """A slip of the pen after which OpenDSS reads the rest of a line amiss."""
    if not _MAYBE_SLIP.search(line):
        return None
    bare = re.split(r"!|//", _QUOTED.sub(r'\1"x"', line))[0]
    if found := re.search(rf"([^\s,=]*)\s*(?:=\s*(?:{_EMPTY}|,|$)|,\s*,)(.*)", bare):
        if found[2].strip(" \t,"):
            return f"OpenDSS stops at the empty value after '{found[1]}', and ignores the rest"
        return f"'{found[1]}' has no value, so it stays as it was" if "=" in found[0] else None
    if found := re.search(r"([^\s,=]+)\s*=\s*([^\s,=]+)\s*=", bare):
        return f"'{found[1]}' has no value, so OpenDSS takes '{found[2]}' for one"
    if found := re.search(r"[^\s,=]+\s*=\s*-?\d+,\d+(?![^\s,])(?!,\d|\s*=)", bare):
        return f"OpenDSS reads the comma in {found[0]} as the start of another value. Use a point"
    return None


_EMPTY = r"\"\"|''|\(\)|\[\]|\{\}"
_QUOTED = re.compile(r"""(^|[\s,=])(?:"[^"]+"?|'[^']+'?|\([^)]+\)?|\[[^\]]+\]?|\{[^}]+\}?)""")
_MAYBE_SLIP = re.compile(rf"=\s*+(?:{_EMPTY}|[,!/]|$|[^\s,=]++\s*+=|-?\d++,\d)|,\s*+,")

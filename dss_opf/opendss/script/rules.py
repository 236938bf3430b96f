"""What a script may do. A command or option that is not listed here is refused."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from dss_opf import size_limits
from dss_opf.opendss.script.syntax import parameters, word_set

# Commands that build or change the circuit, and touch nothing else.
PLAIN_COMMANDS = word_set(
    "reset calcvoltagebases buildy init allocateloads makebuslist makeposseq reduce reconductor "
    "setloadandgenkv obfuscate reprocessbuses remove setkvbase variable"
)
ELEMENT_COMMANDS = word_set("select enable disable open close")
SOLVE_STEPS = word_set(
    "_initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"
)
TIME_STEPS = word_set("next sample updatestorage cleanup finishtimestep")
# These place buses on a drawing, so their failure is only a warning.
DRAWING_COMMANDS = word_set("interpolate rotate setbusxy")
# Skipped commands that would write files which the script might go on to read.
WRITING_COMMANDS = word_set("save export distribute rephase doscmd")
DEFAULT_OUTPUTS = {
    "distribute": ("distgenerators.dss", "distloads.dss"),
    "rephase": ("rephaseeditscript.dss",),
}
SKIPPED_COMMANDS = WRITING_COMMANDS | word_set(
    "show plot dump help quit ? panel about get fileedit voltages currents powers seqvoltages "
    "seqcurrents seqpowers losses phaselosses cktlosses formedit totals classes userclasses zsc "
    "zsc10 zscrefresh ysc puvoltages varvalues varnames alignfile top vdiff summary di_plot "
    "comparecases yearlycurves visualize closedi _showcontrolqueue addbusmarker uuids "
    "cvrtloadshapes nodediff pstcalc clearbusmarkers relcalc nodelist connect disconnect "
    "calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads "
    "exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords comhelp wait"
)

PLAIN_OPTIONS = word_set(
    "year frequency random circuit tolerance loadmodel loadmult normvminpu normvmaxpu emergvminpu "
    "emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates "
    "zonelock ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal controlmode "
    "genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal pricecurve "
    "terminal basefrequency harmonics bus keeplist reduceoption %normal cfactors "
    "defaultbasefrequency loadshapeclass earthmodel neglectloady keepload zmag seasonrating "
    "seasonsignal longlinecorrection"
)
CLOCK_OPTIONS = word_set("hour sec time number stepsize h")
ITERATION_OPTIONS = word_set("maxiterations miniterations maxcontroliter numallociterations")
SKIPPED_OPTIONS = word_set(
    "editor tracecontrol demandinterval diverbose casename log recorder overloadreport "
    "voltexceptionreport showexport querylog registryupdate processtime totaltime steptime "
    "sampleenergymeters dssvisualizationtool eventlogdefault showreports numcpus numcores "
    "numactors activeactor cpu actorprogress parallel concatenatereports numanodes autobuslist "
    "linetypes nodewidth daisysize"
)

# Classes with properties that read a file, and classes with ones that write or load code.
SHAPE_CLASSES = word_set("loadshape tshape priceshape xycurve growthshape spectrum")
GUARDED_CLASSES = word_set(
    "regcontrol capcontrol generator storage relay pvsystem indmach012 monitor energymeter"
)
FILE_PROPERTIES = word_set("csvfile pqcsvfile sngfile dblfile")
# Tracing, and models used in dynamics only: no power flow depends on them.
SKIPPED_PROPERTIES = word_set("debugtrace shaftmodel shaftdata dynadll dynadata memorymapping")
# A DynamicExp and its outputs, which serve dynamics too.
EQUATIONS = word_set("dynamiceq dynout")
# First letters of the values of `action` that write nothing.
PLAIN_ACTIONS = {
    "loadshape": "n", "tshape": "", "priceshape": "", "monitor": "cr", "energymeter": "acr",
}  # fmt: skip

# The engine sizes and indexes its arrays by these unchecked, and crashes on a wrong one.
COUNT_LIMITS = dict.fromkeys(
    ("phases", "nphases", "nconds", "windings", "numsteps", "winding", "terminal"),
    size_limits.MAX_CONDUCTORS,
) | {"npts": size_limits.MAX_SHAPE_POINTS}
_AT_MOST_THREE_PHASES = word_set("load generator pvsystem storage")
# Classes whose data must come after their size, or the engine writes outside its arrays.
_SIZED_FIRST = word_set("linegeometry xycurve")
RATINGS = word_set(
    "kv kvs kva kvas basekv pmpp kwrated kwhrated normamps emergamps normhkva emerghkva"
)
# Properties that hold names, where "nan" is not a number.
_NAME_PROPERTY = re.compile(
    "bus|like|code|geometry|spacing|wire|cable|daily|yearly|duty|growth|curve|spectrum|bank|name"
    "|element|obj|list|transformer|capacitor|conductors"
)


def number(value: str) -> float:
    """A plain number's value; NaN for anything else."""
    try:
        return float(value)
    except ValueError:
        return math.nan


def out_of_range(kind: str, name: str, value: str) -> str | None:
    """What is wrong with a property's lower-case value, if it is plain to see."""
    if (
        ("nan" in value or "inf" in value)
        and not _NAME_PROPERTY.search(name)
        and re.search(r"(?<![^\s,|])[-+]?(nan|inf|infinity)(?![^\s,|])", value)
    ):
        return "which is not a finite number"
    if (kind, name) == ("invcontrol", "derlist") and not all(
        entry.name == "file" or entry.value.startswith(("pvsystem.", "storage."))
        for entry in parameters(value)
    ):
        return "but each name there must start with 'PVSystem.' or 'Storage.'"
    if name in ("bus", "bus1", "bus2") and (value.startswith(".") or ".-" in value):
        return "which has no bus name, or a negative node"
    if (kind, name) == ("xycurve", "points") and not math.isnan(number(value)):
        return "but that takes pairs of numbers in brackets"
    if name in COUNT_LIMITS:
        most = 3 if name == "phases" and kind in _AT_MOST_THREE_PHASES else COUNT_LIMITS[name]
        least = 0 if name == "npts" and kind != "xycurve" else 1
        if number(value) < least or number(value) > most:
            return f"which is outside the limits of 1 to {most:,}"
    # OpenDSS itself writes -1 for a current rating that was never given.
    if name in RATINGS and not (name.endswith("amps") and number(value) == -1):
        numbers = [number(part) for part in value.replace(",", " ").split()]
        if not any(map(math.isnan, numbers)) and any(n < 0 for n in numbers):
            return "but a rating cannot be negative"
    return None


def ordinary_lines(classes: frozenset[str]) -> re.Pattern[bytes]:
    """Matches a run of lower-case lines that are harmless unless they hold one of `SUSPECTS`.

    These are comments, and `New` or `Edit` with its `~` lines.
    """
    risky = SKIPPED_PROPERTIES | {"usermodel", "action"}
    abbreviations = "|".join(sorted({name[:n] for name in risky for n in range(1, len(name) + 1)}))
    value = r"""(?:[^\s,=!"'(\[{][^\s,=!]*+|"[^"\n]*+"|\([^)\n]*+\)|\[[^\]\n]*+\])"""
    comment = r"(?:(?:!|//)[^\n]*+)?\n"
    all_named = rf"(?:[ \t]++(?!(?:{abbreviations})=)[\w%-]++={value})*+[ \t]*+{comment}"

    def element(names: frozenset[str], rest: str) -> str:
        commonest_first = sorted(names, key=lambda n: (n not in ("line", "load", "transformer"), n))
        kind = rf"(?:{'|'.join(commonest_first)})\."
        return (
            rf"""(?:object=)?(?:{kind}[^\s,=!]++|"{kind}[^"\n]++")(?=\s){rest}"""
            rf"(?:[ \t]*+(?:(?:~|more)(?=[ \t]){rest}|{comment}))*+"
        )

    # A value without a name may land on a count, so it is looked at word by word.
    named = rf"(?:[ \t,]++[\w%-]++[ \t]*+=[ \t]*+{value})*+[ \t,]*+{comment}"
    plain = element(
        classes - SHAPE_CLASSES - GUARDED_CLASSES - _SIZED_FIRST - {"invcontrol"}, named
    )
    guarded = element(GUARDED_CLASSES, all_named)
    return re.compile(
        rf"(?:[ \t]*+(?:(?:new|edit)[ \t]++(?:{plain}|{guarded})|{comment}))*+".encode()
    )


def _after(names: Iterable[str]) -> str:
    return "|".join(f"(?<={name}{space}=)" for name in sorted(names) for space in ("", " "))


# Variables, files, and numbers that may be out of range. Each pattern starts with a fixed
# character, and rules out ordinary values at once, which keeps the search fast.
SUSPECTS = (
    re.compile(rb"@"),
    re.compile(rb"\.-"),
    re.compile(rb"=\.(?:(?<=bus=\.)|(?<=bus[12]=\.))"),
    re.compile(
        (
            r"=(?:(?<=[egls ]=)(?![1-3]\s)"
            rf"(?:{_after([*COUNT_LIMITS, 'file'])})(?! *[1-3][\s,])"
            r"|(?=[-+ni (\[])"
            rf"(?:(?= *[(\[]?-)(?:{_after(RATINGS)})| *[(\[]?[-+]?(?:nan|inf)))"
        ).encode()
    ),
)

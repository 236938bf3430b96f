"""How EPRI's current OpenDSS differs from our engine, as data.

The tests compare these tables with both installed engines.
"""

from __future__ import annotations

from typing import NamedTuple

from dss_opf.opendss.script.syntax import word_set

REASON = "dss-opf's OpenDSS engine (DSS C-API) is older than EPRI's"

# Classes, commands and options that only EPRI's engine has.
REFUSED_CLASSES = {
    "windgen": "Model it as a Generator.",
    "generic5": "Model it as a Generator.",
    "pycontrol": "Remove it.",
    "solution": "Use Set.",
}
PASSED_CLASSES = word_set("fmonitor")
PASSED_COMMANDS = word_set(
    "tear_circuit fncspublish usermanual gis readefieldhdf check4updates countobj activeobj "
    "classmembers"
)
# The last two choose the element that a later `~` edits.
REFUSED_COMMANDS = word_set("aggregateprofiles firstobj nextobj")
PASSED_OPTIONS = word_set(
    "opendssviewer dssvinstalled coverage num_subcircuits adiakoptics linkbranches gisinstalled "
    "giscoords giscolor gisthickness usemylinkbranches ignoregenqlimits ncimqgain pypath "
    "iternumber ctrliternumber integrationflag"
)
REFUSED_OPTIONS = word_set("statevar injcurrent iterminal yprim")

# Properties that our engine has under another name: EPRI's newer ones, and its older ones.
RENAMED = {
    "recloser": {
        "phfastcurve": "phasefast", "phslowcurve": "phasedelayed", "gndfastcurve": "groundfast",
        "gndslowcurve": "grounddelayed", "phinst": "phaseinst", "gndinst": "groundinst",
        "resettime": "reset", "mechanicaldelay": "delay", "tdgndfast": "tdgrfast",
        "tdphslow": "tdphdelayed", "tdgndslow": "tdgrdelayed",
    },
    "relay": {
        "phcurve": "phasecurve", "oc_gndcurve": "groundcurve", "phpickup": "phasetrip",
        "oc_gndpickup": "groundtrip", "tdph": "tdphase", "oc_tdgnd": "tdground",
        "phinst": "phaseinst", "oc_gndinst": "groundinst", "resettime": "reset",
        "definitetimedelay": "delay", "voltage_ovcurve": "overvoltcurve",
        "voltage_uvcurve": "undervoltcurve", "generic_variable": "variable",
        "generic_overtrip": "overtrip", "generic_undertrip": "undertrip",
        "mechanicaldelay": "breakertime",
    },
    "invcontrol": {"vv_refreactivepower": "refreactivepower"},
    "pvsystem": {"pctpmpp": "%pmpp", "kvarlimit": "kvarmax"},
    "storage": {"kvarlimit": "kvarmax"},
}  # fmt: skip
# Properties that take more than a new name.
REWRITTEN = {
    "regcontrol": word_set("fwdthreshold"),
    "line": word_set("conductors"),
    "linegeometry": word_set("conductors"),
    "fuse": word_set("curvemultiplier"),
    "recloser": word_set("phfastpickup phslowpickup gndfastpickup gndslowpickup lock singlephtrip"),
    "relay": word_set("lock singlephtrip"),
}
# Properties on which no power flow depends.
_SATURATION = word_set("bhpoints bhcurrent bhflux")
_NAMEPLATE = word_set("ratedcurrent interruptingrating singlephlockout")
PASSED = {
    "loadshape": word_set("mode"),
    "linespacing": word_set("eqdistphph eqdistphn avgphaseheight avgneutralheight"),
    "line": word_set("heightunit"),
    "transformer": _SATURATION,
    "autotrans": _SATURATION,
    "generator": word_set("rneut xneut"),
    "recloser": _NAMEPLATE | {"eventlog", "debugtrace"},
    "relay": _NAMEPLATE,
    "fuse": word_set("interruptingrating"),
    "swtcontrol": word_set("ratedcurrent"),
    "espvlcontrol": word_set("forecast"),
    "monitor": word_set("tf"),
    "sensor": word_set("action"),
}
# Properties that change the power flow, each with the value at which it does not, and a remedy.
_AS_MATRICES = "Give the line's impedance as rmatrix, xmatrix and cmatrix."
_HOLD_TAP = "Remove it, or hold the tap with maxtapchange=0."
REFUSED = {
    "cndata": {"semiconlayer": ("yes", _AS_MATRICES)},
    "linespacing": {"detailed": ("yes", "Give the conductors' positions as x and h.")},
    "line": {"epsrmedium": ("1", _AS_MATRICES), "heightoffset": ("0", "Add it to the heights.")},
    "regcontrol": {
        "idle": ("no", _HOLD_TAP),
        "idlereverse": ("no", _HOLD_TAP),
        "idleforward": ("no", _HOLD_TAP),
    },
    "autotrans": {"xfmrcode": ("", "Give the windings on the AutoTrans itself.")},
    "storagecontroller": {"vardispatch": ("no", "Use an InvControl.")},
}
# Old properties that matter only with one of those above.
PASSED["storagecontroller"] = word_set("pftarget pfband %ratekvar")

# EPRI's order decides what an abbreviation, or a value without a name, means. By class: our
# property, and those of EPRI's that follow it.
INSERTED = {
    "loadshape": {"memorymapping": "mode"},
    "cndata": {"rstrand": "semiconlayer"},
    "linespacing": {"units": "detailed eqdistphph eqdistphn avgphaseheight avgneutralheight"},
    "linegeometry": {"linetype": "conductors"},
    "line": {"linetype": "epsrmedium heightoffset heightunit conductors"},
    "transformer": {"ratings": "bhpoints bhcurrent bhflux"},
    "autotrans": {"bank": "xfmrcode", "wdgcurrents": "bhpoints bhcurrent bhflux"},
    "regcontrol": {"cogen": "idle idlereverse idleforward fwdthreshold"},
    "generator": {"conn": "rneut xneut"},
    "fuse": {"state": "curvemultiplier interruptingrating"},
    "swtcontrol": {"reset": "ratedcurrent"},
    "espvlcontrol": {"storageweights": "forecast"},
    "monitor": {"ppolar": "tf"},
    "sensor": {"weight": "action"},
    "recloser": {
        "numfast": "phfastcurve phslowcurve gndfastcurve gndslowcurve phfastpickup gndfastpickup "
        "phinst gndinst resettime shots recloseintervals mechanicaldelay action tdphfast "
        "tdgndfast tdphslow tdgndslow normal state singlephtrip singlephlockout lock reset "
        "eventlog debugtrace ratedcurrent interruptingrating phasefast phasedelayed groundfast "
        "grounddelayed phasetrip groundtrip phslowpickup gndslowpickup tdphdelayed tdgrdelayed "
        "basefreq enabled like"
    },
}

# The percent reactance that EPRI's engine puts in place of 0. Ours takes a hundred times as much.
REACTANCE_FOR_ZERO = {
    "transformer": {"xhl": "7", "xht": "35", "xlt": "30", "x12": "7", "x13": "35", "x23": "30"},
    "autotrans": {"xhx": "7", "xht": "35", "xxt": "30"},
}
# What a battery discharges in EPRI's engine when told 0 kW. In ours it would idle.
STORAGE_KW_FOR_ZERO = "1e-8"
# Curves that our engine gives a device by default, and EPRI's does not.
DEFAULT_CURVES = {"fuse": ("fusecurve",), "recloser": ("phasefast", "phasedelayed")}
# References that EPRI's engine clears when given `none`.
PROTECTION_CURVES = word_set(
    "fusecurve phasefast phasedelayed groundfast grounddelayed phasecurve groundcurve "
    "overvoltcurve undervoltcurve doc_phasecurveinner"
)
CLEARABLE = PROTECTION_CURVES | word_set(
    "daily yearly duty growth cvrcurve tdaily tyearly tduty effcurve p-tcurve"
)
# By class: the highest model number, and the model that EPRI's engine uses for any other.
MODELS = {"load": (8, 2), "generator": (7, 1), "pvsystem": (3, 1), "storage": (3, 1)}


class Choice(NamedTuple):
    """An enumerated value. EPRI's engine goes by its first letters, and ours by the whole word."""

    # The start that EPRI's engine looks for, as a regular expression, and our words for it.
    words: dict[str, str]
    # What EPRI's engine takes for anything else. None if it reports an error.
    default: str | None = None
    # Our engine takes that default too, where it would otherwise report an error.
    lenient: bool = False
    # Our engine needs this many letters.
    letters: int = 1


def _initials(words: str, default: str | None = None, *, lenient: bool = False) -> Choice:
    return Choice({word[0]: word for word in words.split()}, default, lenient)


_UNITS = Choice(
    {"no": "none", "mi": "mi miles", "kf": "kft", "km": "km", "m$|me": "m meter", "ft": "ft"}
    | {"in": "in", "cm": "cm", "mm": "mm"},
    "none",
    lenient=True,
)
_CONNECTION = Choice({"w|y|ln": "wye y ln", "d|ll": "delta ll"}, "wye")
_AUTO_CONNECTION = Choice(_CONNECTION.words | {"s": "series"}, "wye")
_EARTH = _initials("carson fullcarson deri", "carson", lenient=True)
_PHASE = Choice({"a": "avg", "ma|m$": "max", "mi": "min"}, letters=2)
_FLEET_MODES = {"l": "loadshape", "t": "time"}
# By property, or by class and property; `set` stands for the options.
CHOICES = {
    **dict.fromkeys(("units", "runits", "gmrunits", "radunits"), _UNITS),
    **dict.fromkeys(("conn", "conns"), _CONNECTION),
    **dict.fromkeys(("autotrans.conn", "autotrans.conns"), _AUTO_CONNECTION),
    **dict.fromkeys(("ptphase", "ctphase", "monphase", "monvoltagecalc"), _PHASE),
    "regcontrol.ptphase": Choice({"ma|m$": "max", "mi": "min"}, letters=2),
    "earthmodel": _EARTH,
    "scantype": _initials("positive zero none"),
    "sequence": _initials("positive zero negative"),
    "leadlag": Choice({"la|a": "lag ansi", "l|e": "lead euro"}, "lag", letters=4),
    "controlmode": Choice({"gfm$": "gfm", "gfl": "gfl"}, "gfl", lenient=True, letters=3),
    "interpolation": _initials("avg edge"),
    "vsource.model": _initials("thevenin ideal", "thevenin"),
    "load.status": _initials("variable fixed exempt", "variable", lenient=True),
    "generator.status": _initials("variable fixed", "variable", lenient=True),
    "generator.dispmode": _initials("default loadlevel price", "default", lenient=True),
    "storage.state": _initials("idling charging discharging", "idling", lenient=True),
    "storage.dispmode": _initials(
        "default loadlevel price external follow", "default", lenient=True
    ),
    "capcontrol.type": Choice(
        _initials("current voltage kvar time follow").words | {"p": "powerfactor pf"}
    ),
    "storagecontroller.modedischarge": Choice(
        _FLEET_MODES
        | {"p": "peakshave", "f": "follow", "sc": "schedule", "s": "support", "i": "i-peakshave"}
    ),
    "storagecontroller.modecharge": Choice(
        _FLEET_MODES | {"p": "peakshavelow", "i": "i-peakshavelow"}
    ),
    "relay.type": Choice(
        _initials("current voltage reversepower generic td21").words
        | {"46": "46", "47": "47", "di": "distance", "do": "doc"},
        "current",
    ),
    "invcontrol.mode": Choice(
        {"voltw": "voltwatt", "voltv": "voltvar", "wattv": "wattvar", "wattp": "wattpf"}
        | {"dy": "dynamicreaccurr", "av": "avr", "gf": "gfm"}
    ),
    "combimode": Choice({"vv_v": "vv_vw", "vv_d": "vv_drc"}, letters=4),
    "voltage_curvex_ref": Choice({"rav": "ravg", "r": "rated", "a": "avg"}, "rated", letters=4),
    "voltwattyaxis": Choice(
        {"pa": "pavailablepu", "pm": "pmpppu", "pc": "pctpmpppu", "k": "kvaratingpu"}, "pmpppu"
    ),
    "rateofchangemode": Choice(_initials("inactive lpf risefall").words, "inactive", letters=3),
    "refreactivepower": Choice(
        {"varm": "varmax varmax_vars varmax_watts", "vara": "varaval varaval_watts"},
        "varaval",
        letters=4,
    ),
    "set.controlmode": _initials("static off event time multirate", "static", lenient=True),
    "set.loadmodel": _initials("powerflow admittance", "admittance", lenient=True),
    "set.random": _initials("none gaussian uniform lognormal", "none", lenient=True),
    "set.cktmodel": _initials("multiphase positive", "multiphase", lenient=True),
    "set.addtype": _initials("generator capacitor", "capacitor", lenient=True),
    "set.algorithm": Choice({"ne": "newton", "no|nc": "normal"}, "normal", lenient=True, letters=2),
    "set.loadshapeclass": Choice(
        {"n": "none", "da": "daily", "du": "duty", "y": "yearly"}, "none", lenient=True
    ),
    "set.reduceoption": Choice(
        {"de": "default", "sw": "switches", "s": "shortlines stubs", "m": "mergeparallel"}
        | {"b": "breakloop", "d|e": "dangling", "l": "laterals"},
        "default",
        lenient=True,
    ),
}

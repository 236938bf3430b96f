"""The options of one instant, which every other kind of study extends."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field

from dss_opf.errors import did_you_mean
from dss_opf.network.discrete import DISCRETE
from dss_opf.problem.limits import LIMITS
from dss_opf.problem.options import Lower, Options, Ordered, PerUnit, PowerFactor, combined, option
from dss_opf.problem.user_terms import NO_FLAG, USER_FUNCTIONS, UserFunction

# Each name for `control`, and the classes of element that it stands for. Stored series have the
# names in this order.
CONTROLS = {
    "pv": ("pvsystem",),
    **{kind.control: tuple(kind.classes) for kind in reversed(DISCRETE)},
    "storage": ("storage",),
    "generators": ("generator",),
    "loads": ("load",),
}
DEFAULT_CONTROLS = ("pv", *(kind.control for kind in reversed(DISCRETE) if kind.by_default))
CONTROL_HELP = f"Any of {', '.join(CONTROLS)}, with commas; or none."


def _controls(value: Any) -> tuple[str, ...]:
    if not isinstance(value, str | list | tuple | set | frozenset):
        raise ValueError(f"give a list of {', '.join(CONTROLS)}, or none")
    items = [value] if isinstance(value, str) else list(value)
    words = {word for item in items for word in str(item).lower().replace(",", " ").split()}
    if words == {"none"}:
        return ()
    for word in sorted(words - CONTROLS.keys()):
        raise ValueError(
            f"'{word}' is no control here.{did_you_mean(word, CONTROLS)} "
            f"Give any of {', '.join(CONTROLS)}, or none alone"
        )
    return tuple(name for name in CONTROLS if name in words)


ControlList = Annotated[tuple[str, ...], BeforeValidator(_controls)]
Method = Annotated[Literal["auto", "local", "bfm", "bim"], Lower]
Mode = Annotated[Literal["daily", "yearly"], Lower]
Hour = Annotated[float, Field(ge=0, le=1e6)]


class ElementOptions(Options):
    """`[elements."class.name"]`. The name may hold `*` and `?`; later tables override earlier."""

    exclude: bool = False
    kw: Annotated[tuple[float, float], Ordered] | None = None
    kvar: Annotated[tuple[float, float], Ordered] | None = None
    kva: Annotated[float, Field(gt=0)] | None = None
    min_power_factor: PowerFactor | None = None
    cost: float | None = None
    per_leg: bool = False
    positions: Annotated[tuple[int, int], Ordered] | None = None
    gang: str | None = None


class BusOptions(Options):
    """`[buses."name"]`: voltage limits for one bus, or for a pattern of names."""

    vmin: PerUnit | None = None
    vmax: PerUnit | None = None


class _ControlOptions(Options):
    format: Literal[1] = 1
    control: ControlList = option(DEFAULT_CONTROLS, "LIST", CONTROL_HELP, "validate")
    min_power_factor: PowerFactor | None = option(
        None, "PF", "The lowest power factor of an inverter or generator."
    )
    min_load_share: float = option(
        0.5,
        "SHARE",
        "The share of its kW, and apart from that of its kvar, that a controlled load keeps.",
        ge=0,
        le=1,
    )
    fair_curtailment: bool = option(
        False, "", "Curtail every PV system by the same share.", "validate"
    )
    local_controls: Annotated[Literal["frozen", "live"], Lower] = option(
        "frozen",
        "WORD",
        "frozen or live: whether the feeder's own controls keep acting on devices that we do "
        "not set.",
    )


if TYPE_CHECKING:
    # Only a limit's own file reads its options, but for these.
    from dss_opf.problem.limits.rating import RatingOptions
    from dss_opf.problem.limits.sums import SumOptions
    from dss_opf.problem.limits.voltage import VoltageOptions

    class _LimitOptions(VoltageOptions, RatingOptions, SumOptions): ...
else:
    _LimitOptions = combined("_LimitOptions", (limit.options for limit in LIMITS))


class Study(_LimitOptions, _ControlOptions):
    """Everything that one solve can be told."""

    takes_sums: ClassVar[bool] = True  # whether groups and a user's own terms apply

    tolerate: float | None = option(
        None,
        "PU",
        "Let a limit that the feeder breaks as it stands stay broken, and get this much worse.",
        ge=0,
        le=0.1,
    )
    source_pu: PerUnit | Literal["vmax"] | None = option(
        None, "PU", "Move the source to this voltage, or to vmax."
    )
    hour: Hour | None = option(
        None,
        "H",
        "Take the circuit's shapes at this hour of OpenDSS's clock, in place of the snapshot: "
        "hour 9 is point 9 of an hourly shape.",
    )
    mode: Mode | None = option(
        None, "WORD", "daily or yearly: the shapes that --hour reads, if it has both."
    )

    objective: Annotated[str, Lower] = option(
        "losses",
        "WORD",
        "losses (with curtailed PV), import, peak (the highest import), cost or tracking.",
        "hosting",
    )
    price: float = option(1.0, "MONEY", "For cost: the price of a kWh at the source.", "hosting")
    export_price: float | None = option(
        None, "MONEY", "For cost: what an exported kWh earns. Without it, the price.", "hosting"
    )
    curtailment_cost: float = option(
        0.0, "MONEY", "For cost: the charge for a kWh of curtailed PV.", "hosting", ge=0
    )
    target_kw: float | None = option(
        None, "KW", "For tracking: the real power wanted at the source.", "hosting"
    )
    target_kvar: float | None = option(
        None, "KVAR", "For tracking: the reactive power wanted at the source.", "hosting"
    )
    extra_cost: UserFunction = option(
        None,
        "",
        "A function of x, a Variables, that returns a convex quadratic CVXPY expression to add to "
        "the objective. In a series it is a rate, for each hour.",
        NO_FLAG,
    )

    method: Method = option(
        "auto",
        "WORD",
        "auto (a local optimum and a lower bound), local, or the semidefinite relaxations bfm "
        "and bim.",
        "validate",
    )
    gap: float = option(
        1e-3,
        "SHARE",
        "The proved distance from the optimum that counts as optimal.",
        "validate hosting",
        ge=0,
        lt=1,
    )
    recovery: Annotated[Literal["penalty", "post"], Lower] = option(
        "penalty",
        "WORD",
        "penalty or post: how delta currents are recovered.",
        "validate series hosting",
    )
    penalty: float | None = option(
        None,
        "WEIGHT",
        "The weight of the penalty on delta currents.",
        "validate series hosting",
        ge=0,
    )
    polish: bool = option(
        True, "", "Refine the relaxation's point with the exact solver.", "validate series hosting"
    )
    rho_cap: bool = option(
        True, "", "Cap the delta currents in the relaxation.", "validate series hosting"
    )
    solver: Annotated[Literal["auto", "clarabel", "mosek", "scs"], Lower] = option(
        "auto", "WORD", "The conic solver: auto, clarabel, mosek or scs.", "validate series hosting"
    )

    decimal: Annotated[Literal["point", "comma"], Lower] | None = option(
        None,
        "WORD",
        "point or comma: the decimal mark, where a table leaves doubt.",
        "solve hosting",
    )
    dates: Annotated[Literal["day-first", "month-first"], Lower] | None = option(
        None,
        "WORD",
        "day-first or month-first, where a table leaves doubt.",
        "solve validate hosting",
    )
    elements: dict[str, ElementOptions] = Field(
        default={},
        description='A dict for each "class.name", which may hold * and ?; later ones override '
        "earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each "
        "(lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; "
        "per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.",
    )
    buses: dict[str, BusOptions] = Field(default={})

    def without_functions(self) -> Self:
        """The study with no constraints or cost of the user's own."""
        return self.model_copy(update=dict.fromkeys(USER_FUNCTIONS))

    def with_functions_of(self, other: Study) -> Self:
        """The study with another's constraints and cost, so that those are read only once."""
        return self.model_copy(update={name: getattr(other, name) for name in USER_FUNCTIONS})


AnyStudy = TypeVar("AnyStudy", bound=Study)

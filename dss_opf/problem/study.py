"""A study's options: the same names in Python, on the command line and in the study file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from dss_opf.errors import InputError, did_you_mean
from dss_opf.tables.toml import read_toml

FORMAT = 1
# Each name for `control`, and the class of element that it stands for.
CONTROLS = {
    "pv": "pvsystem",
    "capacitors": "capacitor",
    "taps": "transformer",
    "storage": "storage",
    "generators": "generator",
    "loads": "load",
}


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


def _ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if pair[0] > pair[1]:
        raise ValueError("put the lower value first")
    return pair


Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
PerUnit = Annotated[float, Field(gt=0, le=2)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]


class Strict(BaseModel):
    """Options that refuse an unknown key and a number that is not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ElementOptions(Strict):
    """`[elements."class.name"]`. The name may hold `*` and `?`; later tables override earlier."""

    exclude: bool = False
    kw: Range | None = None
    kvar: Range | None = None
    kva: Annotated[float, Field(gt=0)] | None = None
    min_power_factor: PowerFactor | None = None
    cost: float | None = None
    per_leg: bool = False
    positions: Annotated[tuple[int, int], AfterValidator(_ordered)] | None = None
    gang: str | None = None


class BusOptions(Strict):
    """`[buses."name"]`: voltage limits for one bus, or for a pattern of names."""

    vmin: PerUnit | None = None
    vmax: PerUnit | None = None


class Study(Strict):
    """Everything that one solve can be told."""

    format: Literal[1] = 1
    control: Annotated[tuple[str, ...], BeforeValidator(_controls)] = ("pv", "capacitors", "taps")
    objective: Annotated[str, Lower] = "losses"
    vmin: PerUnit = 0.95
    vmax: PerUnit = 1.05
    source_pu: PerUnit | Literal["vmax"] | None = None
    hour: Annotated[float, Field(ge=0, le=1e6)] | None = None
    mode: Annotated[Literal["daily", "yearly"], Lower] | None = None
    limits_at: Annotated[Literal["service", "all"], Lower] = "service"
    ratings: Annotated[Literal["off", "normal", "emergency"], Lower] = "off"
    max_loading: Annotated[float, Field(gt=0, le=20)] = 1.0
    max_unbalance: Annotated[float, Field(gt=0, lt=0.5)] | None = None
    max_export_kw: float | None = None
    min_power_factor: PowerFactor | None = None
    min_load_share: Annotated[float, Field(ge=0, le=1)] = 0.5
    fair_curtailment: bool = False
    price: float = 1.0
    curtailment_cost: Annotated[float, Field(ge=0)] = 0.0
    target_kw: float | None = None
    target_kvar: float | None = None
    local_controls: Annotated[Literal["frozen", "live"], Lower] = "frozen"
    method: Annotated[Literal["auto", "local", "bfm", "bim"], Lower] = "auto"
    gap: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    recovery: Annotated[Literal["penalty", "post"], Lower] = "penalty"
    penalty: Annotated[float, Field(ge=0)] | None = None
    polish: bool = True
    rho_cap: bool = True
    solver: Annotated[Literal["auto", "clarabel", "mosek", "scs"], Lower] = "auto"
    decimal: Annotated[Literal["point", "comma"], Lower] | None = None
    dates: Annotated[Literal["day-first", "month-first"], Lower] | None = None
    elements: dict[str, ElementOptions] = {}
    buses: dict[str, BusOptions] = {}

    @model_validator(mode="after")
    def _limits_leave_room(self) -> Self:
        if self.vmin >= self.vmax:
            raise ValueError(f"vmin ({self.vmin}) must be below vmax ({self.vmax})")
        return self


AnyStudy = TypeVar("AnyStudy", bound=Study)
# Keys that hold a path, which a study file gives from its own folder.
_PATH_KEYS = ("prices", "profiles")


def load_study(kind: type[AnyStudy], file: str | Path | None, options: dict[str, Any]) -> AnyStudy:
    """The study file, if any, overridden by the `options` that are not None.

    A file may hold the keys of any kind of study, so that one file serves every command.
    """
    given = {key: value for key, value in options.items() if value is not None}
    stored: dict[str, Any] = {}
    if file is not None:
        kinds: list[type[Study]] = [Study, *Study.__subclasses__()]
        keys = {key for each in kinds for key in each.model_fields}
        for key, value in read_toml(Path(file)).items():
            name = key.lower().replace("-", "_")
            if name in _PATH_KEYS and isinstance(value, str):
                value = str(Path(file).parent / value.replace("\\", "/"))
            if name in kind.model_fields or name not in keys:
                stored[name] = value
        if isinstance(stored.get("format"), int) and stored["format"] > FORMAT:
            raise InputError(f"{file} has format {stored['format']}. Upgrade dss-opf to read it.")
    try:
        return kind.model_validate({**stored, **given})
    except ValidationError as error:
        raise _explain(error.errors()[0], kind, file, given) from None


def _explain(error: Any, kind: type[Study], file: Any, given: dict[str, Any]) -> InputError:
    place = [str(part) for part in error["loc"]]
    in_file = file is not None and bool(place) and place[0] not in given
    key = ".".join(place[:1] if place[:1] == ["source_pu"] else place)
    where = f"{file}: key '{key}'" if in_file else f"Option '{key}' (--{key.replace('_', '-')})"
    if error["type"] == "extra_forbidden":
        tables: dict[str, type[Strict]] = {"elements": ElementOptions, "buses": BusOptions}
        table = tables.get(place[0], kind)
        hint = did_you_mean(place[-1], table.model_fields)
        if isinstance(error["input"], dict) and table is not kind:
            hint = f' Put a name that has a dot in quotes: [{place[0]}."{".".join(place[1:])}"].'
        text = f"{where} is unknown.{hint or ' Use one of: ' + ', '.join(table.model_fields) + '.'}"
    else:
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if error["type"].startswith("less_than"):
            voltage = place[-1] in ("vmin", "vmax") or place[0] == "source_pu"
            reason += ", in per unit" if voltage else ", as a fraction and not in percent"
        text = f"{where} cannot be {error['input']!r}: {reason}." if place else f"{reason}."
    return InputError(text, file=str(file) if in_file else None)

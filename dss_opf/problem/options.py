"""How an option is declared. Its flag, its keyword and its key in the study file all follow."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model


class Options(BaseModel):
    """A group of options. It refuses an unknown key, and a number that is not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def option(default: Any, metavar: str, description: str, not_in: str = "", **bounds: Any) -> Any:
    """A field of `Options` that is also a flag, in every command but those `not_in` names."""
    flag: dict[str, Any] = {"metavar": metavar, "not_in": not_in.split()}
    return Field(default, description=description, json_schema_extra=flag, **bounds)


def combined(name: str, groups: Iterable[type[Options]]) -> Any:
    """One group with the options of several, in their order."""
    return create_model(name, __base__=tuple(reversed(dict.fromkeys(groups))))


def _ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if pair[0] > pair[1]:
        raise ValueError("put the lower value first")
    return pair


Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Ordered = AfterValidator(_ordered)
PerUnit = Annotated[float, Field(gt=0, le=2)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]

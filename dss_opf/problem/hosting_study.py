"""The options of a hosting study."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from dss_opf.problem.options import Lower, option
from dss_opf.problem.study import CONTROL_HELP, DEFAULT_CONTROLS, ControlList, Method, Study


def _names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str | int) for item in items):
        raise ValueError("give a list of bus names")
    words = [word.strip().lower() for item in items for word in str(item).split(",")]
    if not any(words):
        raise ValueError("name a bus, or leave the option out for all of them")
    return tuple(dict.fromkeys(word for word in words if word))


class HostingStudy(Study):
    """Everything that a hosting study can be told."""

    at: Annotated[tuple[str, ...], BeforeValidator(_names)] | None = option(
        None,
        "BUSES",
        "The buses, with commas; * and ? are patterns, and 675.2 is one phase. Default: all.",
    )
    control: ControlList = option(
        DEFAULT_CONTROLS,
        "LIST",
        f"What may move besides the new inverter's kvar. {CONTROL_HELP} none leaves out the "
        "figures with control.",
    )
    new_power_factor: float = option(
        0.9, "PF", "With control, the new inverter's lowest power factor.", ge=0.1, le=1
    )
    max_kw: float | None = option(
        None, "KW", "The largest system tried. Default: 2000 A on each phase.", ge=0.01, le=1e7
    )
    sharing: Annotated[Literal["proportional", "equal"], Lower] = option(
        "proportional",
        "WORD",
        "Export limits are proportional to what fits at each bus alone, or equal.",
    )
    local_controls: Annotated[Literal["frozen", "live"], Lower] = option(
        "frozen", "WORD", "frozen only."
    )
    method: Method = option("auto", "WORD", "auto or local only.")

    @model_validator(mode="after")
    def _can_be_done(self) -> Self:
        if self.local_controls == "live":
            raise ValueError(
                "Hosting cannot take --local-controls live: PV changes faster than taps do, so "
                "the feeder's own controls are held. Use --local-controls frozen"
            )
        if self.method in ("bfm", "bim"):
            raise ValueError(
                f"Hosting cannot take --method {self.method}: a relaxation is not exact when "
                "output is maximised. Use --method local"
            )
        return self

"""The options of a hosting study."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, create_model, model_validator

from dss_opf.problem.options import Lower, Options, option
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import (
    CONTROL_HELP,
    DEFAULT_CONTROLS,
    ControlList,
    Hour,
    Method,
    Mode,
    Study,
)

# Given as a flag or a keyword, each of these asks for a period.
PERIOD_FLAGS = ("steps", "step", "profiles")
# The options of a series that a period takes as they are.
PERIOD_OPTIONS = (
    *PERIOD_FLAGS, "profile_columns", "timestamps", "timezone", "start", "repeat_tables",
    "decimal", "dates", "workers", "scheduler",
)  # fmt: skip


def _as_in_a_series(name: str) -> Any:
    field = copy(SeriesStudy.model_fields[name])
    flag: Any = field.json_schema_extra
    field.json_schema_extra = {**flag, "not_in": []}
    return field.annotation, field


if TYPE_CHECKING:

    class _PeriodOptions(Options): ...
else:
    _PeriodOptions = create_model(
        "_PeriodOptions", __base__=Options, **{n: _as_in_a_series(n) for n in PERIOD_OPTIONS}
    )


def asking_for_a_period(options: dict[str, Any]) -> dict[str, Any]:
    """Flags or keywords, with `period` on if they imply it.

    The same keys in a study file do not, since the file may hold them for a series.
    """
    implied = options.get("period") is None and any(
        options.get(name) is not None for name in PERIOD_FLAGS
    )
    return {**options, "period": True} if implied else options


def _names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str | int) for item in items):
        raise ValueError("give a list of bus names")
    words = [word.strip().lower() for item in items for word in str(item).split(",")]
    if not any(words):
        raise ValueError("name a bus, or leave the option out for all of them")
    return tuple(dict.fromkeys(word for word in words if word))


class HostingStudy(_PeriodOptions, Study):
    """Everything that a hosting study can be told."""

    takes_sums: ClassVar[bool] = False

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
    period: bool = option(
        False,
        "",
        "Study a period in place of an instant, and add operating envelopes. --steps, --step and "
        "--profiles imply it.",
    )
    hour: Hour | None = option(
        None, "H", "The hour on OpenDSS's clock: the instant, or when a period's step 1 begins."
    )
    mode: Mode | None = option(
        None, "WORD", "daily or yearly: the shapes that --hour or a period reads, if it has both."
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
        if self.constraints or self.extra_cost:
            raise ValueError(
                "Hosting cannot take constraints or extra_cost: its new PV has no name to write "
                "them in. Use solve, on a feeder with that PV added"
            )
        if self.period and "storage" in self.control:
            raise ValueError(
                "Hosting over a period cannot take --control storage: its steps are studied "
                "apart, so a battery could be counted on when it is full. Leave storage out"
            )
        if self.period:
            self.as_series()
        return self

    def as_series(self) -> SeriesStudy:
        """The series that has this study's period, and nothing to move."""
        names = (*PERIOD_OPTIONS, "hour", "mode", "source_pu", "vmin", "vmax")
        given = {name: getattr(self, name) for name in names if name in self.model_fields_set}
        return SeriesStudy.model_validate({**given, "control": "none"})

"""Find, just before a solve, what would crash the engine or keep it busy for too long."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dss_opf import size_limits
from dss_opf.opendss.control_state import property_values


def problems(dss: Any) -> Iterator[str]:
    """Reasons not to solve. Take the first only: a later test may crash on an earlier fault."""
    for kind, key in ("energymeter", "Element"), ("recloser", "MonitoredObj"):
        for name, (element,) in property_values(dss, kind, key).items():
            if not element or (kind == "energymeter" and element.lower() == "vsource.source"):
                yield f"{kind}.{name} watches no line or transformer. Set its {key}."
    for name, (listed,) in property_values(dss, "gendispatcher", "GenList").items():
        for generator in set(_names(listed)) - set(dss.Generators.AllNames()):
            yield f"gendispatcher.{name} lists '{generator}', which is no generator. Correct it."
    dss.Command("MakeBusList")
    if (nodes := dss.Circuit.NumNodes()) > size_limits.MAX_NODES:
        yield (
            f"has {nodes:,} nodes, and the limit is {size_limits.MAX_NODES:,}. "
            "Study one feeder at a time."
        )
    for name, (listed,) in property_values(dss, "invcontrol", "MonBus").items():
        for bus in _names(listed):
            if dss.Circuit.SetActiveBus(bus.partition(".")[0]) < 0:
                yield f"invcontrol.{name} watches '{bus}', which is no bus. Correct its MonBus."


def _names(listed: str) -> list[str]:
    return [name.strip() for name in listed.lower().strip("[] ").split(",") if name.strip()]

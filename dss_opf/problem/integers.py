"""The integer variables: the positions of discrete controls, alone or ganged."""

from __future__ import annotations

from dataclasses import dataclass

from dss_opf.errors import InputError
from dss_opf.network.feeder import Network
from dss_opf.network.parts import with_ground
from dss_opf.problem.study import ElementOptions, Study


@dataclass(frozen=True)
class IntegerVariable:
    """One whole-numbered choice: a capacitor, a tap changer, or several ganged together."""

    elements: tuple[str, ...]
    low: int
    high: int
    position: int  # as the circuit stands, brought within the range


def build_integers(
    network: Network, study: Study, chosen: dict[str, ElementOptions]
) -> tuple[IntegerVariable, ...]:
    """The integer variables of a study."""
    gangs: dict[tuple[str, str], IntegerVariable] = {}
    for name, element in network.discrete.items():
        if element.control not in study.control or not (element.in_use or name in chosen):
            continue
        options = chosen.get(name, ElementOptions())
        live = with_ground(network.nodes.energised)[network.branches.nodes(element.branch)].any()
        if options.exclude or element.locked or not live:
            continue
        key = element.control, options.gang or name
        variable = gangs.get(key, IntegerVariable((), element.low, element.high, element.position))
        wanted_low, wanted_high = options.positions or (element.low, element.high)
        low, high = (
            max(variable.low, element.low, wanted_low),
            min(variable.high, element.high, wanted_high),
        )
        if low > high:
            raise InputError(
                f"{name} has positions {element.low} to {element.high}, and the study leaves it "
                "none of them. Correct its 'positions', or those of its gang.",
                element=name,
            )
        gangs[key] = IntegerVariable(
            (*variable.elements, name), low, high, min(max(variable.position, low), high)
        )
    return tuple(gangs.values())

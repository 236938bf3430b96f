"""A user's own constraints and costs: functions when they are given, and then plain numbers.

Only the numbers go on, so a lambda or a notebook's function works on Dask, and a result pickles.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from pydantic import PlainSerializer, PlainValidator

from dss_opf.errors import InputError, listing
from dss_opf.problem.sums import BoundedSums, QuadraticCost
from dss_opf.problem.variables import Variables

Read = TypeVar("Read", BoundedSums, QuadraticCost)
USER_FUNCTIONS = ("constraints", "extra_cost")
NO_FLAG = "solve series validate hosting"


@dataclass(frozen=True, eq=False)
class ByStep(Generic[Read]):
    """What a function gave at each step, or once if it never asked for the time."""

    each: tuple[Read, ...]
    by_number: bool = False  # whether it asked for the step's number

    def at(self, step: int) -> Read:
        """At a step, which counts from 0."""
        return self.each[step if len(self.each) > 1 else 0]

    @property
    def devices(self) -> list[str]:
        """Those that it names."""
        return list(dict.fromkeys(name for each in self.each for name in each.sums.devices))

    def summary(self) -> dict[str, str]:
        """For `summary.json`, and to tell whether a run that is resumed has the same."""
        digest = hashlib.sha256()
        names: dict[str, None] = {}
        for each in self.each:
            digest.update(_numbers(each).encode())
            names.update(dict.fromkeys(each.names))
        return {"text": listing([*filter(None, names)]), "digest": digest.hexdigest()[:16]}


def _numbers(read: BoundedSums | QuadraticCost) -> str:
    weights = read.sums.weights.sorted_indices()
    arrays = [weights.data, weights.indices, weights.indptr]
    if isinstance(read, BoundedSums):
        arrays += [read.bounds, read.sign]
    return repr([read.sums.devices, *(each.tolist() for each in arrays)])


def _function(value: Any) -> Any:
    if not (value is None or callable(value) or isinstance(value, ByStep)):
        raise ValueError(
            "give a Python function of x, such as lambda x: ... A study file can limit sums "
            "of powers in [groups]"
        )
    if callable(value):
        try:
            inspect.signature(value).bind(None)
        except TypeError:
            raise ValueError("let it take one argument, as lambda x: ... does") from None
    return value


def _described(value: Any) -> Any:
    return value.summary() if isinstance(value, ByStep) else value and repr(value)


UserFunction = Annotated[
    Callable[[Variables], Any] | None, PlainValidator(_function), PlainSerializer(_described)
]


def read_function(
    option: str,
    function: Callable[[Variables], Any],
    devices: Collection[str],
    controlled: Collection[str],
    hours: Sequence[float],
) -> ByStep[Any]:
    """Call the function of an option at the first of some hours, or at each if it asks which."""
    from dss_opf.problem import expressions

    read = expressions.read_constraints if option == "constraints" else expressions.read_cost
    found: list[Any] = []
    asked: set[str] = set()
    for step, hour in enumerate(hours, 1):
        x = Variables(devices, controlled, step, hour)
        if (returned := function(x)) is None:
            nothing = "[]" if option == "constraints" else "0"
            raise InputError(
                f"{option} returned None{f' at step {step}' * (step > 1)}. End the function "
                f"with a return, of {nothing} where nothing applies."
            )
        found.append(read(x, returned))
        asked |= x._asked
        if not asked:
            break
    if option == "constraints":
        # The solvers number the rows alike at every step.
        most = max(len(each.names) for each in found)
        found = [each.padded(most) for each in found]
    return ByStep(tuple(found), "step" in asked)

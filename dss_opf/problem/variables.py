"""What a user's own constraints and costs are written in."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from dss_opf.errors import InputError, did_you_mean
from dss_opf.problem.matching import with_class


class Variables:
    """The `x` that `constraints` and `extra_cost` are given: CVXPY expressions for the powers.

    Signs are OpenDSS's: a load consumes a positive kW, and any other device delivers it. In a
    series, these are the powers at each step in turn, so no constraint can limit a ramp or an
    energy. There are no voltages here: limit those with the option `buses`.
    """

    def __init__(
        self, devices: Collection[str], controlled: Collection[str], step: int, hour: float
    ) -> None:
        self._devices, self._controlled, self._time = devices, controlled, (step, hour)
        self._made: dict[tuple[str, str], Any] = {}
        self._asked: set[str] = set()

    def _variable(self, quantity: str, device: str = "") -> Any:
        import cvxpy as cp

        if (quantity, device) not in self._made:
            name = f"{quantity}[{device}]" if device else quantity
            self._made[quantity, device] = cp.Variable(name=name)
        return self._made[quantity, device]

    @property
    def kw(self) -> Mapping[str, Any]:
        """Each device's real power, by names such as "pvsystem.barn".

        A loop goes over the devices that get a setpoint. Any other can be asked for by name, and
        has the power that its script and its shapes set. The total is `sum(x.kw.values())`.
        """
        return _ByDevice(self, "kw")

    @property
    def kvar(self) -> Mapping[str, Any]:
        """Each device's reactive power, as for `kw`."""
        return _ByDevice(self, "kvar")

    @property
    def available_kw(self) -> Mapping[str, Any]:
        """The most that each device could give, which for PV follows the sun; as for `kw`.

        It is an expression too: add it or scale it, but do not divide by it or test it.
        """
        return _ByDevice(self, "available_kw")

    @property
    def source_kw(self) -> Any:
        """The real power that all sources deliver together. It is negative while exporting."""
        return self._variable("source_kw")

    @property
    def source_kvar(self) -> Any:
        """The reactive power that they deliver."""
        return self._variable("source_kvar")

    @property
    def step(self) -> int:
        """The step of a series, from 1. It is a number, and 1 for an instant."""
        self._asked.add("step")
        return self._time[0]

    @property
    def hour(self) -> float:
        """OpenDSS's clock at that step's end. It runs past 24, and is 0 for the snapshot."""
        self._asked.add("hour")
        return self._time[1]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"x has no '{name}', only kw, kvar, available_kw, source_kw, source_kvar, step and "
            "hour. Limit voltages with the option buses, or in dss_opf.relaxation_problem."
        )


class _ByDevice(Mapping[str, Any]):
    def __init__(self, variables: Variables, quantity: str) -> None:
        self._of, self._quantity = variables, quantity

    def __iter__(self) -> Iterator[str]:
        return iter(self._of._controlled)

    def __len__(self) -> int:
        return len(self._of._controlled)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower() in self._of._controlled

    def get(self, name: str, default: Any = None) -> Any:
        return default if name not in self else self.__getitem__(name)

    def __getitem__(self, name: str) -> Any:
        devices, wanted = self._of._devices, str(name).strip().lower()
        if wanted not in devices:
            hint = did_you_mean(with_class(wanted, devices), devices)
            raise InputError(
                f"x.{self._quantity}[{name!r}]: the feeder has no such load, generator, PV system "
                f"or battery in service.{hint} Give one name from `feeder.devices`; "
                f"`list(x.{self._quantity})` has those that get a setpoint.",
                element=wanted,
            )
        return self._of._variable(self._quantity, wanted)

    def __repr__(self) -> str:
        return f"<{self._quantity} of {', '.join(self) or 'no device'}>"

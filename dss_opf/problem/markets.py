"""What the downloads of electricity markets leave unsaid, each known by its headers."""

from __future__ import annotations

from dataclasses import dataclass, field

from dss_opf.tables.table import Table, header_key


@dataclass(frozen=True)
class Market:
    """Headers are spelt as `header_key` gives them."""

    name: str = ""
    signatures: tuple[str, ...] = ()  # the headers, with spaces between, of each of its layouts
    prices: tuple[str, ...] = ()  # the column with the whole price, where there are others
    unit: str = ""
    order: str | None = None
    zone: str | None = None
    ending: bool | None = None
    rows: dict[str, str] = field(default_factory=dict)  # the value in the rows with that price


_NORD_POOL_ZONES = "sys fi ee lv lt dk1 dk2 oslo se1 se2 se3 se4 no1 no2 no3 no4 no5"
MARKETS = (
    Market(
        "AEMO",
        ("settlementdate rrp",),
        ("rrp",),
        "$/MWh",
        "day-first",
        "Australia/Brisbane",
        ending=True,
        rows={"intervention": "0"},
    ),
    Market(
        "ERCOT",
        ("settlementpointprice", "lmp dstflag", "lmp repeatedhourflag", "operday"),
        ("settlementpointprice", "lmp"),
        "$/MWh",
        "month-first",
        "America/Chicago",
    ),
    Market(
        "PJM",
        ("totallmpda", "totallmprt"),
        ("totallmpda", "totallmprt"),
        "$/MWh",
        "month-first",
        rows={"rowiscurrent": "true"},
    ),
    Market(
        "CAISO",
        ("intervalstarttimegmt lmptype",),
        ("mw", "value", "prc"),
        "$/MWh",
        zone="America/Los_Angeles",
        rows={"lmptype": "lmp"},
    ),
    Market("NYISO", ("lbmp ptid",), ("lbmp",), "$/MWh", "month-first", "America/New_York"),
    Market("ENTSO-E", ("mtu",), order="day-first"),
    Market(
        "Nord Pool",
        ("deliverystart deliveryend", *(f"hours {zone}" for zone in _NORD_POOL_ZONES.split())),
        unit="/MWh",
        order="day-first",
        zone="Europe/Oslo",
    ),
    Market("Octopus", ("valueincvat validfrom",), unit="pence/kWh"),
)


def recognise(table: Table) -> Market:
    """The market whose download this is, or one of which nothing is known."""
    keys = {header_key(label) for label in table.labels.values()}
    # A column that is named as we ask has been put there by the user.
    if keys & {"priceperkwh", "price"}:
        return Market(order="day-first") if "mtu" in keys else Market()
    fitting = (m for m in MARKETS for headers in m.signatures if {*headers.split()} <= keys)
    return next(fitting, Market())

"""What the downloads of electricity markets leave unsaid, each known by its headers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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
_NORD_POOL = [
    f"{t} {zone}" for t in ("hours", "deliveryperiod") for zone in _NORD_POOL_ZONES.split()
]
MARKETS = (
    Market(
        "AEMO",
        ("settlementdate rrp", "settlementdate periodtype", "settlementdate scheduleddemand"),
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
    Market(
        "ISO New England",
        ("locationalmarginalprice locationid hourending",),
        ("locationalmarginalprice",),
        "$/MWh",
        "month-first",
        "America/New_York",
    ),
    Market(
        "SPP", ("gmtintervalend lmp",), ("lmp",), "$/MWh", "month-first", "America/Chicago", True
    ),
    Market("Elexon", ("settlementperiod systembuyprice",), (), "£/MWh", "day-first"),
    Market("Energinet", ("hourdk pricearea", "timedk pricearea"), unit="/MWh"),
    Market("ENTSO-E", ("mtu currency",), ("price",), "/MWh", "day-first"),
    Market("ENTSO-E", ("mtu",), order="day-first"),
    Market(
        "Nord Pool",
        ("deliverystart deliveryend", *_NORD_POOL),
        unit="/MWh",
        order="day-first",
        zone="Europe/Oslo",
    ),
    Market("Octopus", ("valueincvat validfrom",), unit="pence/kWh"),
)


def recognise(table: Table) -> Market:
    """The market whose download this is, or one of which nothing is known."""
    keys = {header_key(label) for label in table.labels.values()}
    fitting = (m for m in MARKETS for headers in m.signatures if {*headers.split()} <= keys)
    market = next(fitting, Market())
    if not keys & {"priceperkwh", "price"} - {*market.prices}:
        return market
    # The user has put that column there, in a unit of their own. The times are still the market's,
    # unless its headers are such as anybody might write.
    return replace(market, prices=(), unit="") if market.prices or not market.unit else Market()

"""Prices in the layouts that markets and pandas give them. The values are made up."""

import zipfile
from datetime import datetime, time
from itertools import pairwise

import openpyxl
import pandas as pd
import pytest

import dss_opf
from dss_opf.notes import caveats
from dss_opf.problem.price_table import read_prices
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study_file import load_study

# Each of these gives 0.04, 0.05 and -0.01 a kWh, from this time on and at this interval.
DOWNLOADS = {
    "ENTSO-E, spring": (
        '''"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"
"26.03.2023 01:00 - 26.03.2023 02:00","40.00","EUR"
"26.03.2023 02:00 - 26.03.2023 03:00","",""
"26.03.2023 03:00 - 26.03.2023 04:00","50.00","EUR"
"26.03.2023 04:00 - 26.03.2023 05:00","-10.00","EUR"
"26.03.2023 05:00 - 26.03.2023 06:00","-",""''',
        "2023-03-26 01:00+01:00",
        60,
    ),
    "ENTSO-E, autumn": (
        '''"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"
"29.10.2023 02:00 - 29.10.2023 03:00","40.00","EUR"
"29.10.2023 02:00 - 29.10.2023 03:00","50.00","EUR"
"29.10.2023 03:00 - 29.10.2023 04:00","-10.00","EUR"''',
        "2023-10-29 02:00+02:00",
        60,
    ),
    "ENTSO-E, quarter hours": (
        '''"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",\
"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"
"30/03/2025 01:30:00 - 30/03/2025 01:45:00","BZN|NL","Without Sequence","40","",""
"30/03/2025 01:45:00 (CET) - 30/03/2025 03:00:00 (CEST)","BZN|NL","Without Sequence","50","",""
"30/03/2025 03:00:00 - 30/03/2025 03:15:00","BZN|NL","Without Sequence","-10","",""''',
        "2025-03-30 01:30+01:00",
        15,
    ),
    "ENTSO-E, UTC": (
        """MTU (UTC),Day-ahead Price (EUR/MWh)
04/03/2025 00:00:00 - 04/03/2025 00:15:00,40
04/03/2025 00:15:00 - 04/03/2025 00:30:00,50
04/03/2025 00:30:00 - 04/03/2025 00:45:00,-10""",
        "2025-03-04 00:00Z",
        15,
    ),
    "AEMO": (
        """REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE
VIC1,2025/03/01 00:05:00,4310.5,40,TRADE
VIC1,2025/03/01 00:10:00,4290.1,50,TRADE
VIC1,2025/03/01 00:15:00,4275.9,-10,TRADE""",
        "2025-03-01 00:00+10:00",
        5,
    ),
    "AEMO, MMS": (
        """C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2025/03/01,00:15:09
I,DISPATCH,CASE_SOLUTION,2,SETTLEMENTDATE,RUNNO,TOTALOBJECTIVE
D,DISPATCH,CASE_SOLUTION,2,"2025/03/01 00:05:00",1,-7000
I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,INTERVENTION,RRP,ROP,LASTCHANGED,RAISEREGRRP
D,DISPATCH,PRICE,5,"2025/03/01 00:05:00",1,SA1,0,40,41,"2025/03/01 00:00:04",3
D,DISPATCH,PRICE,5,"2025/03/01 00:05:00",1,SA1,1,99,99,"2025/03/01 00:00:04",3
D,DISPATCH,PRICE,5,"2025/03/01 00:10:00",1,SA1,0,50,51,"2025/03/01 00:05:03",3
D,DISPATCH,PRICE,5,"2025/03/01 00:15:00",1,SA1,0,-10,-9,"2025/03/01 00:10:05",3
C,"END OF REPORT",9""",
        "2025-03-01 00:00+10:00",
        5,
    ),
    "ERCOT, autumn": (
        """DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag
11/03/2024,02:00,HB_NORTH, 50,Y
11/03/2024,02:00,HB_NORTH, 40,N
11/03/2024,03:00,HB_NORTH, -10,N""",
        "2024-11-03 01:00-05:00",
        60,
    ),
    "ERCOT, spring": (
        """Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price
03/10/2024,01:00,N,HB_NORTH,40
03/10/2024,02:00,N,HB_NORTH,50
03/10/2024,04:00,N,HB_NORTH,-10""",
        "2024-03-10 00:00-06:00",
        60,
    ),
    "ERCOT, real time": (
        """DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,\
SettlementPointPrice,DSTFlag
06/01/2024,24,3,HB_WEST,HU,40,N
06/01/2024,24,4,HB_WEST,HU,50,N
06/02/2024,1,1,HB_WEST,HU,-10,N""",
        "2024-06-01 23:30-05:00",
        15,
    ),
    "Nord Pool": (
        """Elspot Prices in EUR/MWh;;
Data was last updated 05-03-2021;;
;Hours;SE3
04-03-2021;00\xa0-\xa001;40,00
04-03-2021;01\xa0-\xa002;50,00
04-03-2021;02\xa0-\xa003;-10,00
;Min;-10,00
;Max;50,00
;Average;26,67
;Off-peak 1;26,67""",
        "2021-03-04 00:00+01:00",
        60,
    ),
    "Nord Pool, a web page": (
        "<html><table><tr><td colspan=3>Elspot Prices in EUR/MWh</td></tr>"
        "<tr><td></td><td>Hours</td><td>FI</td></tr>"
        "<tr><td>04-03-2021</td><td>22&nbsp;-&nbsp;23</td><td>40,00</td></tr>"
        "<tr><td>04-03-2021</td><td>23&nbsp;-&nbsp;00</td><td>50,00</td></tr>"
        "<tr><td>05-03-2021</td><td>00&nbsp;-&nbsp;01</td><td>-10,00</td></tr></table></html>",
        "2021-03-04 22:00+01:00",
        60,
    ),
    "Nord Pool, portal": (
        """Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)
01.07.2025 00:00:00;01.07.2025 01:00:00;40.00
01.07.2025 01:00:00;01.07.2025 02:00:00;50.00
01.07.2025 02:00:00;01.07.2025 03:00:00;-10.00""",
        "2025-07-01 00:00+02:00",
        60,
    ),
    "PJM": (
        """datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,\
system_energy_price_da,total_lmp_da,congestion_price_da,row_is_current
7/1/2024 4:00:00 AM,7/1/2024 12:00:00 AM,1,PJM-RTO,39,40,1,TRUE
7/1/2024 5:00:00 AM,7/1/2024 1:00:00 AM,1,PJM-RTO,49,50,1,TRUE
7/1/2024 6:00:00 AM,7/1/2024 2:00:00 AM,1,PJM-RTO,-11,-10,1,TRUE""",
        "2024-07-01 00:00-04:00",
        60,
    ),
    "CAISO": (
        """INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,LMP_TYPE,MW
2024-02-01T10:00:00-00:00,2024-02-01T11:00:00-00:00,2024-02-01,3,0,N1,LMP,-10
2024-02-01T08:00:00-00:00,2024-02-01T09:00:00-00:00,2024-02-01,1,0,N1,LMP,40
2024-02-01T09:00:00-00:00,2024-02-01T10:00:00-00:00,2024-02-01,2,0,N1,LMP,50
2024-02-01T08:00:00-00:00,2024-02-01T09:00:00-00:00,2024-02-01,1,0,N1,MCC,2""",
        "2024-02-01 00:00-08:00",
        60,
    ),
    "NYISO": (
        """Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)
01/02/2024 00:00,WEST,61752,40,1
01/02/2024 01:00,WEST,61752,50,1
01/02/2024 02:00,WEST,61752,-10,1""",
        "2024-01-02 00:00-05:00",
        60,
    ),
    "ENTSO-E, the currency in each cell": (
        """MTU (CET),Day-ahead Price [EUR/MWh]
04.03.2019 00:00 - 04.03.2019 01:00,40.00 EUR
04.03.2019 01:00 - 04.03.2019 02:00,50.00 EUR
04.03.2019 02:00 - 04.03.2019 03:00,-10.00 EUR""",
        "2019-03-04 00:00+01:00",
        60,
    ),
    "Nord Pool, two rows of header": (
        """Delivery Start (CET);Delivery End (CET);SE3;SE3
;;Price (EUR);Volume (MW)
01.07.2025 00:00:00;01.07.2025 00:15:00;40,00;9
01.07.2025 00:15:00;01.07.2025 00:30:00;50,00;9
01.07.2025 00:30:00;01.07.2025 00:45:00;-10,00;9""",
        "2025-07-01 00:00+02:00",
        15,
    ),
    "Nord Pool, one day under its date": (
        "EUR/MWh\n04-03-2021;SE3\n00 - 01;40,00\n01 - 02;50,00\n02 - 03;-10,00\nMin;-10,00",
        "1970-01-01 00:00",
        60,
    ),
    "AEMO, with a column of the user's": (
        """SETTLEMENTDATE,RRP,price_per_kwh
2025/03/01 00:30:00,1,0.04
2025/03/01 01:00:00,1,0.05
2025/03/01 01:30:00,1,-0.01""",
        "2025-03-01 00:00+10:00",
        30,
    ),
    "ISO New England, autumn": (
        '''"C","A title"
"H","Date","Hour Ending","Location ID","Locational Marginal Price","Energy Component"
"H","Date","HE","String","Number","Number"
"D","11/02/2025","02","4000",40,1
"D","11/02/2025","02X","4000",50,1
"D","11/02/2025","03","4000",-10,1
"T","3 lines"''',
        "2025-11-02 01:00-04:00",
        60,
    ),
    "SPP": (
        """Interval,GMTIntervalEnd,Settlement Location,LMP,MLC
03/04/2025 01:00:00,03/04/2025 07:00:00,A,40,1
03/04/2025 02:00:00,03/04/2025 08:00:00,A,50,1
03/04/2025 03:00:00,03/04/2025 09:00:00,A,-10,1""",
        "2025-03-04 00:00-06:00",
        60,
    ),
    "SMARD": (
        """Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen
02.01.2024 00:00;02.01.2024 01:00;40,00
02.01.2024 01:00;02.01.2024 02:00;50,00
02.01.2024 02:00;02.01.2024 03:00;-10,00""",
        "2024-01-02 00:00",
        60,
    ),
    "newest first, time last": (
        """rate,valid_to,valid_from
-0.01,2024-01-02T01:30Z,2024-01-02T01:00Z
0.05,2024-01-02T01:00Z,2024-01-02T00:30Z
0.04,2024-01-02T00:30Z,2024-01-02T00:00Z""",
        "2024-01-02 00:00Z",
        30,
    ),
    "settlement periods": (
        "Settlement Date,Settlement Period,Price (£/MWh)\n"
        "2024-01-02,3,40\n2024-01-02,4,50\n2024-01-02,5,-10",
        "2024-01-02 01:00",
        30,
    ),
    "ends, with units and a total": (
        "Interval ending,Spot\n,$/MWh\n2024-01-02 00:30,40\n2024-01-02 01:00,50\n"
        "2024-01-02 01:30,-10\nTotal,80\nSource: our own",
        "2024-01-02 00:00",
        30,
    ),
    "pandas, a Series with no name": (
        ",0\n2024-01-02 00:00:00,0.04\n2024-01-02 00:20:00,0.05\n2024-01-02 00:40:00,-0.01",
        "2024-01-02 00:00",
        20,
    ),
    "pandas, row numbers": (
        ",when,eur_mwh\n0,2024-01-02 00:00,40\n1,2024-01-02 00:20,50\n2,2024-01-02 00:40,-10",
        "2024-01-02 00:00",
        20,
    ),
    "no header": (
        "2024-01-02 00:00,0.04\n2024-01-02 00:20,0.05\n2024-01-02 00:40,-0.01",
        "2024-01-02 00:00",
        20,
    ),
    "Unix times": (
        "t,price,unit\n1704153600,40,EUR/MWh\n1704155400,0.05,EUR/kWh\n1704157200,-10,EUR/MWh",
        "2024-01-02 00:00Z",
        30,
    ),
    "year, month, day": (
        "# Prices in USD per MWh\nYear,Month,Day,Hour,Minute,LMP\n"
        "2024,1,2,5,0,40\n2024,1,2,5,30,50\n2024,1,2,6,0,-10",
        "2024-01-02 05:00",
        30,
    ),
}
PRICES = [0.04, 0.05, -0.01]
EPOCH = datetime(1970, 1, 1)


@pytest.fixture
def prices(tmp_path):
    def read(source, **options):
        if isinstance(source, str) and ".xlsx" not in source:
            (tmp_path / "p.csv").write_text(source + "\n", "utf-8")
            source = tmp_path / "p.csv"
        return read_prices(load_study(SeriesStudy, None, {"prices": source, **options}))

    return read


def values(table):
    return pytest.approx(table.columns["price"].tolist())


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_read_as_it_is(prices, name):
    content, start, minutes = DOWNLOADS[name]
    table = prices(content)
    assert values(table) == PRICES
    assert table.time_at(0).isoformat() == datetime.fromisoformat(start).isoformat()
    assert table.interval_s == 60 * minutes


@pytest.mark.parametrize("name", ["ENTSO-E, autumn", "AEMO", "ERCOT, autumn", "PJM", "SMARD"])
def test_a_download_newest_first_or_through_pandas(prices, tmp_path, name):
    header, *rows = DOWNLOADS[name][0].split("\n")
    assert values(prices("\n".join([header, *rows[::-1]]))) == PRICES
    frame = pd.read_csv(tmp_path / "p.csv", sep=";" if ";" in header else ",")
    assert values(prices(frame)) == PRICES
    assert values(prices(frame.to_csv())) == PRICES


def a_day(row, minutes):
    """4 March 2025, with prices of 0, 0.01, 0.02 and so on. A row runs from `s` to `e`."""
    edges = pd.date_range("2025-03-04", "2025-03-05", freq=f"{minutes}min")
    return "\n".join(
        row.format(s=s, e=e, n=i + 1, h=i * minutes / 60, d=i * minutes / 1440, ns=s.value)
        + f";{i / 100}"
        for i, (s, e) in enumerate(pairwise(edges))
    )


@pytest.mark.parametrize(
    ("header", "row", "minutes"),
    [
        ("Fra;Til", "{s:%Y-%m-%d %H.%M};{e:%Y-%m-%d %H.%M}", 30),
        ("Aika", "4.3.2025 klo {s.hour}.{s:%M}", 30),
        ("", "{s:%Y-%m-%d %H}", 120),
        ("period", "{s:%Y-%m-%dT%H}", 120),
        ("Date (HE)", "2025-03-04 {n:02}", 60),
        ("wann", "4. März 2025 {s:%H:%M}", 30),
        ("when", "Tue Mar 04 {s:%H:%M:%S} 2025", 30),
        ("when", "{s:%H:%M %d.%m.%Y}", 30),
        ("ts", "{ns}", 30),
        ("Data;Ora", "20250304;{n}", 60),
        ("Date;End time", "2025-03-04;{e:%H:%M}", 30),
        ("Date;Time", "2025-03-04;{e:%H:%M}", 30),
        ("Date;Time", "20250304;{s:%H%M}", 30),
        ("Year;Month;Day;Hour;Minute", "2025;Mar;4;{s:%H;%M}", 30),
        ("Time", "{h}", 30),
        ("t", "{d:.6f}", 30),
        ("Zeit [h]", "{h}", 30),
        ("step;hour", "{n};{h}", 30),
        ("Settlement Period", "{n}", 30),
        ("date;hour;period", "2025-03-04;{s.hour};P1", 60),
    ],
)
def test_a_day_in_any_spelling_of_its_times(prices, header, row, minutes):
    table = prices(f"{header};price\n{a_day(row, minutes)}")
    assert values(table) == [i / 100 for i in range(1440 // minutes)]
    assert table.interval_s == 60 * minutes
    first = table.time_at(0).replace(tzinfo=None)
    assert first == (datetime(2025, 3, 4) if "s:" in row or "2025" in row or "ns" in row else EPOCH)


@pytest.mark.parametrize("form", ["Hour {n}", "HE{n:02}", "{h:02}:00", "{h:02}:00-{n:02}:00"])
def test_a_row_for_each_day_and_a_column_for_each_hour(prices, form):
    hours = [form.format(h=h, n=h + 1) for h in range(24)]
    frame = pd.DataFrame([range(24), range(24, 48)], ["2025-03-04", "2025-03-05"], hours) / 100
    table = prices(frame.assign(Average=9).to_csv(index_label="Delivery day"))
    assert values(table) == [i / 100 for i in range(48)]
    assert (table.time_at(0), table.interval_s) == (datetime(2025, 3, 4), 3600)


def test_numbered_columns_beside_a_time_of_day_are_buses(prices):
    times = pd.date_range("2025-03-04", periods=3, freq="h")
    frame = pd.DataFrame(dict.fromkeys(range(1, 31), 7.0), times).assign(**{"31": PRICES})
    assert values(prices(frame.to_csv(), price_column="31")) == PRICES


def test_omie_on_the_long_day(prices):
    rows = "".join(f"2025;10;26;{n};7;{n};\n" for n in range(1, 101))
    table = prices(f"MARGINALPDBC;\n{rows}*", price_zone="ES")
    assert (values(table), table.interval_s) == ([n / 1000 for n in range(1, 101)], 900)
    assert table.time_at(24 * 3600) == datetime(2025, 10, 26, 23)


def test_zones_in_merged_cells_above_their_prices_and_volumes(prices, tmp_path):
    top = [["Delivery Start (CET)", "Delivery End (CET)", "SE3", None, "SE4", None]]
    top += [[None, None, *["Price (EUR)", "Volume (MW)"] * 2]]
    edges = pairwise(pd.date_range("2025-03-04", periods=4, freq="h"))
    rows = [[*edge, 7, 9, price, 9] for edge, price in zip(edges, (40, 50, -10), strict=True)]
    assert values(prices(workbook(tmp_path / "b.xlsx", S=top + rows), price_zone="SE4")) == PRICES


def test_pandas_with_two_levels_of_columns(prices):
    times = pd.date_range("2025-03-04", periods=3, freq="20min", name="time")
    frame = pd.DataFrame({("price", "A"): 7.0, ("price", "B"): PRICES}, times)
    for source in (frame, frame.to_csv(), frame.rename_axis(columns=[None, "zone"]).to_csv()):
        table = prices(source, price_zone="B")
        assert (values(table), table.interval_s) == (PRICES, 1200)


@pytest.mark.parametrize(
    "content",
    [
        "hour,price\nTotal,0.08\n1,0.04\n2,0.05\n3,-0.01",
        "hour,price\n1,0.04\n2,0.05\n3,-0.01\n,0.08",
        "hour,price\n1,0.04\n2,0.05\n3,-0.01\nMoyenne,0.03",
        "hour,price\n,-\n1,０．０４\n2,0.05\n3,0.01-",
        "note,hour,price\n,1,0.04\npeak,2,0.05\n,3,-0.01",
        "hour,price,as of\n1,0.04,2025-01-15 10:00\n2,0.05,2025-01-15 10:00\n"
        "3,-0.01,2025-01-15 10:00",
        "time,price,updated\n0:00,0.04,2025-01-15\n1:00,0.05,2025-01-16\n2:00,-0.01,2025-01-15",
        "hour,SpotGBPMWh\n1,40\n2,50\n3,-10",
        "hour,Price （EUR/M Wh）\n1,40\n2,50\n3,-10",
        "date,time,price\n2025-03-04,0:00,0.04\n,1:00,0.05\n,2:00,-0.01",
        "from_hour,to_hour,price\n0,1,0.04\n1,2,0.05\n2,3,-0.01",
        "hour,period,min,price\n0,1,0.01,0.04\n1,1,0.02,0.05\n2,2,0,-0.01",
    ],
)
def test_three_hours_among_what_is_not_theirs(prices, content):
    table = prices(content)
    assert (values(table), table.interval_s) == (PRICES, 3600)


def test_what_only_looks_like_a_time_is_not_one(prices):
    assert values(prices("tariff\n25000\n26000\n27000")) == [25000, 26000, 27000]
    assert values(prices("period,price\n1,0.04\n2,0.05\n1,-0.01")) == PRICES
    week = (
        "day,time,price\nFri,0:00,1\nFri,8:00,2\nFri,16:00,3\nSat,0:00,4\nSat,8:00,5\nSat,16:00,6"
    )
    assert values(prices(week)) == [1, 2, 3, 4, 5, 6]
    assert values(prices("step,price,valid from\n1,1,2025-01-01\n2,2,2025-01-01")) == [1, 2]
    assert values(prices(pd.DataFrame({"tariff": PRICES}, [0, 2, 4]))) == PRICES


def test_a_zone_in_the_remarks_counts(prices):
    table = prices("# Times are in UTC\ntime,price\n2025-07-01 00:00,1", timezone="Europe/Berlin")
    assert table.time_at(0).isoformat() == "2025-07-01T02:00:00+02:00"
    table = prices("time (UTC),price\n00:00,1\n01:00,1", timezone="Europe/Berlin")
    assert "cannot move them" in caveats(table.table.notes)[0]


@pytest.mark.parametrize("zone", ["Europe/Rome", "America/Chicago"])
@pytest.mark.parametrize("minutes", [60, 30])
def test_intervals_that_are_numbered_through_the_long_and_the_short_day(prices, zone, minutes):
    local = pd.date_range("2024-03-01", "2024-11-10", freq=f"{minutes}min", tz=zone)[:-1]
    frame = pd.DataFrame({"day": local.date, "price": range(len(local))})
    frame["n"] = frame.groupby("day").cumcount() + 1
    table = prices(frame)
    assert table.columns["price"].tolist() == frame.price.tolist()
    noon = table.elapsed_s(datetime(2024, 7, 1, 12)) / table.interval_s
    assert local[int(noon)] == pd.Timestamp("2024-07-01 12:00", tz=zone)


@pytest.mark.parametrize(
    ("content", "expected", "minutes"),
    [
        ("time,price\n00:00-06:00,1\n06:00-09:00,2\n09:00-24:00,3", [1, 1, 2] + [3] * 5, 180),
        ("from,to,price\n06:00,22:00,2\n22:00,06:00,1", [2, 2, 1], 480),
        ("from,to,price\n00:00,00:29,1\n00:30,00:59,2", [1, 2], 30),
        (
            "MTU,price\n30.09.2025 23:00 - 01.10.2025 00:00,1\n"
            "01.10.2025 00:00 - 01.10.2025 00:15,2",
            [1, 1, 1, 1, 2],
            15,
        ),
    ],
)
def test_ranges_may_differ_in_length(prices, content, expected, minutes):
    table = prices(content)
    assert (values(table), table.interval_s) == (expected, 60 * minutes)


WIDE = "Hours,SE1,SE3,Volume (MWh)\n00 - 01,1,40,9\n01 - 02,2,50,9\n02 - 03,3,-10,9"
LONG = "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag\n" + "\n".join(
    f"01/02/2024,0{hour}:00,{point},{price if point == 'LZ_WEST' else 7},N"
    for hour, price in enumerate((40, 50, -10), 1)
    for point in ("HB_WEST", "LZ_WEST")
)


def test_several_columns_or_zones_are_named_with_the_option(prices):
    with pytest.raises(dss_opf.InputError, match=r"'SE1', 'SE3'\. Choose.*--price-column"):
        prices(WIDE)
    with pytest.raises(dss_opf.InputError, match=r"'HB_WEST', 'LZ_WEST'\. Choose.*--price-zone"):
        prices(LONG)
    for table in (WIDE, LONG):
        with pytest.raises(dss_opf.InputError, match="nothing for --price-zone 'north'"):
            prices(table, price_zone="north")
    with pytest.raises(dss_opf.InputError, match="several values"):
        prices(LONG, price_zone="west")
    assert values(prices(WIDE, price_column="se3")) == PRICES
    assert values(prices(WIDE, price_zone="SE3")) == PRICES
    assert values(prices(LONG, price_zone="lz_west")) == PRICES


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("hour,LMP\n1,40\n2,50", "--price-unit MWh"),
        ("hour,price\n1,0.1\n2,9999\n3,0.1", "is 9999 in line 3"),
        ("date,hour,price\n2025-03-04,12,1\n2025-03-04,13,1", "give --timestamps start"),
        ("hour,price (EUR/MWh)\n1,40\n2,-9999", "may mark a gap"),
        ("hour,price (EUR/MWh)\n1,0.1\n2,0.2", "never exceeds 0.0002"),
        ("hour,price,export\n1,0.1,0\n2,0.2,0", "ignored: 'export'"),
        ("hour,load (kW)\n1,0.1\n2,0.2", "for want of any other"),
        ("time,price\n2024-03-31 01:00,1\n2024-03-31 03:00,1\n2024-03-31 04:00,1", "of the clock"),
    ],
)
def test_what_could_mislead_is_a_caveat(prices, content, said):
    assert [said in note for note in caveats(prices(content).table.notes)] == [True]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("hour,price ($/kWh)\n1,1", {"price_unit": "MWh"}, "but --price-unit is MWh"),
        ("hour,price,unit\n1,1,ct/kWh\n2,1,EUR/kWh", {}, "mixes the units"),
        ("EUR/MWh or ct/kWh\nhour,price\n1,1", {}, "--price-unit kWh or"),
        ("time (UTC),price\n2024-03-31 01:00,1\n2024-03-31 03:00,1\n2024-03-31 04:00,1", {}, "gap"),
        ("time,price\n2024-01-01 01:00,1\n2024-01-01 02:00,\n2024-01-01 03:00,1", {}, "is empty"),
        ("time,price\n0,1\n15,1", {}, r"unit in the header, as in 'time \(h\)'"),
        ("time,price\n9999-12-31 23:00,1", {}, "not a date"),
        ("x,price\n2025-03-04 a,1\n2025-03-04 b,1", {}, "not a date"),
        ("when,price\nfirst 00:00,1\nfirst 00:30,2", {}, "not a date"),
        ("time,price\n00:00 - 01:00,1\n02:00 - 03:00,2", {}, "there is a gap"),
    ],
)
def test_a_doubt_is_refused(prices, content, options, message):
    with pytest.raises(dss_opf.InputError, match=message):
        prices(content, **options)


def test_the_unit_may_be_given(prices):
    table = prices("hour,LMP\n1,40\n2,50\n3,-10", price_unit="mwh")
    assert values(table) == PRICES and not caveats(table.table.notes)


def test_a_whole_day_up_to_midnight_is_stamped_by_its_ends(prices):
    day = pd.Series(0.1, pd.date_range("2024-01-02 00:30", periods=48, freq="30min"))
    assert prices(day).time_at(0) == datetime(2024, 1, 2)
    assert "--timestamps start" in caveats(prices(day).table.notes)[0]
    assert prices(day, timestamps="start").time_at(0) == datetime(2024, 1, 2, 0, 30)
    assert prices(day[:4], timestamps="end").time_at(0) == datetime(2024, 1, 2)


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


def test_workbooks_and_archives(prices, tmp_path):
    path, day = tmp_path / "b.xlsx", datetime(2024, 1, 2)
    top = [["Spot"], [], ["Date", "Time", "Spot"], [None, None, "EUR/MWh"]]
    rows = [[day, time(0, 20 * at), price] for at, price in enumerate((40, 50.0, -10))]
    table = prices(workbook(path, Notes=[["Read me"]], Data=top + rows), decimal="comma")
    assert (values(table), table.time_at(0), table.interval_s) == (PRICES, day, 1200)

    workbook(path, High=[["price"], [9]], Low=[["price"], *([price] for price in PRICES)])
    with pytest.raises(dss_opf.InputError, match=r"sheets High, Low.*b\.xlsx#High"):
        prices(str(path))
    assert values(prices(f"{path}#low")) == PRICES
    with pytest.raises(dss_opf.InputError, match="no sheet 'lo'"):
        prices(f"{path}#lo")

    header, times = ["time", "price"], pd.date_range("2024-01-31 22:00", periods=3, freq="h")
    rows = [list(row) for row in zip(times, PRICES, strict=True)]
    assert values(prices(workbook(path, Jan=[header, *rows[:2]], Feb=[header, rows[2]]))) == PRICES

    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("PRICE.CSV", DOWNLOADS["AEMO, MMS"][0])
    assert values(prices(tmp_path / "p.zip")) == PRICES


@pytest.mark.parametrize(
    "content",
    [
        "time,Spot\n00:00,40 €/MWh\n01:00,50 €/MWh\n02:00,-10 €/MWh",
        "price\n$40/MWh\n$50/MWh\n-$10/MWh",
        "hour;price (EUR/kWh)\n1;0,04 EUR/kWh\n2;0,05 EUR / kWh\n3;-0,01 EUR/kWh",
    ],
)
def test_prices_may_carry_their_unit(prices, content):
    assert values(prices(content)) == [0.04, 0.05, -0.01]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("price\n40 €/MWh\n5 ct/kWh", "mixes units"),
        ("price\n40 €/MWh\n50", "mixes units"),
        ("price (€/kWh)\n40 €/MWh", "but states the unit"),
        ("price_per_kwh\n40 €/MWh", "but states the unit"),
    ],
)
def test_a_cells_unit_must_be_that_of_all(prices, content, words):
    with pytest.raises(dss_opf.InputError, match=words):
        prices(content)


@pytest.mark.parametrize(
    ("bounds", "warned"),
    [
        ("00:00 01:00 03:00 04:00 05:00", "01:00 - 03:00 is read as 2 hours"),
        ("01:30 01:45 03:00 03:15", "01:45 - 03:00 is read as 1.25 hours"),
        ("02:30 02:45 02:00 02:15 02:30", "02:45 - 02:00 is read as 23.25 hours"),
        ("10:00 11:00 13:00 14:00", ""),
    ],
)
def test_a_change_of_the_clock_in_ranges_with_no_date_is_a_warning(prices, bounds, warned):
    rows = [f"{start} - {end},0.1" for start, end in pairwise(bounds.split())]
    notes = caveats(prices("\n".join(["time,price", *rows])).table.notes)
    assert [warned in note for note in notes] == [True] * bool(warned)

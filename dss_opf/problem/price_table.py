"""The price of a kWh from a table: which column, which rows, and in what unit."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.problem.markets import Market, recognise
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.series_tables import TimeTable, in_order, note_unused, read_rows, share_a_table
from dss_opf.tables import choice, numbers, units
from dss_opf.tables.table import Table, header_key
from dss_opf.tables.time_columns import TimeColumns, find_time_columns

_NAMED = ("price_per_kwh", "price")
# The header of a column of export prices, whatever unit follows it.
_EXPORT = re.compile(r"\W*export[\W_]*price", re.IGNORECASE)
_LIKE_EXPORT = re.compile(r"export|feed.?in|sell", re.IGNORECASE)
_PRICE = re.compile(r"pri[cjxs]|preis|precio|prezzo|lb?mp|rrp|tarif|rate|cost|(/|per)\W?[km]wh")
_OTHER_QUANTITY = re.compile(
    r"volume|demand|load|quantity|temp|^pvsystem\.|^generator\.|^storage\.|[(\[][kmg]?wh?[)\]]"
    r"|(?<![a-z])(id|index)$"
)
_PER = re.compile(
    r"(?:(?<![a-z])|(?<=per)|(?<=eur)|(?<=usd))(mega|[kmg]?(?=wh)|[mg](?=w(?![a-z])))"
    r"|([kmg])wh(?![a-z])"
)
_PER_IN_PROSE = re.compile(r"(\S+ ?(?:/|per) ?[kmg]wh)")
_KWH = {"": 1e-3, "k": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_SMALL_COINS = re.compile(
    r"¢|cent(?!r)|pence|(?<![a-z])(c|cts?|p|rp|[oöø]re|paise|mills)(?![a-z$])"
)
_NO_VALUE = re.compile(r"-9{4,}([.,][09]*)?")
# In dollars or euros a kWh. Markets cap single prices at about 20, and typical ones are near 0.1.
_HIGHEST_TYPICAL, _HIGHEST, _LOWEST_PEAK = 5.0, 50.0, 0.002


def read_prices(study: SeriesStudy) -> TimeTable | None:
    """The study's prices for a kWh, in the columns `price` and `export_price`, or in either."""
    if study.prices is None:
        return None
    table = read_rows(study.prices, (*_NAMED, "rrp"), study)
    market, times = recognise(table), find_time_columns(table, _NAMED)
    for column in table.columns:
        if wanted := market.rows.get(header_key(column)):
            table = choice.rows_with(table, wanted, [column]) or table
    others = [name for name in table.columns if name not in times.every]
    table, chosen = _choose_both(table, times, others, market, study)
    sources = tuple(chosen.values())
    table, timeline = in_order(table, times, [*sources], study, market)
    prices, stated = {}, {}
    for name, column in chosen.items():
        table = _with_unit_in_header(table, column)
        kwh, in_coins = stated[name] = _unit(table, column, market, study)
        prices[name] = table.numbers(column, required=True) / kwh
        size = np.abs(prices[name]) / (100 if in_coins else 1)
        _note_implausible(table, column, size, kwh, study)
    if len(chosen) > 1:
        _check_alike(table, sources, *stated.values())
    if not share_a_table(study):
        # A market's download has many columns that only describe its rows.
        unused = [n for n in others if n not in sources]
        unused = [n for n in unused if not market.name or _is_price(table, n)]
        remedy = f" The prices are '{table.labels[sources[0]]}'; --price-column chooses another."
        if "export_price" not in chosen and any(map(_LIKE_EXPORT.search, unused)):
            remedy += " What exports earn belongs in a column named export_price."
        note_unused(table, unused, remedy)
    return TimeTable(table, timeline, prices, sources=sources)


def _choose_both(
    table: Table, times: TimeColumns, others: list[str], market: Market, study: SeriesStudy
) -> tuple[Table, dict[str, str]]:
    """The rows of one zone, with their column for `price` and that for `export_price`."""
    exports = [name for name in others if _EXPORT.match(table.labels[name])]
    if study.price_column and exports:
        asked = choice.choose_column(table, study.price_column, others, "--price-column")
        exports = [name for name in exports if name != asked]
    exports = [name for name in exports if header_key(name) == "exportprice"] or exports
    if len(exports) > 1:
        labels = choice.quoted([table.labels[name] for name in exports])
        raise table.refusal(
            f"has several columns that could be the export prices: {labels}. "
            "Name the right one export_price."
        )
    rest = [name for name in others if name not in exports]
    if exports and not rest:
        message = f"has only export prices, so imports cost the --price, {study.price:g} a kWh."
        table.notes.append(Caveat(table.about(message)))
        return table, {"export_price": exports[0]}
    table, column = _choose(table, times, rest, market, study)
    return table, dict(zip(("price", "export_price"), [column, *exports], strict=False))


def _check_alike(table: Table, columns: tuple[str, ...], *stated: tuple[ndarray, bool]) -> None:
    """Refuse two columns in different money, or with a unit that only one of them states."""
    (kwh, coins), (other_kwh, other_coins) = stated
    labels = [table.labels[name] for name in columns]
    unsaid = None in map(_kwh, labels) and np.any(kwh != other_kwh)
    if coins != other_coins or unsaid:
        raise table.refusal(
            f"may have {choice.quoted(labels)} in different units. State the unit in both "
            "headers, in the same money."
        )


def _is_price(table: Table, column: str) -> bool:
    return table.is_numeric(column) and bool(_PRICE.search(table.labels[column].lower()))


def _choose(
    table: Table, times: TimeColumns, others: list[str], market: Market, study: SeriesStudy
) -> tuple[Table, str]:
    """The rows of one zone, and their column of prices."""
    numeric = [name for name in others if table.is_numeric(name)]
    # An unnamed column before the named ones is an index.
    numeric = [n for n in numeric if n != "column 1"] or numeric
    known = [name for name in _NAMED if name in table]
    known = known or [name for name in others if header_key(name) in market.prices]
    priced = [n for n in numeric if _is_price(table, n) or not _OTHER_QUANTITY.search(n)]
    candidates = known[:1] or priced or numeric or others
    if study.price_column:
        candidates = [choice.choose_column(table, study.price_column, others, "--price-column")]
    keys = [name for name in others if name not in candidates]
    for zone in study.price_zone.split(",") if study.price_zone else ():
        in_header = choice.matching(zone, [table.labels[name] for name in candidates])
        if in_header and len(candidates) > 1:
            candidates = [name for name in candidates if table.labels[name] in in_header]
        elif rows := choice.rows_with(table, zone, others):
            table = rows
        elif not choice.matching(zone, table.labels.values()):
            key = choice.interleaved_by(table, times, keys)
            zones = dict.fromkeys(table.text(key)) if key else [table.labels[n] for n in candidates]
            raise table.refusal(
                f"has nothing for --price-zone '{zone}'. Name one of {choice.quoted(zones)}."
            )
    if key := choice.interleaved_by(table, times, keys):
        values = dict.fromkeys(table.text(key))
        example = ",".join(filter(None, (study.price_zone, next(iter(values)))))
        raise table.refusal(
            f"has prices for several values of '{table.labels[key]}': {choice.quoted(values)}. "
            f'Choose one, as with --price-zone "{example}".'
        )
    if not candidates:
        raise table.refusal("needs a column of prices. Add one, named price_per_kwh.")
    if len(candidates) > 1:
        labels = [table.labels[name] for name in candidates]
        raise table.refusal(
            f"has several columns that could be the prices: {choice.quoted(labels)}. "
            f'Choose one, as with --price-column "{labels[0]}".'
        )
    if not (known or priced or study.price_column):
        message = f"'{table.labels[candidates[0]]}' is taken as the prices, for want of any other."
        table.notes.append(Caveat(table.about(message)))
    return table, candidates[0]


def _with_unit_in_header(table: Table, column: str) -> Table:
    """The table with a unit that its prices carry, as 40 €/MWh does, moved to their header."""
    cells, label = table.text(column), table.labels[column]
    split = {cell: numbers.split_price(cell) for cell in dict.fromkeys(filter(None, cells))}
    found = {unit.lower().replace(" ", ""): (cell, unit) for cell, (_, unit) in split.items()}
    if not any(found):
        return table
    if len(found) > 1:
        mixed = choice.quoted([cell for cell, _ in found.values()])
        raise table.refusal(f"mixes units, as in {mixed}. Give every row the same.")
    ((cell, unit),), of_rows = found.values(), units.unit_column(table)
    for words in {label, *(table.text(of_rows) if of_rows else ())}:
        if _kwh(words) not in (None, _kwh(unit)):
            raise table.refusal(f"has '{cell}', but states the unit '{words}'. Correct one.")
    return replace(
        table,
        cells=table.cells | {column: [cell and split[cell][0] for cell in cells]},
        labels=table.labels | {column: f"{label} ({unit})"},
    )


def _unit(table: Table, column: str, market: Market, study: SeriesStudy) -> tuple[ndarray, bool]:
    """How many kWh each price is for, and whether it is in cents or the like."""
    label, of_rows = table.labels[column], units.unit_column(table)
    in_prose = {m for remark in table.remarks for m in _PER_IN_PROSE.findall(remark.lower())}
    stated = [label]
    if _kwh(label) is None and of_rows:
        cells = table.text(of_rows)
        stated = cells if len({*cells} - {""}) > 1 else [next(filter(None, cells))]
    elif _kwh(label) is None and len({*map(_kwh, in_prose)}) == 1:
        stated = [f"{label} ({min(in_prose)})"]
    kwh = [_kwh(words) for words in stated]
    if study.price_unit:
        if {*kwh} - {None, _kwh(study.price_unit)}:
            raise table.refusal(
                f"states the unit '{stated[0]}', but --price-unit is {study.price_unit}. "
                "Leave the option out, or correct the table."
            )
        kwh = [_kwh(study.price_unit)]
    elif kwh == [None] and len(in_prose) > 1:
        raise table.refusal(
            f"speaks of {choice.quoted(sorted(in_prose))}. Say which holds for '{label}' with "
            "--price-unit kWh or --price-unit MWh."
        )
    elif kwh == [None] and market.unit:
        stated = [f"{label} (as {market.name} publishes it: {market.unit.lstrip('/')})"]
        kwh = [_kwh(market.unit)]
    coins = {bool(_SMALL_COINS.search(words.lower())) for words in stated}
    if len(coins) > 1 or (None in kwh and len(kwh) > 1):
        mixed = choice.quoted(dict.fromkeys(stated))
        raise table.refusal(f"mixes the units {mixed}. Give every row the same.")
    if True in coins:
        table.notes.append(
            f"The prices in '{stated[0]}' are not converted: every cost, in the results and in "
            "options such as --tap-cost or --export-price, is in that same small unit of money."
        )
    if {*kwh} - {None, 1.0}:
        table.notes.append(table.about(f"'{stated[0]}' is converted to a price per kWh."))
    return np.array([each or 1.0 for each in kwh]), True in coins


def _kwh(words: str) -> float | None:
    """How many kWh a price with this unit is for."""
    found = _PER.search(re.sub(r"(?<![a-z])([kmg]) (?=w)", r"\1", words.lower()))
    return _KWH[found[2] or found[1]] if found else None


def _note_implausible(
    table: Table, column: str, size: ndarray, kwh: ndarray | float, study: SeriesStudy
) -> None:
    typical, label, converted = np.median(size), table.labels[column], np.any(kwh != 1)
    cells, problem = table.text(column), ""
    if typical >= _HIGHEST_TYPICAL and not (study.price_unit or converted):
        problem = (
            f"is read as a price per kWh, but {cells[np.argsort(size)[len(size) // 2]]} is "
            "unusually high for that. If it is per MWh, give --price-unit MWh; "
            "--price-unit kWh confirms it."
        )
        if _kwh(label):
            problem = problem.replace("give --price-unit MWh", "say so in its header")
    elif converted and 0 < size.max() < _LOWEST_PEAK and not study.price_unit:
        problem = f"never exceeds {size.max():.3g} a kWh once converted. Check its unit."
    elif size.max() > _HIGHEST and typical < _HIGHEST_TYPICAL:
        row = int(size.argmax())
        problem = f"is {cells[row]} in line {table.lines[row]}, far beyond any market. Check it."
    elif gaps := [row for row, cell in enumerate(cells) if _NO_VALUE.fullmatch(cell)]:
        problem = f"is {cells[gaps[0]]} in line {table.lines[gaps[0]]}, which may mark a gap."
    if problem:
        table.notes.append(Caveat(table.about(f"'{label}' {problem}")))

"""From a file of market prices to a price per kWh at each moment. A gap stays a gap."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.prices import MarketPrices
from controller.site.errors import SiteError
from controller.site.tariffs import MAX_PRICE, DayAhead
from controller.site.units import show_time
from controller.tables.numbers import read_numbers
from controller.tables.sheets import Book, Column, Row, refusal
from controller.tables.times import EPOCH, Times, dated_rows, read_times, show, time_columns

_LONGEST_PERIOD = 3600.0
_YEARS = range(1970, 2200)
_POSIX_EPOCH = EPOCH.replace(tzinfo=UTC).timestamp()
# The markets write "CET" for the clock on the wall, in summer too.
_ZONES = {
    "ces?t": "Europe/Brussels",
    "ees?t": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "bst": "Europe/London",
}
_AN_END = {"end", "ending", "to", "until", "till", "bis", "ende"}
_A_START = {"start", "begin", "beginning", "from", "von"}
_PER = {"kWh": 1.0, "MWh": 1000.0}


@dataclass(frozen=True, kw_only=True)
class PriceFile:
    """What came of reading one: its prices, or else why there are none."""

    market: MarketPrices | None = None
    fault: str = ""

    def fault_at(self, now: float, zone: tzinfo | None) -> str:
        """Why it has no price for `now`; empty if it has one."""
        if (market := self.market) is None:
            return self.fault
        if now >= market.edges[-1]:
            return f"ends at {show_moment(market.edges[-1], zone)}; have it renewed"
        if now < market.edges[0]:
            return f"only begins at {show_moment(market.edges[0], zone)}; keep today's prices in it too"
        if np.isnan(market.at(now)):
            start = market.edges[np.searchsorted(market.edges, now, side="right") - 1]
            return f"has a gap from {show_moment(start, zone)}; fill it in"
        return ""


def fixed_prices_apply(tariff: str, path: Path, fault: str) -> str:
    return f"the fixed prices of {tariff} apply, because {path.name} {fault}"


def show_moment(time: float, zone: tzinfo | None) -> str:
    return f"{datetime.fromtimestamp(time, zone):%Y-%m-%d %H:%M}"


def read_price_file(source: DayAhead, zone: tzinfo | None) -> PriceFile:
    """`zone` is the site's; None is the machine's local time."""
    try:
        return PriceFile(market=_read(source, zone))
    except SiteError as error:
        problem = error.problems[0]
        return PriceFile(fault=f"has a fault in {problem}" if problem.key else problem.message)


def _read(source: DayAhead, zone: tzinfo | None) -> MarketPrices:
    if (path := source.file).exists() and not path.is_file():  # a pipe would never answer
        raise refusal(path, "is not a plain file; check the path")
    column = Book(path).column(source.column, source.sheet)
    rows = dated_rows(path, column, [])
    if column.separator and len(rows) > 2 and len(rows[-1][1]) < len(rows[-2][1]):
        rows.pop()  # a download that broke off may have cut 85.12 down to 8
    _check_unit(column, source)
    dated = _start_columns(path, column, rows[0][1])
    written = read_times(path, rows, dated, source.dates)
    prices, numbers = _prices(column, rows, source), np.array([number for number, _ in rows])
    heading = " ".join(str(column.headings[at]) for at in dated if at < len(column.headings))
    zone = ZoneInfo(source.time_zone) if source.time_zone else _zone_in(heading) or zone
    times = _posix(path, written, zone, numbers)
    for at in np.flatnonzero(np.isnan(times) & ~np.isnan(prices))[:1]:
        remedy = 'say which clock the file keeps, such as time_zone = "UTC"'
        message = f"{show(written.written[at])} does not exist, as the clocks go forward then; {remedy}"
        raise refusal(path, message, numbers[at])
    order = np.lexsort((np.isnan(prices), times))[: np.count_nonzero(~np.isnan(times))]
    return _periods(path, *_once_each(path, times[order], prices[order], numbers[order]))


def _check_unit(column: Column, source: DayAhead) -> None:
    for text in (column.heading, *column.unit_texts):
        if (stated := re.search(r"[km]wh", text, re.IGNORECASE)) and stated[0].lower() != source.per.lower():
            found = f'has "{column.heading}" per {stated[0]}, but the site says per = "{source.per}"'
            raise refusal(source.file, f"{found}; mend one of them")


def _words(heading: object) -> list[str]:
    """Also of "valid_to" and "HourUTC"."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading)).lower())


def _start_columns(path: Path, column: Column, row: Row) -> list[int]:
    """Taking the end of each period for its start would shift every price."""
    words = [set(_words(heading)) for heading in column.headings]
    ends = {at for at, each in enumerate(words) if each & _AN_END and not each & _A_START}
    dated = time_columns(row, but=ends)
    if not dated or ends.intersection(dated):
        raise refusal(path, "gives only the end of each period; add a column with its start")
    return dated


def _zone_in(heading: str) -> tzinfo | None:
    words = _words(heading)
    for pattern, name in _ZONES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return ZoneInfo(name)
    if offset := re.search(r"(?:utc|gmt) ?([-+])([01]?\d)(?::?([0-5]\d))?", heading, re.IGNORECASE):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return UTC if {"utc", "gmt"}.intersection(words) else None


def _plain(cell: object) -> object:
    """A sum of money without its currency sign. Accountants write -5 as "(5)" or "5-"."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r" ?[$£€] ?", "", cell).strip()
    negative = re.fullmatch(r"\((\d[^()]*)\)|(\d[^-]*)-", text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _prices(column: Column, rows: list[tuple[int, Row]], source: DayAhead) -> Floats:
    cells = [(number, _plain(cell)) for number, cell in column.cells(rows)]
    given = np.array(read_numbers(source.file, cells, source.decimal, column.separator))
    with np.errstate(over="ignore"):
        prices: Floats = given / _PER[source.per] * source.scale + source.adder
    for at in np.flatnonzero(np.abs(prices) > MAX_PRICE)[:1]:
        message = f"{given[at]:g} is beyond the limit of {MAX_PRICE:,.0f} per kWh; mend it"
        raise refusal(source.file, message, rows[at][0])
    return prices


def _posix(path: Path, times: Times, zone: tzinfo | None, numbers: Ints) -> Floats:
    """NaN for a time that the clocks skip. Of two rows in the hour that comes twice, each gets its own."""
    posix, seen = np.empty(len(numbers)), Counter[float]()
    newest_first = np.median(np.diff(times.written)) < 0
    for at in range(len(numbers))[:: -1 if newest_first else 1]:
        written, offset = times.written[at], times.offsets[at]
        if not (_YEARS[0] - EPOCH.year) <= written / (365.25 * 86400) < (_YEARS.stop - EPOCH.year):
            raise refusal(path, f"its year is outside {_YEARS[0]} to {_YEARS[-1]}; mend it", numbers[at])
        if offset is not None:
            posix[at] = _POSIX_EPOCH + written - offset
            continue
        local = (EPOCH + timedelta(seconds=written)).replace(tzinfo=zone)
        first, second = local.timestamp(), local.replace(fold=1).timestamp()
        posix[at] = np.nan if second < first else (first, second)[seen[written] % 2]
        seen[written] += 1
    return posix


def _once_each(path: Path, times: Floats, prices: Floats, numbers: Ints) -> tuple[Floats, Floats]:
    """Downloads that are joined overlap, and the earlier one may have left the later prices empty."""
    again = np.diff(times, prepend=-np.inf) == 0
    for at in np.flatnonzero(again & (np.abs(np.diff(prices, prepend=np.nan)) > 0))[:1]:
        remedy = "keep one row for each time, of one area and one auction"
        raise refusal(
            path, f"it has the time of row {numbers[at - 1]}, but another price; {remedy}", numbers[at]
        )
    return times[~again], prices[~again]


def _periods(path: Path, starts: Floats, prices: Floats) -> MarketPrices:
    """A price holds until the next row, unless rows are absent. Hours may give way to quarter hours."""
    if np.isnan(prices).all():
        remedy = "if it holds formulas, open and save the workbook so that their values are stored"
        raise refusal(path, f"has no prices in its column; {remedy}")
    if len(starts) < 2:
        raise refusal(path, "has only one time; give it a row for each hour or quarter hour")
    gaps = np.diff(starts)
    if gaps.min() > _LONGEST_PERIOD:
        found = f"has rows {show_time(gaps.min())} or more apart"
        raise refusal(path, f"{found}; give it a row for each hour or quarter hour")
    around = np.pad(gaps, 1, mode="reflect")
    before, after = around[:-2], around[2:]
    regular = (gaps == before) | (gaps == after)
    lengths = np.where(regular, gaps, np.minimum.reduce([before, gaps, after])).clip(max=_LONGEST_PERIOD)
    ends = starts + np.append(lengths, lengths[-1])
    known = ~np.isnan(prices)
    edges = np.union1d(starts[known], ends[known])
    filled = np.full(len(edges) - 1, np.nan)
    filled[np.searchsorted(edges, starts[known])] = prices[known]
    return MarketPrices(edges, filled)

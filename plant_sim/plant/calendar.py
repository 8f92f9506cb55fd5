"""The date and time at which a simulated plant starts, and the prices that it meets."""

from datetime import datetime, timedelta

from controller.planning.prices import Prices, site_zone
from controller.site.model import Site
from controller.tables.day_ahead import fixed_prices_apply, read_price_file

_A_MONDAY = datetime(2024, 1, 1)  # it also begins a month


def read_prices(site: Site, notes: list[str]) -> Prices:
    """A file that cannot be used gets a note and no error, as the service too goes on without it."""
    markets = {}
    for name, tariff in site.tariffs.items():
        if source := tariff.day_ahead:
            if market := (file := read_price_file(source, site_zone(site))).market:
                markets[name] = market
            else:
                notes.append(f"No day-ahead prices: {fixed_prices_apply(name, source.file, file.fault)}")
    return Prices(site, markets)


def start_time(prices: Prices, measured_from: datetime | None, time_of_day: float) -> float:
    """In POSIX seconds. Demand patterns and a model's controls have `time_of_day` as their time 0."""
    if measured_from:
        return measured_from.replace(tzinfo=measured_from.tzinfo or prices.zone).timestamp()
    clock = _A_MONDAY + timedelta(seconds=time_of_day)
    if not prices.day_ahead:
        return clock.replace(tzinfo=prices.zone).timestamp()
    first = max(float(market.edges[0]) for market in prices.day_ahead.values())
    same_day = datetime.combine(datetime.fromtimestamp(first, prices.zone), clock.time(), prices.zone)
    return (same_day + timedelta(days=same_day.timestamp() < first)).timestamp()

"""A site's tariffs, reserves and powers, and what its price files hold now."""

import calendar
import time
from collections.abc import Iterator

import numpy as np

from controller.planning.bounds import reserve_level
from controller.planning.prices import site_zone
from controller.site.errors import Problem
from controller.site.model import Site
from controller.site.tariffs import JOULES_PER_KWH, WEEKDAYS, Tariff, When
from controller.site.units import PERCENT, show_power, show_time
from controller.tables.day_ahead import PriceFile, fixed_prices_apply, read_price_file, show_moment

_FAR_ABOVE, _FAR_BELOW = 20, 200  # times the fixed prices; a market's may well be near zero


def price_files(site: Site) -> dict[str, PriceFile]:
    zone = site_zone(site, None)
    return {name: read_price_file(t.day_ahead, zone) for name, t in site.tariffs.items() if t.day_ahead}


def warnings(site: Site, files: dict[str, PriceFile]) -> Iterator[Problem]:
    used = {link.tariff for link in site.links.values()}
    if site.calendar.time_zone is None and any(map(_goes_by_the_clock, site.tariffs.values())):
        remedy = 'name the zone, such as "Europe/Berlin"'
        message = f"is missing, so tariffs follow the machine's clock, and UTC offline; {remedy}"
        yield Problem("calendar.time_zone", message)
    filled = {link.head for link in site.links.values() if link.tariff}
    for tanks in site.zones.values():
        for name in tanks if filled.intersection(tanks) else ():
            if site.tanks[name].max_demand and not site.tanks[name].gives("reserve"):
                remedy = 'give the share to keep for fires and outages, such as "30 %"'
                yield Problem(
                    f"tanks.{name}.reserve",
                    f"is missing, so a plan may run the tank down to its minimum; {remedy}",
                )
    for name, tariff in site.tariffs.items():
        if name not in used:
            yield Problem(
                f"tariffs.{name}", f'no link has it; give its links tariff = "{name}" and their power'
            )
        if source := tariff.day_ahead:
            key, file = f"tariffs.{name}.day_ahead", files[name]
            if fault := file.fault_at(time.time(), site_zone(site, None)):
                yield Problem(key, fixed_prices_apply(name, source.file, fault))
            yield from _implausible(key, tariff, file)


def _goes_by_the_clock(tariff: Tariff) -> bool:
    return len(tariff.prices) > 1 or bool(tariff.when or tariff.day_ahead)


def _implausible(key: str, tariff: Tariff, file: PriceFile) -> Iterator[Problem]:
    if file.market and tariff.day_ahead and (fixed := max(map(abs, tariff.prices.values()))):
        quoted = float(np.nanmean(np.abs(file.market.prices - tariff.day_ahead.adder)))
        if not fixed / _FAR_BELOW < quoted < fixed * _FAR_ABOVE:
            found = f"its prices are about {quoted:.3g} per kWh, but the fixed ones are up to {fixed:g}"
            yield Problem(key, f"{found}; check per and scale")


def _days(when: When) -> str:
    parts = [", ".join(WEEKDAYS[day][:3] for day in sorted(set(when.days)))] if when.days else []
    if when.first and when.last:
        first, last = (f"{day} {calendar.month_abbr[month]}" for month, day in (when.first, when.last))
        parts.append(f"from {first} to {last}" if first != last else f"on {first}")
    return " ".join(parts)


def _periods(prices: dict[str, float]) -> str:
    times = list(prices)
    if len(times) == 1:
        return f"{prices[times[0]]:g} all day"
    ends = [*times[1:], times[0]]
    return ", ".join(
        f"{prices[start]:g} from {start} to {end}" for start, end in zip(times, ends, strict=True)
    )


def tariff_rows(site: Site, files: dict[str, PriceFile]) -> list[tuple[str, ...]]:
    """In the order in which they take precedence."""
    money, zone = f" {site.currency}" if site.currency else "", site_zone(site, None)
    rows: list[tuple[str, ...]] = [("tariff", "when", f"price{' in' * bool(money)}{money} per kWh")]
    for name, tariff in site.tariffs.items():
        lines = [(_days(when), _periods(when.prices)) for when in tariff.when]
        lines.append(("other days" if lines else "every day", _periods(tariff.prices)))
        if tariff.day_ahead and (market := files[name].market):
            span = " to ".join(show_moment(edge, zone) for edge in market.edges[[0, -1]])
            held = f"{np.nanmin(market.prices):.4g} to {np.nanmax(market.prices):.4g}"
            if gaps := float(np.diff(market.edges) @ np.isnan(market.prices)):
                held += f", with gaps of {show_time(gaps)} in all"
            lines.insert(0, (span, f"{held}, from {tariff.day_ahead.file.name}"))
        if tariff.peak_charge:
            peak = f"the highest mean over {show_time(tariff.peak_interval)}"
            lines.append(("each month", f"and {tariff.peak_charge:g}{money} per kW of {peak}"))
        rows += [("" if number else name, *line) for number, line in enumerate(lines)]
    return rows


def power_rows(site: Site) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("link", "tariff", "power", "at", "kWh per m^3")]
    for name, link in site.links.items():
        stages = zip(link.stage_powers, link.stage_flows or [link.max_flow], strict=True)
        for number, (power, flow) in enumerate(stages if link.power else ()):
            first = ("", "") if number else (name, link.tariff or "")
            rows.append(
                (
                    *first,
                    show_power(power),
                    site.units.flow.show(flow),
                    f"{power / flow / JOULES_PER_KWH:.3g}",
                )
            )
    return rows


def reserve_rows(site: Site) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("tank", "reserve", "volume", "up to the level")]
    for name, tank in site.tanks.items():
        if tank.reserve:
            top, (levels, volumes) = reserve_level(tank), np.array(tank.curve).T
            kept, level = (
                np.ptp(np.interp([tank.min_level, top], levels, volumes)),
                site.units.length.show(top),
            )
            rows.append((name, PERCENT.show(tank.reserve), site.units.volume.show(kept), level))
    return rows

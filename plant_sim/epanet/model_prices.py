"""A model's energy prices as tariffs. The model's first day is taken to be a Monday, as in an offline run."""

from collections.abc import Iterator
from itertools import groupby

from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine

_DAY, _MINUTE = 86400, 60
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

Price = tuple[float, ...]
"""Of a kWh, for each step of the patterns."""


def pump_price(engine: Engine, pump: int) -> Price:
    own, own_pattern = (engine.link_values([pump], code)[0] for code in (en.PUMP_ECOST, en.PUMP_EPAT))
    price = own if own > 0 else engine.call(en.getoption, en.GLOBALPRICE)
    if not (pattern := int(own_pattern or engine.call(en.getoption, en.GLOBALPATTERN))) or not price:
        return (float(price),)
    steps = range(1, engine.call(en.getpatternlen, pattern) + 1)
    return tuple(float(price * engine.call(en.getpatternvalue, pattern, step)) for step in steps)


def fits_a_week(engine: Engine, price: Price) -> bool:
    return len(set(price)) == 1 or 7 * _DAY % (len(price) * engine.call(en.gettimeparam, en.PATTERNSTEP)) == 0


def tariff_lines(engine: Engine, key: str, price: Price) -> Iterator[str]:
    step, offset, start = (
        engine.call(en.gettimeparam, code) for code in (en.PATTERNSTEP, en.PATTERNSTART, en.STARTTIME)
    )
    days: dict[str, list[str]] = {}
    for day, name in enumerate(_DAYS):

        def at(clock: int, midnight: int = day * _DAY) -> float:
            return float(price[((midnight + clock - start) % (7 * _DAY) + offset) // step % len(price)])

        changes = ((next(clocks), value) for value, clocks in groupby(range(0, _DAY, _MINUTE), at))
        entries = (f'"{clock // 3600:02}:{clock // 60 % 60:02}" = {value:.10g}' for clock, value in changes)
        days.setdefault(f"prices = {{ {', '.join(entries)} }}", []).append(f'"{name}"')
    usual, *others = sorted(days, key=lambda prices: -len(days[prices]))
    yield from ("", f"[tariffs.{key}]", usual)
    if charge := engine.call(en.getoption, en.DEMANDCHARGE):
        yield f"peak_charge = {charge:.10g}  # the model's Demand Charge, taken to be for a month"
    for prices in others:
        yield from ("", f"[[tariffs.{key}.when]]", f"days = [{', '.join(days[prices])}]", prices)

"""Writes a design as a commented site file, in the model's own units."""

import json
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from plant_sim.epanet import toolkit as en
from plant_sim.epanet.crossings import Crossing
from plant_sim.epanet.design import INTEGRAL_TIME, TARGET, WATCHDOG_PERIODS, Design, LinkPlan, ZonePlan
from plant_sim.epanet.effects import Effects
from plant_sim.epanet.model_prices import tariff_lines
from plant_sim.files import toml_key

_FIRST_METER = 1000
_FIRST_SETPOINT = 10


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _number(value: float, figures: int) -> str:
    return np.format_float_positional(value + 0.0, figures, fractional=False, trim="-")


def _table(entries: dict[str, str]) -> str:
    return f"{{ {', '.join(f'{toml_key(key)} = {value}' for key, value in entries.items())} }}"


def _time(seconds: float) -> str:
    symbol, size = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f'"{_number(seconds / size, 2)} {symbol}"'


def _point(address: str, unit: str) -> str:
    return f'{{ device = "plc", address = "{address}", type = "float32", unit = "{unit}" }}'


class SiteText:
    def __init__(self, design: Design, reserve: float) -> None:
        self._design, self._engine, self._reserve = design, design.engine, reserve
        prices = dict.fromkeys(link.price for link in design.links if link.price)
        self._tariffs = {price: "model" + f"_{n}" * (len(prices) > 1) for n, price in enumerate(prices, 1)}
        if not any(map(any, prices)):
            self._tariffs = {}
        self._stored = [zone for zone in design.zones if zone.tanks]
        tanks = sum(len(zone.tanks) for zone in self._stored)
        self._levels, self._meters = count(0, 2), count(max(_FIRST_METER, 2 * tanks), 2)
        self._coils, self._setpoints = count(), count(_FIRST_SETPOINT, 2)

    def text(self, model: str, effects: Effects | None = None) -> str:
        """`model` is the path of the .inp file, as seen from the site file."""
        design = self._design
        lines = list(self._head())
        for price, name in self._tariffs.items():
            lines += tariff_lines(self._engine, name, price)
        for number in dict.fromkeys(link.crossing.tail for link in design.links):
            if not design.zones[number].tanks:
                lines += ["", f"[sources.{toml_key(design.zones[number].name)}]"]
                lines += [f'target = "{TARGET * 100:g} %"  # the fill at which the zones are kept']
        lines += ["", "# The limits are the model's own. A plan keeps each reserve above them."]
        for zone in self._stored:
            for tank in sorted(zone.tanks, key=self._engine.node_ids.__getitem__):
                lines += self._tank(zone, tank)
        if design.links:
            lines += [
                "",
                "# stage_flows: with one pump, with two, and so on. tolerance covers every flow seen.",
            ]
            lines += [
                "# A wider proportional_band gives fewer starts, and lets the fills drift further apart."
            ]
        for link in design.links:
            lines += self._link(link)
        lines += self._hydraulics(effects) if effects else []
        return "\n".join([*lines, *self._simulation(model), ""])

    def _length(self, tank: int, code: int) -> str:
        return self._as_length(self._engine.node_values([tank], code)[0])

    def _as_length(self, value: float) -> str:
        return f'"{_number(round(value, 8), 12)} {self._engine.length_unit.symbol}"'

    def _flow(self, value: float) -> str:
        unit = self._engine.flow_unit
        return f'"{_number(round(value / unit.size, 9), 3)} {unit.symbol}"'

    def _head(self) -> Iterator[str]:
        period = self._design.period
        name = "".join(filter(str.isprintable, self._engine.path.stem))[:100].strip() or "Network"
        yield from ("", "format = 1", f"name = {_quoted(name)}")
        yield from ("", "[control]", f'period = "{period} s"', 'balance = "fill"')
        yield f"integral_time = {_time(INTEGRAL_TIME)}  # slow, so that the tanks take the day's peaks"
        yield 'on_unknown_level = "estimate"  # without a level, go by the learnt demand rather than stop'
        yield ""
        yield "# This register map is made up, for `stillwell-sim serve`. For a real plant, put in its"
        yield "# devices and addresses, and try them with `stillwell probe`."
        yield from ("[devices.plc]", 'url = "tcp://127.0.0.1:5020"', "unit_id = 1")
        yield "# The device stops its outputs when this counter stands still for this long."
        yield f'watchdog = {{ address = "holding:0", timeout = "{WATCHDOG_PERIODS * period} s" }}'

    def _tank(self, zone: ZonePlan, tank: int) -> Iterator[str]:
        engine = self._engine
        low, high = (engine.node_values([tank], code)[0] for code in (en.MINLEVEL, en.MAXLEVEL))
        yield from ("", f"[tanks.{toml_key(engine.node_ids[tank])}]")
        if len(zone.tanks) > 1:
            yield f"zone = {_quoted(zone.name)}  # balanced and limited as one volume"
        if curve := int(engine.node_values([tank], en.VOLCURVE)[0]):
            yield from ("volume_curve = [", *self._curve(curve, high), "]")
        else:
            yield f"diameter = {self._length(tank, en.TANKDIAM)}"
        yield f"height = {self._as_length(high)}"
        yield f"elevation = {self._length(tank, en.ELEVATION)}"
        yield f"min_level = {self._as_length(low)}"
        yield f"max_level = {self._as_length(high)}"
        yield f'reserve = "{self._reserve * 100:g} %"'
        yield f"tolerance = {self._as_length(float(f'{(high - low) / 200:.2g}'))}"
        yield f"max_demand = {self._flow(1.005 * zone.max_demand * zone.tanks[tank])}"  # never rounded down
        yield f"mean_demand = {self._flow(max(zone.mean_demand, 0) * zone.tanks[tank])}"
        if zone.max_inflow:
            inflow = self._flow(1.005 * zone.max_inflow * zone.tanks[tank])
            yield f"max_inflow = {inflow}  # through pipes and links that Stillwell does not drive"
        yield f"level = {_point(f'input:{next(self._levels)}', engine.length_unit.symbol)}"
        if high / 1000 > (high - low) / 200 and tank not in self._design.shut_when_full:
            yield from (
                "",
                f"[alarms.tanks.{toml_key(engine.node_ids[tank])}]  # its range is narrow for its height",
            )
            yield f"high = {self._as_length(float(f'{high - (high - low) / 200:.6g}'))}"

    def _curve(self, curve: int, height: float) -> Iterator[str]:
        """A site's curve starts at the floor and always rises; a model's need do neither."""
        engine = self._engine
        points = range(1, engine.call(en.getcurvelen, curve) + 1)
        pairs: list[tuple[float, float]] = []
        for level, volume in (engine.call(en.getcurvevalue, curve, point) for point in points):
            pairs.append((level, max(volume, pairs[-1][1] * (1 + 1e-6) + 1e-6) if pairs else volume))
        levels, volumes = np.array(pairs).T
        if levels[0] > 0:
            below = volumes[0] or levels[0] * (volumes[1] - volumes[0]) / (levels[1] - levels[0])
            levels, volumes = np.append(0, levels), np.append(0, volumes - volumes[0] + below)
        for level in (0.0, *levels[(levels > 0) & (levels < height - 1e-6)], height):
            volume = _number(float(np.interp(level, levels, volumes)), 12)
            yield f'    [{self._as_length(level)}, "{volume} {engine.length_unit.symbol}^3"],'

    def _link(self, link: LinkPlan) -> Iterator[str]:
        crossing, unit = link.crossing, self._engine.flow_unit.symbol
        yield from ("", f"[links.{toml_key(link.name)}]")
        valve = "  # a flow control valve" if crossing.is_metered else "  # a valve that is open or shut"
        yield f'kind = "pump"{valve * crossing.is_valve}'
        yield f"from = {_quoted(self._design.zones[crossing.tail].name)}"
        yield f"to = {_quoted(self._design.zones[crossing.head].name)}"
        yield f"max_flow = {self._flow(link.stage_flows[-1])}"
        if len(link.stage_flows) > 1:
            yield f"stage_flows = [{', '.join(map(self._flow, link.stage_flows))}]"
        yield f'tolerance = "{link.tolerance * 100:.0f} %"'
        yield f'proportional_band = "{link.band * 100:.0f} %"'
        yield f"initial_bias = {self._flow(link.bias)}"
        powers = [f'"{_number(watts / 1000, 3)} kW"' for watts in link.powers]
        yield f"power = {powers[0]}" if len(powers) == 1 else f"power = [{', '.join(powers)}]"
        if self._tariffs:
            yield f'tariff = "{self._tariffs[link.price or next(iter(self._tariffs))]}"'
        if crossing.is_metered:
            yield f"setpoint = {_point(f'holding:{next(self._setpoints)}', unit)}"
        else:
            yield from (f"min_run = {_time(link.min_run)}", f"min_rest = {_time(link.min_run)}")
            yield from self._switches(crossing)
        if not crossing.bypasses:
            yield f"meter = {_point(f'input:{next(self._meters)}', unit)}"

    def _switches(self, crossing: Crossing) -> Iterator[str]:
        if crossing.bypasses:
            yield "# Its flows are what it adds to those of its bypass, so a meter would not agree with them."
        yield "pumps = [" if crossing.bypasses else "coils = ["
        for pump in crossing.links:
            number, name = next(self._coils), self._engine.link_ids[pump]
            coil, contact = (
                f'{{ device = "plc", address = "{table}:{number}" }}' for table in ("coil", "discrete")
            )
            if crossing.bypasses:
                yield f"    {{ name = {_quoted(name)}, run = {coil}, running = {contact} }},"
            else:
                yield f"    {coil},  # {name}"
        yield "]"

    def _hydraulics(self, effects: Effects) -> list[str]:
        design, ids = self._design, self._engine.node_ids
        lines = [
            "",
            "# For planning: what the pipes add to the flows and powers above, as fitted to the model.",
        ]
        lines += ["# Import again when the model changes.", "[hydraulics]"]
        if shut := [ids[tank] for tank in design.shut_when_full]:
            lines.append(f"shut_when_full = [{', '.join(map(_quoted, shut))}]")
        shown: dict[str, Callable[[float], str]] = {
            "inflow": self._flow,
            "power": lambda watts: f'"{_number(watts / 1000, 4)} kW"',
        }
        shown["pressure"] = lambda metres: self._as_length(round(metres / self._engine.length_unit.size, 2))
        if effects.pressures:
            lines.append(
                f"pressures = {_table({k: shown['pressure'](v) for k, v in effects.pressures.items()})}"
            )
        lines.append("effects = [")
        for term in sorted(
            effects.terms, key=lambda term: (term.running, term.per_fill or "", term.per_demand)
        ):
            keys = {"running": _table({link: str(n) for link, n in term.running})} if term.running else {}
            keys |= {"per_fill": _quoted(term.per_fill)} if term.per_fill else {}
            keys |= {"per_demand": "true"} if term.per_demand else {}
            for output, values in effects.terms[term].items():
                keys[output] = _table({name: shown[output](value) for name, value in values.items()})
            lines.append(f"    {_table(keys)},")
        lines += [
            "]",
            "",
            "[hydraulics.demand]  # from 00:00 on; it serves only until the real demand is learnt",
        ]
        for tank, flows in effects.demand.items():
            rows = (", ".join(map(self._flow, row)) for row in flows.reshape(-1, 6))
            lines += [f"{toml_key(tank)} = [", *(f"    {row}," for row in rows), "]"]
        return lines

    def _ids(self, links: tuple[int, ...]) -> str:
        return f"[{', '.join(_quoted(self._engine.link_ids[link]) for link in links)}]"

    def _simulation(self, model: str) -> Iterator[str]:
        engine = self._engine
        yield from (
            "",
            "# The rest is for the simulator. Without [sim.epanet] and [sim.epanet.links] it uses its own",
        )
        yield from ("# physics, with the mean demands below.", "[sim.epanet]", f"model = {_quoted(model)}")
        yield from ("", "[sim.epanet.links]  # the model's IDs, in the order of the coils")
        for link in self._design.links:
            yield f"{toml_key(link.name)} = {self._ids(link.crossing.links)}"
        crossings = {toml_key(link.name): link.crossing for link in self._design.links}
        series = [
            f"{key} = [{', '.join(map(self._ids, c.series))}]" for key, c in crossings.items() if c.series
        ]
        if series:
            yield from ("", "[sim.epanet.series]  # stations that run along with a link", *series)
        if bypasses := [f"{key} = {self._ids(c.bypasses)}" for key, c in crossings.items() if c.bypasses]:
            yield from ("", "[sim.epanet.bypasses]  # pipes that are open while a link rests", *bypasses)
        for zone in self._stored:
            for tank in sorted(zone.tanks, key=engine.node_ids.__getitem__):
                yield from ("", f"[sim.tanks.{toml_key(engine.node_ids[tank])}]")
                yield f"initial_level = {self._as_length(self._design.survey.initial_levels[tank])}"
                yield f"demand = {self._flow(zone.mean_demand * zone.tanks[tank])}"

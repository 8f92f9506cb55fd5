"""Plans, judged by a second solver, by the water's balance, and by what the site file asks."""

from dataclasses import replace

import numpy as np
import pytest

from controller.planning.plan import NoPlanError
from plant_sim.offline.simulate import Trial, simulate
from tests.support import sites
from tests.support.foresight import least_cost
from tests.support.planned import DAY, DAY_NIGHT, HOUR, PlannedLoop, first_plan, pump, tank, town, with_hill

PRICED = {"tariff": "grid", "power": "5 kW"}


def hours(plan):
    return plan.edges[:-1] / HOUR


@pytest.mark.parametrize(
    "table",
    [
        with_hill(town(), pumps=1, **PRICED),
        pytest.param(town(), marks=pytest.mark.long),
        pytest.param(town(pumps=None, min_run=None, min_rest=None), marks=pytest.mark.long),
    ],
)
def test_three_days_cost_little_more_than_with_foresight(table):
    site, batches = sites.parsed(table), []
    outcome = simulate(Trial(site, 3 * DAY), listeners=[batches.append])
    best = least_cost(site, outcome.bill.times[0], 3 * DAY, batches[0].levels[0], batches[-1].levels[-1])
    assert best <= outcome.bill.total <= 1.1 * best
    assert outcome.tally.lowest.min() > 1.45
    assert not outcome.crossings
    assert outcome.tally.starts.max() <= 3 * 6
    assert outcome.controller.events == []


def test_a_plan_looks_two_days_ahead_and_its_water_adds_up():
    plan = first_plan(with_hill(town(), pumps=1, **PRICED))
    assert plan.edges[-1] - plan.made_at >= 48 * HOUR
    well, booster = plan.flows.T
    gains = np.column_stack((well - booster - 0.010, booster - 0.003)) * np.diff(plan.edges)[:, None]
    assert np.diff(plan.volumes, axis=0) == pytest.approx(gains, abs=1e-6)
    assert plan.levels == pytest.approx(plan.volumes / (100, 40))
    firm = plan.levels[plan.edges <= plan.firm_until]  # later hours are only means over several
    assert 1.5 < firm.min() < firm.max() < 4.5
    assert plan.shortfalls == ()


def test_in_the_hour_that_is_followed_pumps_run_whole_stages():
    plan = first_plan(town(level=1.6))
    assert set(plan.flows[hours(plan) < 1.2, 0].round(6)) <= {0, 0.015, 0.030}


def test_each_station_goes_by_its_own_tariff():
    table = with_hill(town(), pumps=1, tariff="solar", power="5 kW")
    table["tariffs"]["solar"] = {"prices": {"10:00": 0.02, "16:00": 0.3}}
    plan = first_plan(table)
    moved, noon = (
        plan.flows * np.diff(plan.edges)[:, None],
        (hours(plan) % 24 >= 10) & (hours(plan) % 24 < 16),
    )
    assert moved[noon, 1].sum() > 0.6 * moved[:, 1].sum()


def test_it_pumps_flat_out_while_the_price_is_negative():
    plan = first_plan(town(tariff={"prices": {"03:00": -0.05, "06:00": 0.1}}))
    assert plan.flows[(hours(plan) >= 3) & (hours(plan) < 6), 0] == pytest.approx(0.030)
    assert plan.levels.max() < 4.5


@pytest.mark.parametrize("price", [0, 0.2])
def test_with_one_price_the_tank_is_kept_well_filled(price):
    plan = first_plan(town(tariff={"prices": {"00:00": price}}))
    assert plan.levels[plan.edges <= plan.firm_until].min() > 2.3


def test_a_peak_charge_keeps_the_second_pump_off():
    short_night = {"prices": {"02:00": 0.07, "05:00": 0.28}}
    assert first_plan(town(tariff=short_night)).pumps.max() == 2
    assert first_plan(town(tariff=short_night | {"peak_charge": 40})).pumps.max() == 1


def test_a_peak_that_the_month_has_had_is_free():
    loop = PlannedLoop(town(tariff={"prices": {"02:00": 0.07, "05:00": 0.28}, "peak_charge": 40}))
    loop.run()
    assert loop.plan(replace(loop.asked[0], peaks={"grid": 20_000})).pumps.max() == 2


def test_stations_on_one_meter_take_turns_under_a_peak_charge():
    table = town(tariff={"prices": {"00:00": 0.1}, "peak_charge": 40}, pumps=1)
    table["tanks"]["other"], table["links"]["second"] = (
        table["tanks"]["tower"],
        table["links"]["well"] | {"to": "other"},
    )
    table["sim"]["tanks"]["other"] = table["sim"]["tanks"]["tower"]
    plan = first_plan(table)
    assert plan.power[hours(plan) < 1.2].sum(axis=1).max() == pytest.approx(20_000)


def test_the_week_does_not_end_emptier_than_it_began():
    loop = PlannedLoop(town(level=4.0))
    loop.run()
    plan = loop.plan(replace(loop.asked[0], week_end=20 * HOUR))  # just before power gets cheap
    assert np.interp(20 * HOUR, plan.edges, plan.levels[:, 0]) > 3.9
    assert np.interp(20 * HOUR, (plan := loop.plan(loop.asked[0])).edges, plan.levels[:, 0]) < 2.2


def test_a_shortage_is_foretold_and_shared():
    table = with_hill(town(max_flow="10 L/s", pumps=1), pumps=1, **PRICED)
    plan = first_plan(table)
    assert plan.flows[plan.edges[:-1] < plan.firm_until, 0] == pytest.approx(0.010)
    late = np.searchsorted(plan.edges, 28 * HOUR)
    assert 0.5 < plan.levels[late].min() <= plan.levels[late].max() < 1.6
    table["tanks"]["tower"]["mean_demand"] = "15 L/s"
    assert ("reserve", "tower") in [(each.need, each.name) for each in first_plan(table).shortfalls]


def test_a_level_that_is_put_right_at_once_is_no_shortfall():
    def shortfalls(pump):
        plan = first_plan(town(level=1.4, max_flow=pump, pumps=None, min_run=None, min_rest=None))
        return [(each.name, each.time - plan.made_at) for each in plan.shortfalls]

    assert shortfalls("200 L/s") == []
    assert shortfalls("11 L/s") == [("tower", 0)]


def test_a_pressure_is_kept_by_running_or_by_level():
    table = town(level=4.2)
    effects = [{"pressure": {"ridge": "17 m"}}, {"per_fill": "tower", "pressure": {"ridge": "5 m"}}]
    effects += [{"running": {"well": n}, "pressure": {"ridge": "4 m"}} for n in (1, 2)]
    plan = first_plan(table | {"hydraulics": {"pressures": {"ridge": "20 m"}, "effects": effects}})
    resting = (plan.flows[:, 0] == 0) & (plan.edges[1:] <= plan.firm_until)
    assert resting.any()
    assert ((plan.levels[:-1] + plan.levels[1:]) / 2)[resting].min() > 2.95


def test_each_tank_of_a_zone_keeps_its_own_reserve():
    table = town()
    table["tanks"] = {name: tank(50, 10, mean_demand="5 L/s", zone="town") for name in ("tower", "far")}
    table["sim"]["tanks"] = {name: {"initial_level": "3 m"} for name in table["tanks"]}
    pipe = [
        {"per_fill": a, "inflow": {a: "-40 L/s", b: "40 L/s"}}
        for a, b in (("tower", "far"), ("far", "tower"))
    ]
    plan = first_plan(table | {"hydraulics": {"effects": pipe}})
    assert 1.45 < plan.levels[:, 1].min() < plan.levels[:, 0].mean()
    assert plan.levels[plan.edges <= plan.firm_until].max() < 4.5
    gained = (plan.flows[:, 0] - 0.010) @ np.diff(plan.edges)
    assert plan.volumes[-1].sum() - plan.volumes[0].sum() == pytest.approx(gained)


@pytest.mark.parametrize("seed", range(8))
def test_any_tree_of_any_links_gets_a_plan_within_its_links_means(seed):
    random = np.random.default_rng(seed)
    kinds = [{"pumps": 1}, {"pumps": 3}, {}, {"min_flow": "5 L/s"}, {"kind": "two_way"}]
    table = town(tariff=DAY_NIGHT | {"peak_charge": int(random.choice([0, 10]))})
    for name in "abcd":
        keys = kinds[random.integers(len(kinds))] | (PRICED if random.random() < 0.7 else {})
        table["links"][f"to {name}"] = pump(str(random.choice(list(table["tanks"]))), name, 12, **keys)
        table["tanks"][name] = tank(int(random.integers(3, 200)), 4, mean_demand="2 L/s")
        table["sim"]["tanks"][name] = {
            "initial_level": f"{random.uniform(0.6, 4.4):.2f} m",
            "demand": "2 L/s",
        }
    loop = PlannedLoop(table)
    plan, network = loop.run(2).plan.plan, loop.supervisor.network
    assert (plan.flows >= network.min_flow - 1e-9).all()
    assert (plan.flows <= network.max_flow + 1e-9).all()
    loop.run_for(3)
    assert loop.harm == 0
    assert not loop.plant.limits.crossings()


def test_figures_that_are_no_numbers_give_no_plan():
    loop = PlannedLoop(town())
    loop.run()
    with pytest.raises(NoPlanError, match="not all finite"):
        loop.plan(replace(loop.asked[0], demand=loop.asked[0].demand * np.nan))

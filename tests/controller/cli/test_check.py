from pathlib import Path

import pytest

from tests.controller.law.networks import WORKS, link, site_table, tank

CONFIG = Path(__file__).parents[3] / "config"


def wired(device=None, **control):
    level = {"device": "plc", "address": 30001, "type": "uint16", "unit": "mm"}
    setpoint = {"device": "plc", "address": "holding:10", "type": "float32", "order": "CDAB", "unit": "L/s"}
    devices = {"plc": {"url": "tcp://127.0.0.1:5020"} | (device or {})}
    return site_table([tank(level=level)], [link("works", 0, setpoint=setpoint)], WORKS, devices, **control)


def watchdog(timeout):
    return {"watchdog": {"address": "holding:99", "timeout": timeout}}


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_site_is_fine(check, path):
    code, text = check(path)
    assert code == 0
    assert text.splitlines()[-1].startswith("The site is valid and can be balanced")
    assert check(path, "--json")[1]["problems"] == []


def test_shows_the_register_map_in_both_spellings(check):
    rows = [line.split() for line in check(wired(watchdog("5 s")))[1].splitlines()]
    assert ["input:0", "30001", "tanks.t0.level", "read", "uint16", "mm"] in rows
    assert ["holding:10", "40011", "links.l0.setpoint", "write", "float32", "CDAB", "L/s"] in rows
    assert ["holding:99", "40100", "devices.plc.watchdog", "write", "uint16", "a", "counter"] in rows


def test_text_is_in_the_sites_units_and_json_in_si(check):
    tanks = [
        tank(area="1000 ft^2", height="20 ft", min_level="2 ft", max_level="18 ft", max_demand="100 gpm")
    ]
    pump = link("works", 0, "pump", max_flow="600 gpm", lag=4, integral_time="off")
    site = site_table(tanks, [pump], WORKS, proportional_band="5 %")
    assert all(words in check(site)[1] for words in ("2 ft to 18 ft", "120000 gal", "600 gpm", "5 %", "off"))
    data, gpm = check(site, "--json")[1], 3.785411784e-3 / 60
    assert (data["format"], data["verdict"]) == (1, "fine")
    (warning,) = data["warnings"]
    gallons = (2 + 0.7 * 16) * 1000 * 1728 / 231
    assert warning["faults"][0]["time"] == pytest.approx(gallons / 100 * 60)
    assert data["pieces"] == [{"tanks": ["t0"], "sources": ["works"]}]
    assert data["tanks"]["t0"]["area"] == pytest.approx(92.90304)
    assert data["tanks"]["t0"]["demand_reserve"] == pytest.approx(100 * gpm * (2 + 5 * 4))
    assert data["tanks"]["t0"]["buffer_at_maximum"] == pytest.approx(600 * gpm * 1.05 * (2 * 2 + 4))
    assert data["tanks"]["t0"]["buffer_at_minimum"] == 0
    assert data["links"]["l0"]["max_flow"] == pytest.approx(600 * gpm)
    assert (data["links"]["l0"]["proportional_band"], data["links"]["l0"]["integral_time"]) == (0.05, None)


def test_a_zone_is_shown_once_and_its_links_go_by_its_name(check):
    limits = {"height": "5 m", "min_level": "1 m", "max_level": "5 m"}
    tanks = [
        tank(area="100 m^2", zone="town", max_demand="3 L/s", **limits),
        tank(area="10 m^2", max_demand="1 L/s", **limits),
        tank(area="50 m^2", zone="town", max_demand="2 L/s", **limits),
    ]
    site = site_table(tanks, [link("works", 2, "pump", max_flow="50 L/s"), link(0, 1, "pump")], WORKS)
    rows = [" ".join(line.split()) for line in check(site)[1].splitlines()]
    first = next(number for number, row in enumerate(rows) if row.startswith("zone town 600 m^3 5 L/s "))
    assert rows[first + 1 : first + 3] == ["t0 1 m to 5 m 400 m^3 3 L/s", "t2 1 m to 5 m 200 m^3 2 L/s"]
    assert rows[first + 3].startswith("t1 1 m to 5 m 40 m^3 1 L/s ")
    ends = [row.split()[2:4] for row in rows if row.startswith(("l0 pump", "l1 pump"))]
    assert ends == [["works", "town"], ["town", "t1"]]
    data = check(site, "--json")[1]
    zones = {name: (zone["tanks"], round(zone["usable_volume"])) for name, zone in data["zones"].items()}
    assert zones == {"town": (["t0", "t2"], 600), "t1": (["t1"], 40)}
    assert data["zones"]["town"]["demand_reserve"] == data["tanks"]["t2"]["demand_reserve"] > 0
    assert [data["links"]["l0"][key] for key in ("to", "from_zone", "to_zone")] == ["t2", "works", "town"]


def test_a_bottleneck_is_named_with_its_tanks_links_and_missing_flow(check):
    links = [link("works", 0, "pump", max_flow="100 L/s"), link(0, 1, max_flow=0.02), link(1, 2)]
    site = site_table([tank(max_demand=0.015)] * 3, links, WORKS)
    code, text = check(site)
    assert code == 1
    assert "30 L/s from t1 and t2, but l1 can bring in at most 20 L/s: 10 L/s is missing" in text
    code, data = check(site, "--json")
    (problem,) = data["problems"]
    assert (code, data["verdict"], problem["tanks"], problem["links"]) == (
        1,
        "unbalanced",
        ["t1", "t2"],
        ["l1"],
    )
    assert problem["missing_flow"] == pytest.approx(0.01)


PROBLEMS = {
    "water can only flow into t1, through l0": site_table([tank()] * 2, [link(0, 1, "pump")]),
    "water can only flow out of t0, through l0": site_table([tank()] * 2, [link(0, 1, "pump")]),
    "no source supplies it: 10 L/s is missing": site_table([tank(max_demand="10 L/s")], []),
    "nothing is left to refill with": site_table([tank(max_demand=0.1)], [link("works", 0)], WORKS),
    "so they can never agree": site_table([tank(), tank(elevation=9)], [link(0, 1)], balance="head"),
    "4.2 m is outside the limits of t0; use 0 m to 4 m": site_table(
        [tank()], [link("works", 0)], {"works": {"target": "4.2 m"}}, balance="level"
    ),
}


@pytest.mark.parametrize(("words", "site"), PROBLEMS.items(), ids=PROBLEMS)
def test_other_reasons_why_a_site_cannot_be_balanced(check, words, site):
    code, text = check(site)
    assert code == 1
    assert words in text


PAIR = [tank()] * 2
WARNINGS = {
    "devices.plc: has no watchdog": wired(),
    "devices.plc.url: a cycle's requests": wired(watchdog("9 s") | {"url": "rtu:///dev/ttyS0?baud=1200"}),
    "devices.plc.watchdog.timeout: is too short": wired(watchdog("3 s") | {"timeout": "2 s"}),
    "control.proportional_band: the gains of l0 are unstable": site_table(
        PAIR, [link(0, 1)], proportional_band="0.1 %"
    ),
    "links.l0.integral_time: the gains of l0 are unstable": site_table(
        PAIR, [link(0, 1, lag=20, proportional_band="50 %", integral_time=10)]
    ),
    "tanks.t0: its buffers of": site_table([tank()], [link("works", 0, max_flow=5)], WORKS),
    "tanks.t0: its tolerance and demand reserve take": site_table(
        [tank(max_demand=0.09)], [link("works", 0, lag=60)], WORKS
    ),
    "links.l0: can never start": site_table(
        [tank(max_demand=0.01)], [link("works", 0, "pump", pumps=1, max_flow=10)], WORKS
    ),
    "draw 0.02 m^3/s more from t0 than links can bring in; from full, that can be covered for at most 33": (
        site_table([tank(max_demand=0.12, mean_demand="80 L/s")], [link("works", 0, "pump")], WORKS)
    ),
    "with different targets": site_table(
        [tank()], [link("works", 0), link(0, "sea")], WORKS | {"sea": {"target": "10 %"}}
    ),
    "tanks.t0.level: is missing": wired(watchdog("5 s")) | {"tanks": {"t0": tank()}},
}


@pytest.mark.parametrize(("words", "site"), WARNINGS.items(), ids=WARNINGS)
def test_a_warning_does_not_change_the_exit_code(check, words, site):
    code, text = check(site)
    assert code == 0
    assert words in text.partition("Warnings")[2]
    data = check(site, "--json")[1]
    assert any(words in "{key}: {message}".format(**warning) for warning in data["warnings"])


def test_a_sound_site_gets_no_warning(check):
    assert "Warnings" not in check(wired(watchdog("5 s"), proportional_band="5 %", integral_time=600))[1]


def test_pieces_and_zones_are_shown(check):
    site = site_table([tank(zone="high"), tank(zone="high"), tank(), tank()], [link("high", 2)])
    assert [piece["tanks"] for piece in check(site, "--json")[1]["pieces"]] == [["t0", "t1", "t2"], ["t3"]]
    assert all(words in check(site)[1] for words in ("t0, t1 and t2", "no link reaches it", "80 m^3"))


def test_a_long_list_of_names_is_cut_short(check):
    site = site_table([tank(max_demand=0.01)] * 50, [link(n, n + 1) for n in range(49)])
    assert "t5, t6 and 43 more" in check(site)[1]
    assert len(check(site, "--json")[1]["problems"][0]["tanks"]) == 50


def test_an_invalid_site_exits_with_2_in_either_form(check, tmp_path):
    site = site_table([tank(height=3, colour="red")], [])
    code, text = check(site)
    assert code == 2
    assert "has 2 problems" in text
    code, data = check(site, "--json")
    assert (code, data["verdict"], data["tanks"], data["links"]) == (2, "invalid", {}, {})
    assert {problem["key"] for problem in data["problems"]} == {"tanks.t0.colour", "tanks.t0.max_level"}
    code, data = check(tmp_path / "absent.toml", "--json")
    assert code == 2
    assert "cannot be read" in data["problems"][0]["message"]

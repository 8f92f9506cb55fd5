"""What `check` says of a site with several controllers, or with a standby."""

import re
import tomllib

import pytest

from controller.law.division import Division
from controller.modbus.plan import Plan
from tests.support import sites
from tests.support.processes import ROOT


def shipped(name):
    return tomllib.loads((ROOT / "config" / f"{name}.toml").read_text())


def edited(name, changes):
    table = shipped(name)
    for path, value in changes.items():
        *outer, key = path.split(".")
        inner = table
        for each in outer:
            inner = inner.setdefault(each, {})
        inner.pop(key) if value is None else inner.update({key: value})
    return table


def findings(check, table, kind):
    return "\n".join(f"{each['key']}: {each['message']}" for each in check(table, "--json")[1][kind])


SERIAL = {"devices.valley_plc.url": "rtu:///dev/ttyS0"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controllers.hill": None}, "links.booster: has no controller"),
        ({"controllers.hill.links": ["booster", "supply"]}, '"supply" is listed under "intake" too'),
        ({"controllers.hill.links": ["booster", "booster"]}, '"booster" is listed here twice'),
        ({"controllers.hill.links": ["boster"]}, 'unknown link "boster"; did you mean "booster"'),
        ({"controllers.hill.links": []}, "controllers.hill.links: "),
        ({"controllers.hill.links": "booster"}, "must be a list"),
        ({"controllers": {}}, "controllers: is empty"),
        (
            {"links.booster.setpoint.device": "valley_plc", "links.booster.setpoint.address": "holding:20"},
            'devices.valley_plc: its outputs have two masters, "valley" and "hill"',
        ),
        (SERIAL, 'devices.valley_plc.url: is on a serial line that "intake" and "valley" would both use'),
        (
            {"devices.valley_plc.watchdog": {"timeout": "2 s"}},
            'would never fire, since "intake" goes on reading',
        ),
        ({"links.booster.to": "nowhere"}, 'unknown tank or source "nowhere"'),
        ({"tanks.high.level.device": "nothing"}, 'unknown device "nothing"'),
    ],
)
def test_controllers_that_are_refused(check, changes, words):
    assert words in findings(check, edited("stations", changes), "problems")
    assert check(edited("stations", changes))[0] == 2


def test_it_shows_what_each_reads_and_writes(check):
    assert check(shipped("stations"), "--json")[1]["controllers"]["valley"] == {
        "links": ["transfer"],
        "tanks": ["low", "mid"],
        "shared_tanks": ["low", "mid"],
        "devices_written": ["valley_plc"],
        "devices_read": ["hill_plc"],
    }
    assert re.search(r"hill +booster +hill_plc +mid \* and high\n", check(shipped("stations"))[1])


def test_a_shared_limit_shows_the_buffer_and_the_reserve_that_its_controllers_keep(check):
    both_drain_low = {"links.booster.from": "low"}
    apart, whole = (
        check(edited("stations", both_drain_low | more), "--json")[1]["tanks"]["low"]
        for more in ({}, {"controllers": None})
    )
    time = 2.718281828 * 3.5 + 4 * 0.5  # a horizon of 3.5 s, and a lag of 0.5 s
    assert apart["buffer_at_minimum"] == pytest.approx(time * 0.045 * 1.05)
    assert apart["demand_reserve"] == pytest.approx(whole["demand_reserve"] + time * 0.002)
    assert apart["buffer_at_maximum"] == whole["buffer_at_maximum"]


PRICED = {"tariffs.flat.prices": {"00:00": 0.2}, "links.supply.tariff": "flat", "links.supply.power": "9 kW"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "no controller sees all the flows of low and mid, so the demand there is not learnt"),
        ({}, "sources.works.target: is used by intake, valley and hill"),
        ({}, "if the level sensor of mid fails; give mid a backup_level"),
        ({}, 'if the level sensor of high fails; set on_unknown_level = "estimate", or'),
        ({}, "in 6.13 min if controller hill stops; give booster a fallback"),
        ({"control.on_unknown_level": "estimate"}, "tanks.mid.on_unknown_level: cannot be followed"),
        (PRICED, "controllers.intake: cannot plan, because it shares a tank"),
        ({"links.booster.to": "low"}, "water can go round through transfer and booster"),
        ({"links.booster.to": "low"}, "no link ends at high, so no controller reads the level"),
        ({"alarms.heartbeat": "http://127.0.0.1/ping"}, "would go on while any one controller lives"),
    ],
)
def test_it_says_what_is_lost(check, changes, words):
    assert words in findings(check, edited("stations", changes), "warnings")


def test_a_part_gives_up_just_what_check_says():
    changes = PRICED | {"control.on_unknown_level": "estimate"}
    changes["mqtt"] = {"url": "mqtt://127.0.0.1", "group": "Water", "node": "east"}
    division = Division(sites.parsed(edited("stations", changes)), {})
    intake, hill = division.part("intake"), division.part("hill")
    assert (intake.links["supply"].tariff, intake.links["supply"].power) == (None, (9000,))
    assert {name: tank.on_unknown_level for name, tank in hill.tanks.items()} == {
        "mid": "stop",
        "high": "estimate",
    }
    assert {name: bool(each.watchdog) for name, each in intake.devices.items()} == {
        "valley_plc": False,
        "intake_plc": True,
    }
    assert (hill.name, hill.mqtt.node, list(hill.zones)) == (
        "Three stations (hill)",
        "east-hill",
        ["mid", "high"],
    )


def test_a_controllers_requests_do_not_depend_on_the_size_of_the_site():
    from benchmarks.controllers import chain

    small, large = (Division(sites.parsed(chain(size)), {}).part("c3") for size in (20, 300))
    assert Plan(small).blocks == Plan(large).blocks


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"standby.lease": "4 s"}, 'give each watchdog at least "6.25 s", or use a lease of at most "3 s"'),
        ({"standby.lease": None}, 'the watchdog of "plc" would fire after 6 s'),
        ({"standby.lease": "2.5 s"}, "must be whole seconds"),
        ({"standby.lease": "1 s"}, "must be whole seconds"),
        ({"standby.etcd": None}, "standby.etcd: is missing"),
        ({"standby.etcd": ["127.0.0.1:2379"]}, "is not the URL of an etcd member"),
        ({"standby.etcd": ["http://ann:hunter22@db"]}, "move it to standby.username"),
        ({"standby.etcd": ["http://a", "https://b"]}, "mixes http:// and https://"),
        ({"standby.tls": {"ca": "ca.pem"}}, "standby.tls: would not be used"),
        ({"standby.password": "hunter22"}, "standby.username: is missing"),
        ({"standby.username": "ann"}, "standby.password: is missing"),
        ({"devices.plc.watchdog": None}, "devices.plc.watchdog: is missing"),
    ],
)
def test_a_standby_that_is_refused(check, changes, words):
    assert words in (found := findings(check, edited("standby", changes), "problems"))
    assert "hunter22" not in found


def test_a_lease_of_3_s_does_for_a_watchdog_of_6_s_at_250_ms(check):
    code, data = check(shipped("standby"), "--json")
    assert (code, data["standby"]) == (0, {"lease": 3, "takeover": 4.5, "witnesses": ["plc"]})


def test_the_last_request_of_a_replaced_instance_has_its_reserve(check):
    with_one, without = (
        check(edited("standby", changes), "--json")[1]["tanks"]["tower"]
        for changes in ({}, {"standby": None})
    )
    assert with_one["inflow_reserve"] - without["inflow_reserve"] == pytest.approx(0.020 * 1.05 * 1.0)


@pytest.mark.parametrize(
    "changes",
    [
        {"devices.plc.watchdog.address": None},
        {"devices.plc.watchdog.address": "coil:9"},
        {"devices.plc.url": "rtu+tcp://127.0.0.1:5020"},
        {"devices.plc.read_back": False},
    ],
)
def test_it_says_what_holds_without_a_counter_that_a_standby_can_read(check, changes):
    assert "only while the standby's console answers" in findings(
        check, edited("standby", changes), "warnings"
    )

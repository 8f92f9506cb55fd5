"""Random sites with every kind of equipment, under random faults, commands and restarts."""

import numpy as np
import pytest

from controller.supervisor import SetMode, cause
from tests.controller.supervisor.offline import Loop, point
from tests.support import sites

SENSOR_FAULTS = [
    {"kind": "sensor_invalid"},
    {"kind": "sensor_stuck"},
    {"kind": "sensor_stuck", "level": "0 m"},
    {"kind": "sensor_out_of_range"},
    {"kind": "sensor_jump", "offset": "0.6 m"},
    {"kind": "sensor_drift", "offset": "-1.5 m", "over": "2 h"},
    {"kind": "leak", "flow": "8 L/s"},
]


def add_tank(rng, site, number):
    name, device = f"t{number}", f"d{number % 2}"
    keys = {"area": f"{rng.uniform(20, 60)} m^2", "elevation": f"{6 - 2 * number} m"}
    keys |= rng.choice([{}, {"max_demand": "4 L/s"}, {"max_inflow": "3 L/s"}])
    extras = {
        "backup_level": point(f"input:{20 + number}", "d1", type="uint16", unit="mm", invalid=[65535]),
        "low_switch": point(f"discrete:{number}", device, at="0.55 m"),
        "high_switch": point(f"discrete:{10 + number}", device, at="1.45 m"),
    }
    keys |= {key: value for key, value in extras.items() if rng.random() < 0.4}
    if number >= 2 and site["name"] == "zoned":
        keys |= {"zone": "z", "elevation": f"{2 + 0.2 * number} m"}
    demand = "2 L/s" if "max_demand" in keys else "-2 L/s" if "max_inflow" in keys else None
    sites.add_tank(site, name, device, rng.uniform(0, 2), demand, **keys)
    site["sim"]["tanks"][name] |= {
        "noise": rng.choice(["0 mm", "3 mm"]),
        "resolution": rng.choice(["0 mm", "1 cm"]),
    }


def add_link(rng, site, number, tail, head):
    name, device = f"l{number}", f"d{number % 2}"
    sites.add_link(site, name, device, tail, head)
    link, kind = site["links"][name], rng.choice(["pump", "two_way", "valve", "station"])
    link["setpoint"]["address"] = f"holding:{10 + number}"
    if kind == "valve":
        link |= {"kind": "valve", "kv": 80}
        link["setpoint"] |= {"unit": "%"}
    elif kind == "station":
        del link["setpoint"]
        link["max_running"], link["pumps"] = (
            1,
            [
                {
                    "name": f"P{n}",
                    "run": point(f"coil:{n}", device),
                    "running": point(f"discrete:{30 + n}", device),
                }
                for n in (2 * number, 2 * number + 1)
            ],
        )
    else:
        link["kind"] = str(kind)
    if rng.random() < 0.4:
        link["fallback"] = {"run": "10 min", "every": "30 min"}


def random_site(rng):
    balance, target = [("fill", "60 %"), ("level", "0.6 m")][rng.integers(2)]
    site = sites.blank(
        "1 min", balance=balance, on_unknown_level=rng.choice(["stop", "estimate", "estimate"])
    )
    site["name"], site["sources"]["works"] = (
        rng.choice(["plain", "zoned"]),
        {"target": target, "head": "12 m"},
    )
    for device in ("d0", "d1"):
        sites.add_device(site, device, watchdog="3 min")
    for number in range(4):
        add_tank(rng, site, number)
    for number, ends in enumerate(
        [("works", "t0"), ("t0", "t1"), ("t1", "t2"), ("t0", "t3"), ("t3", "works")]
    ):
        add_link(rng, site, number, *ends)
    return site


def upset(rng, loop):
    tank, link, lasts = f"t{rng.integers(4)}", f"l{rng.integers(1, 5)}", f"{rng.integers(1, 200)} min"
    match rng.integers(6):
        case 0 | 1:
            loop.inject(tank=tank, duration=lasts, **rng.choice(SENSOR_FAULTS))
        case 2:
            loop.inject("tripped", link=link, duration=lasts)
        case 3:
            loop.inject("silent", device=f"d{rng.integers(2)}", duration=lasts)
        case 4:
            loop.supervisor.apply(SetMode(link, "manual", 0.0 if rng.random() < 0.5 else None, override=900))
        case 5:
            loop.restart(away=float(rng.choice([0, 600])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_no_step_fails_no_guess_passes_for_a_fact_and_off_stays_off(seed):
    rng = np.random.default_rng(seed)
    loop = Loop(random_site(rng))
    loop.supervisor.apply(SetMode("l0", "off") if seed % 2 else SetMode("l0", "auto"))
    for _ in range(12):
        upset(rng, loop)
        loop.run(30)
        assert all(cause(loop.snapshots[-1], link) != "" for link in range(5))
    for snapshot in loop.snapshots:
        tanks, decision = snapshot.tanks, snapshot.decision
        assert np.isfinite([decision.flows, decision.drive, decision.stages.wanted]).all()
        assert (np.isnan(tanks.levels) == (tanks.quality != 0)).all()
        assert all(
            tanks.quality[tank] and each.low <= each.level <= each.high
            for tank, each in tanks.estimates.items()
        )
        assert not decision.drive[snapshot.links.faults.stopped].any()
        assert seed % 2 == 0 or decision.drive[0] == 0

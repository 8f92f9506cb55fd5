import re
from contextlib import closing

import numpy as np
import pytest

from controller import SiteError
from controller.errors import UserError
from plant_sim.cli.run import run as run_command
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine
from plant_sim.hydraulics import Setpoints, Upsets
from tests.plant_sim.epanet.models import DAY, HILL, HOUR, changed, opened, plain_levels, saved, site_of
from tests.support.samples import sample
from tests.support.sites import save

PUMPS = ("duty", "standby", "booster")
POND = "[JUNCTIONS]\ndell 5 1\n[TANKS]\npond 15 1 0 40 8 0\n[PIPES]\np7 dell pond 300 80 120\n"
# What the valley loses shows in the tanks, and so does every action on its valve.
LEAKY = "[EMITTERS]\nvalley 1"
RULES = """[RULES]
RULE mixed
IF SYSTEM TIME >= 1
AND SYSTEM TIME < 2
THEN PUMP booster STATUS IS OPEN
AND VALVE reducer SETTING IS 5.5
AND PUMP duty SETTING IS 1.2
PRIORITY 3
RULE only_else_is_left
IF SYSTEM TIME < 4
THEN PUMP duty STATUS IS CLOSED
else PUMP booster STATUS IS CLOSED
and VALVE reducer SETTING IS 1
RULE only_then_is_left
IF SYSTEM TIME >= 2
AND SYSTEM TIME < 3
THEN VALVE reducer SETTING IS 30
ELSE PUMP standby STATUS IS OPEN
RULE nothing_is_left
IF TANK tower LEVEL BELOW 99
THEN PUMP booster STATUS IS OPEN
ELSE PUMP booster STATUS IS CLOSED
PRIORITY 9
"""


def replayed(table, folder, hours=6, period=120):
    """Switches at random, and checks that plain EPANET makes the same of the replay. Returns its bytes."""
    table["control"]["period"] = f"{period} s"
    site, plant = opened(table)
    random, count = np.random.default_rng(1), sum(link.pumps for link in site.links.values())
    with plant as model:
        replay, levels = model.record(), {0: model.levels}
        for cycle in range(hours * HOUR // period):
            if cycle % 7 == 0:
                drive = random.random(len(site.links)) * (random.random(len(site.links)) < 0.7)
                setpoints = Setpoints(drive, random.random(count) < 0.6)
            model.advance(period, setpoints, Upsets(site))
            levels[(cycle + 1) * period] = model.levels
    (folder / "replay.inp").write_bytes(replay.text())
    # Once a tank has filled in mid-step, only reports bring EPANET's steps back in line with the run's.
    plain = plain_levels(folder / "replay.inp", {en.REPORTSTEP: period})
    assert max(plain) == max(levels)
    assert np.array([plain[at] for at in levels]) == pytest.approx(np.array([*levels.values()]), abs=1e-3)
    return replay.text()


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [LEAKY, RULES],
        [LEAKY, "[CONTROLS]\nLINK reducer 3 AT TIME 2\nLINK duty CLOSED IF NODE main BELOW 999 DISABLED"],
        [("hill  HEAD small", "hill PATTERN day HEAD small SPEED 0.9")],
        [("1.3  1.0", "1.3 1.0" + " 0.5 0.6 1.4" * 200), ("Timestep 4:00", "Timestep 0:04")],
        [("  ", "\u00a0 "), ("[PIPES]", "[PIPES] ;" + "a long remark " * 200)],
        [("Duration 48:00", "Duration 0"), ("[END]", "")],
        [("Units LPS", "Units LPS\nHydraulics Use absent.bin"), ("[END]", "[END]\n[CONTROLS]\nnever read")],
    ],
    ids=["plain", "rules", "controls", "speed pattern", "long pattern", "pasted", "no end", "ends"],
)
def test_plain_epanet_repeats_the_run(tmp_path, changes):
    replayed(site_of(saved(tmp_path, *changes), *PUMPS), tmp_path)


@pytest.mark.parametrize("valve", ["FCV 8", "PRV 14", "PSV 20", "PBV 9", "TCV 900", "PCV 9 5", "GPV loss"])
@pytest.mark.parametrize("status", ["", "[STATUS]\nfeed OPEN"])
def test_a_valve_is_replayed_as_it_was_opened(tmp_path, valve, status):
    more = f"{POND}[CURVES]\nloss 0 0\nloss 20 60\n[VALVES]\nfeed main dell 100 {valve}\n{status}"
    replayed(site_of(saved(tmp_path, more), "duty", "feed"), tmp_path, hours=2)


@pytest.mark.parametrize("unit", [en.LPS, en.GPM])
def test_flows_levels_and_odd_seconds_are_replayed(tmp_path, unit):
    with closing(Engine(saved(tmp_path, POND + "[VALVES]\nfeed main dell 100 FCV 8"))) as engine:
        engine.call(en.setflowunits, unit)
        engine.call(en.saveinpfile, str(engine.path))
    table = site_of(engine.path, *PUMPS, metered=["feed"])
    table["sim"]["tanks"] = {"tank0": {"initial_level": "3.21 m"}, "tank2": {"initial_level": "9 m"}}
    replayed(table, tmp_path, hours=2, period=9)
    with closing(Engine(tmp_path / "replay.inp")) as engine:
        controls = [
            engine.call(en.getcontrol, n + 1) for n in range(engine.call(en.getcount, en.CONTROLCOUNT))
        ]
    assert {(kind, time % 63) for kind, _, _, _, time in controls} == {(en.TIMER, 0)}
    at_start = [engine.link_ids[link - 1] for _, link, _, _, time in controls if time == 0]
    assert sorted(at_start) == sorted([*PUMPS, "feed"])


@pytest.mark.parametrize(
    ("encoding", "word", "written"),
    [
        ("cp1251", "ЗападныйРезервуар", "cp1251"),
        ("cp866", "Водонапорная_башня", "cp866"),
        ("shift_jis", "高区配水池第一号送水ポンプ", "shift_jis"),
        ("utf-8-sig", "château", "utf-8"),
        ("utf-16", "château", "utf-8"),
    ],
)
def test_the_users_text_is_kept(tmp_path, encoding, word, written):
    text = changed(("tower", word), ("booster", f"{word}2"), "[COORDINATES]\n main  1.50\t2 ;a remark")
    table = site_of(saved(tmp_path, text=text.replace("\n", "\r\n"), encoding=encoding), "duty")
    table["sim"]["epanet"]["links"]["link0"] = [table["sim"]["epanet"]["tanks"]["tank2"] + "2"]
    table["sim"]["tanks"] = {"tank2": {"initial_level": "2 m"}}
    lines = replayed(table, tmp_path, hours=1).decode(written).split("\r\n")
    lost = [line for line in text.split("\n") if line not in lines]
    assert [line.split()[0] for line in lost] == [word, "LINK", "LINK", "Duration", "Hydraulic"]
    assert any(line.startswith(f" LINK {word}2 ") for line in lines)


def test_an_id_with_a_space(tmp_path):
    replayed(
        site_of(saved(tmp_path, ("booster", '"hill pump number one"')), "hill pump number one"), tmp_path
    )


BYPASSED = [
    ("works   10", "works 48"),
    "[PIPES]\nround intake main 900 150 120\n[VALVES]\ngate intake main 50 TCV 40",
    "[CONTROLS]\nLINK round 1 IF NODE east BELOW 99\nLINK gate CLOSED AT TIME 0",
]


def test_bypasses_are_open_exactly_while_their_link_rests(tmp_path):
    table = site_of(saved(tmp_path, *BYPASSED), "duty", "booster", bypasses={"link0": ["round", "gate"]})
    text = replayed(table, tmp_path).decode()

    def switched(link):
        return re.findall(rf"^ LINK {link} (\S+) AT TIME (\S+) ;", text, re.MULTILINE)

    assert len(switched("duty")) > 4
    for link, working in (("round", "OPEN"), ("gate", "40")):
        assert switched(link) == [
            ("CLOSED" if was == "OPEN" else working, at) for was, at in switched("duty")
        ]


@pytest.mark.parametrize(
    ("bypasses", "said"),
    [
        ({"link7": ["p1"]}, 'sim.epanet.bypasses.link7: unknown link "link7"'),
        ({"link0": ["rounde"]}, 'no pipe or valve "rounde"; did you mean "round"'),
        ({"link0": ["standby"]}, 'no pipe or valve "standby"'),
        ({"link0": ["check"]}, "opens and closes by itself"),
        ({"link0": ["gate"]}, '"gate" is used twice'),
        ({"link0": ["round"], "link1": ["round"]}, '"round" is used twice'),
    ],
)
def test_a_wrong_bypass(tmp_path, bypasses, said):
    model = saved(tmp_path, *BYPASSED, "[PIPES]\ncheck intake main 900 150 120 0 CV")
    with pytest.raises(SiteError, match=said):
        opened(site_of(model, "duty", "gate", bypasses=bypasses))


@pytest.mark.parametrize(
    ("name", "links", "bypasses"),
    [
        ("Net3.inp", ["10", "335"], {"link1": ["330"]}),
        ("van_zyl.inp", ["pmp1", "pmp2", "pmp6"], {}),
        ("CTOWN.INP", ["PU1", "PU2", "PU4", "PU7", "V2"], {}),
    ],
)
def test_the_public_models(tmp_path, name, links, bypasses):
    replayed(site_of(sample(name), *links, bypasses=bypasses), tmp_path)


def test_the_command_writes_stillwells_run(tmp_path):
    table = site_of(saved(tmp_path), "booster")
    table["links"]["link0"] |= {"to": "tank2", "max_flow": "14 L/s"}
    table["tanks"]["tank2"] |= {"area": "38 m^2", "height": "4 m", "max_level": "3.9 m"}
    table["sources"]["source"]["target"] = "60 %"
    site, replay, log = save(table, tmp_path / "site.toml"), tmp_path / "replay.inp", tmp_path / "run.csv"
    run_command(site, duration="1d", csv=log, replay=replay)
    last = np.genfromtxt(log, delimiter=",", skip_header=1)[-1]
    assert plain_levels(replay)[DAY] == pytest.approx(last[1:4], abs=2e-3)
    assert replay.read_text().count("LINK booster OPEN AT") > 1


def test_what_cannot_be_replayed_is_refused_before_the_run(tmp_path):
    model, out = saved(tmp_path), tmp_path / "replay.inp"
    (tmp_path / "d.csv").write_text("time,hill\n2024-05-01 00:00,3.6\n2024-05-01 01:00,7.2\n")
    event = {"at": "1 min", "kind": "demand", "tank": "tank0", "flow": "1 L/s"}
    scenario = save({"format": 1, "duration": "1 h", "events": [event]}, tmp_path / "fire.toml")
    (tmp_path / "alias.inp").hardlink_to(model)
    measured = {"file": "d.csv", "column": "hill", "unit": "L/s"}
    for sim, options, said in (
        ({"tanks": {"tank1": {"leak": "1 L/s"}}}, {}, "drawn by sim.tanks.tank1.leak"),
        ({"tanks": {"tank1": {"measured": measured}}}, {}, "drawn by sim.tanks.tank1.measured"),
        ({}, {"scenario": scenario}, "the scenario's demand on tank0"),
        ({}, {"replay": model}, "would be overwritten"),
        ({}, {"replay": tmp_path / "alias.inp"}, "would be overwritten"),
        ({}, {"replay": tmp_path / "site.toml"}, "would be overwritten"),
        (None, {}, "has no EPANET model"),
    ):
        table = site_of(model, "booster")
        table["sim"] = {} if sim is None else table["sim"] | sim
        with pytest.raises(UserError, match=said):
            run_command(save(table, tmp_path / "site.toml"), **{"replay": out} | options)
    assert (out.exists(), model.read_text()) == (False, HILL)

"""Nothing in the supervisor starts what is tagged out. The simulator's plant is the judge."""

import random
from contextlib import suppress
from itertools import count

import pytest

from controller.supervisor import (
    CommandError,
    RemoveTag,
    ResetPump,
    Resume,
    SetMode,
    Signature,
    State,
    StopAll,
    Tag,
    TagOut,
    capture,
    pump_states,
    restore,
    tag_warnings,
)
from tests.controller.supervisor.drives import Rig, drives
from tests.controller.supervisor.offline import Loop, tower
from tests.support import sites

_ids = count()


def tag_out(link, pump=None, user="ann"):
    return TagOut(link, pump, Tag(id=str(next(_ids)), subject=link, user=user, note="new seal", since=5.0))


def removal(command, user="ann", note=""):
    return RemoveTag(command.tag.id, Signature(user=user, note=note, since=9.0))


def wells(**keys):
    """A tower that is low, a station of duty and standby, and a spare link that is a single pump."""
    site = tower(level=0.6, area="200 m^2")
    site["links"]["spare"] = site["links"].pop("pump")
    sites.add_station(site, "wells", "plc", "works", "tower", **keys)
    return site


def running(**keys):
    loop = Loop(wells(**keys))
    loop.supervisor.apply(SetMode("wells", "manual", 0.01))
    loop.run(3)
    assert turning(loop) == [True, False]
    return loop


def turning(loop):
    return loop.plant.water.running.tolist()


def states(loop):
    return [pump.state for pump in pump_states(loop.run(), 1)]


def test_a_tagged_pump_stops_at_once_and_returns_only_by_a_second_command():
    loop = running(min_run="1 h")
    first, second = tag_out("wells", "P1"), tag_out("wells", "P1", user="bob")
    loop.supervisor.apply(first)
    loop.supervisor.apply(second)
    loop.run()
    assert not turning(loop)[0]
    loop.run(3)
    assert states(loop) == ["tagged_out", "running"]
    loop.inject("tripped", link="wells", pump="P2")
    with pytest.raises(CommandError, match="this is the tag of bob"):
        loop.supervisor.apply(removal(second))
    loop.supervisor.apply(removal(first))
    with pytest.raises(CommandError, match=r'pump P1 of wells must not run, as bob .*"new seal"'):
        loop.supervisor.apply(ResetPump("wells", "P1"))
    loop.supervisor.apply(removal(second, note="bob rang"))
    loop.restart()
    loop.run(5)
    assert (states(loop)[0], turning(loop)) == ("kept_off", [False, False])
    loop.supervisor.apply(ResetPump("wells", "P1"))
    loop.run(3)
    assert turning(loop) == [True, False]


def test_a_tagged_link_ends_its_override_and_stays_off_after_its_tag():
    loop, command = running(), tag_out("wells")
    loop.supervisor.apply(SetMode("wells", "manual", 0.01, override=2))
    loop.supervisor.apply(command)
    for start in (SetMode("wells", "auto"), SetMode("wells", "manual", 0.01, 60), Resume(("wells",))):
        with pytest.raises(CommandError, match="ann has tagged it out"):
            loop.supervisor.apply(start)
    loop.supervisor.apply(removal(command))
    assert (loop.run(5).links.modes[1], turning(loop)) == ("off", [False, False])


@pytest.mark.parametrize("pump", ["P1", None])
def test_no_sequence_of_commands_faults_and_restarts_starts_it(pump):
    rng, loop = random.Random(1), running()
    loop.supervisor.apply(tag_out("wells", pump))
    other = tag_out("wells", pump, user="bob")
    commands = [
        *(SetMode("wells", mode) for mode in ("auto", "manual", "off")),
        *(SetMode("wells", "manual", 0.01, override) for override in (None, 3)),
        *(ResetPump("wells", name) for name in ("P1", "P2")),
        *(StopAll(), Resume(), Resume(("wells",)), other, removal(other, "bob")),
    ]
    others_ran = False
    for _ in range(150):
        with suppress(CommandError):
            loop.supervisor.apply(rng.choice(commands))
        match rng.randrange(12):
            case 0:
                loop.restart()
            case 1:
                loop.inject("tripped", link="wells", pump="P2", duration="2 s")
            case 2:
                loop.inject("silent", device="plc", duration="6 s")
        for _ in range(2):
            asked = loop.run().decision.running
            assert not asked[0]
            others_ran |= asked[1]
    assert (others_ran, turning(loop)[0]) == (pump is not None, False)


def test_a_tagged_pump_that_is_found_running_is_not_adopted():
    loop = running()
    loop.supervisor.apply(tag_out("wells", "P1"))
    loop.restart()
    assert turning(loop)[0]
    assert not loop.run().decision.running[0]


def test_a_tag_cancels_a_reset_that_has_not_gone_out_and_its_end_writes_none():
    rig, command = Rig(drives("status", "reset", pumps=2, area=200)), tag_out("pump", "P1")
    rig.drives[0].tripped = True
    rig.run(3)
    rig.supervisor.apply(ResetPump("pump", "P1"))
    rig.supervisor.apply(command)
    assert rig.run(5).links.pump_faults == {}
    rig.supervisor.apply(removal(command))
    rig.supervisor.apply(ResetPump("pump", "P1"))
    rig.run(5)
    assert rig.drives[0].resets == 0


def test_a_tagged_pump_that_runs_is_a_fault():
    rig = Rig(drives("status", "running", pumps=2, area=200))
    rig.supervisor.apply(tag_out("pump", "P1"))
    rig.drives[0].stuck = True
    assert rig.run(30).links.pump_faults[0, 0].words == "runs although it is tagged out"


def test_an_observer_takes_no_tag():
    with pytest.raises(CommandError, match="only observes"):
        sites.supervisor(wells(), observing=True).apply(tag_out("wells"))


def restarted(supervisor, site):
    new = sites.supervisor(site)
    restore(new, State.model_validate_json(capture(supervisor, 0).model_dump_json()), 0)
    return new


def tagged(supervisor):
    links = list(supervisor.site.links.items())
    names = ((*links[link], pump) for link, pump in supervisor.tags.on)
    return {name if pump is None else f"{name}/{link.pump_names[pump]}" for name, link, pump in names}


def rename(site):
    site["links"]["new"] = site["links"].pop("wells")


def pumps(site):
    return next(link["pumps"] for link in site["links"].values() if "pumps" in link)


def rename_pump(site):
    pumps(site)[0]["name"] = "A"


def reorder(site):
    pumps(site).reverse()


def rewire(site):
    pumps(site)[0]["run"]["address"] = "coil:7"


def swap_wires(site):
    first, second = pumps(site)
    first["run"], second["run"] = second["run"], first["run"]


def new_host(site):
    site["devices"]["plc"]["url"] = "tcp://127.0.0.2:502"


def split_off(site):
    point = pumps(site).pop(0)["run"]
    site["links"]["own"] = {"kind": "pump", "from": "works", "to": "tower", "max_flow": "9 L/s", "run": point}


def add_link(site):
    sites.add_link(site, "third", "plc", "works", "tower")


@pytest.mark.parametrize(
    ("edits", "on_pump", "on_link"),
    [
        ([rename], {"new/P1"}, {"new"}),
        ([rename_pump, reorder], {"wells/A"}, {"wells"}),
        ([add_link], {"wells/P1"}, {"wells"}),
        ([rewire], {"wells/P1"}, {"wells"}),
        ([swap_wires], {"wells/P1", "wells/P2"}, {"wells"}),
        ([new_host, reorder], {"wells/P1"}, {"wells"}),
        ([rewire, rename_pump, reorder], {"wells/A"}, {"wells"}),
        ([new_host, rename, rename_pump], {"new/A"}, {"new"}),
        ([split_off], {"own"}, {"own", "wells"}),
    ],
)
def test_a_tag_follows_its_equipment_through_any_edit(edits, on_pump, on_link):
    for pump, expected in (("P1", on_pump), (None, on_link)):
        site = wells()
        old = sites.supervisor(site)
        old.apply(tag_out("wells", pump))
        for edit in edits:
            edit(site)
        assert tagged(restarted(restarted(old, site), site)) == expected


def test_pumps_that_are_only_counted_go_by_their_coils():
    site = wells()
    coils = site["links"]["wells"]["coils"] = [pump["run"] for pump in site["links"]["wells"].pop("pumps")]
    old = sites.supervisor(site)
    old.apply(tag_out("wells", "1"))
    coils.reverse()
    assert tagged(restarted(old, site)) == {"wells/2"}
    new_host(site)
    assert tagged(restarted(old, site)) == {"wells/1", "wells/2"}
    coils.reverse()
    assert tagged(restarted(old, site)) == {"wells/1"}


@pytest.mark.parametrize("pump", ["P1", None])
def test_a_tag_outlasts_a_time_out_of_the_site(pump):
    without, back, command = wells(), wells(), tag_out("wells", pump)
    del without["links"]["wells"]
    rename(back)
    old = sites.supervisor(wells())
    old.apply(command)
    away = restarted(restarted(old, without), without)
    assert (tagged(away), away.tags.stray) == (set(), (command.tag,))
    assert tagged(restarted(away, back)) == {"new/P1" if pump else "new"}
    new_host(back)
    assert tagged(restarted(away, back)) == ({"new/P1", "new/P2"} if pump else {"new"})
    away.apply(removal(command))
    assert capture(away, 0).format == 1


def test_a_tag_says_what_follows_for_the_water():
    site = wells(fallback={"start": "0.7 m", "stop": "1.3 m"})
    site["links"]["spare"]["max_flow"] = "2 L/s"
    loop = Loop(site)
    fallback, left = tag_warnings(loop.run(), 1, 0)
    assert "its fallback can start pump P1 of wells" in fallback
    assert left == "That leaves P2, for at most 10 L/s, with no standby."
    # 20 m^3 above the minimum, and a mean demand of 5 L/s.
    assert "falls 3 L/s short of the mean demand" in tag_warnings(loop.run(), 1, None)[-1]
    loop.supervisor.apply(tag_out("spare"))
    loop.supervisor.apply(tag_out("wells", "P2"))
    words = tag_warnings(loop.run(), 1, 0)[-1]
    assert words.startswith(
        "No other link can fill tower. At the mean demand, the minimum is reached in about 66 min"
    )


def test_a_tag_on_the_only_drain_warns_of_a_spill():
    site = tower(demand=None, max_demand="0 L/s", max_inflow="5 L/s")
    site["links"]["pump"] |= {"from": "tower", "to": "works"}
    (words,) = tag_warnings(Loop(site).run(), 0, None)
    assert words.startswith(
        "No other link can empty tower. At the greatest inflow, the maximum is reached in about 3.3"
    )


def test_hours_and_starts_survive_a_restart_and_follow_their_pump():
    loop, site = running(), wells()
    for mode in ("off", "manual") * 2:
        loop.supervisor.apply(SetMode("wells", mode, 0.01 if mode == "manual" else None))
        loop.run(10)
    loop.supervisor.apply(SetMode("wells", "off"))
    loop.run(3)
    asked = [snapshot.decision.running.tolist() for snapshot in loop.snapshots]
    reorder(site)
    loop.restart(sites.parsed(site))
    for place, pump in zip((1, 0), pump_states(loop.run(), 1), strict=True):
        runs = "".join("-x"[each[place]] for each in asked)
        assert (pump.run_time, pump.starts) == (runs.count("x"), f"-{runs}".count("-x"))

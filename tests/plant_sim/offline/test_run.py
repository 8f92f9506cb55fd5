"""`stillwell-sim run`."""

import re
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.errors import UserError
from controller.site.load import parse_site
from plant_sim.cli.main import app
from plant_sim.offline.rivals import OnOff, PlainPi
from plant_sim.offline.simulate import Trial, simulate
from plant_sim.scenario.events import KINDS
from plant_sim.scenario.file import load_scenario
from tests.plant_sim.sites import DEMO, equipped, link, site, table, tank
from tests.support.sites import save


def run(*arguments):
    return CliRunner().invoke(app, ["run", *map(str, arguments)], catch_exceptions=False)


def row(result, label):
    line = next(line for line in result.stdout.splitlines() if line.strip().startswith(label))
    return line.replace(label, "").split()


@pytest.fixture
def draining(tmp_path):
    """No links: b loses a tenth of a metre each second, from 5 m, and a stays at 9 m."""
    plant = table({"a": tank(), "b [2]": tank()}, {}, [9, 5], {"tanks": {"b [2]": {"demand": "100 L/s"}}})
    return save(plant, tmp_path / "site.toml")


def test_the_summary_and_the_csv_hold_the_known_answer(draining, tmp_path):
    result = run(draining, "--duration", "60.5s", "--csv", tmp_path / "out.csv")
    assert result.exit_code == 0
    assert row(result, "Unmet demand") == ["1.05", "m^3"]
    assert row(result, "Lowest zone fill") == ["-12.5", "%"]
    assert row(result, "b [2]")[-3:] == ["0.00", "to", "5.00"]
    assert "b [2] went 1 m below its minimum, ran dry" in result.stdout
    assert (tmp_path / "out.csv").read_text().startswith("time [s],a level [m],b [2] level [m]\n")
    times, _, levels = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1).T
    assert times.tolist() == [*range(61), 60.5]
    assert levels == pytest.approx(np.maximum(5 - times / 10, 0), abs=1e-6)


def test_the_warm_up_is_left_out_of_the_level_figures(draining):
    result = run(draining, "--duration", "30s", "--warm-up", "10s")
    assert row(result, "b [2]")[-3:] == ["2.00", "to", "4.00"]
    assert row(result, "Mean spread of fills") == ["75.0", "%"]


def test_compare_runs_the_rivals_and_draws_them(tmp_path):
    result = run(DEMO, "--duration", "10s", "--compare", "--plot", tmp_path / "plot.png")
    assert row(result, "Stillwell") == ["Plain", "PI", "On/off"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_on_a_terminal_only(draining, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    shown = run(draining, "--duration", "30s").stderr
    assert re.search(r"Stillwell.*100%", shown) if terminal else shown == ""


def test_a_missed_expectation_fails_the_run(tmp_path):
    expect = [{"kind": "settled", "by": "5 s"}, {"kind": "limits_held", "tanks": ["hill"]}]
    scenario = save({"format": 1, "duration": "5 s", "expect": expect}, tmp_path / "hasty.toml")
    result = run(DEMO, "--scenario", scenario, "--junit", tmp_path / "report.xml")
    assert result.exit_code == 1
    assert "FAILED  settled within 2 % by 5 s: still" in result.stdout
    assert "passed  limits held (hill)" in result.stdout
    assert 'tests="2" failures="1"' in (tmp_path / "report.xml").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--duration", "24"], "has no unit"),
        (["--duration", "0s"], "more than zero"),
        (["--duration", "1h", "--warm-up", "1h"], "nothing to measure"),
        (["--plot", "plot.doc"], "cannot tell the format"),
        (["--csv", "no/such/folder.csv"], "there is no folder"),
        (["--csv", "site.toml"], "would be overwritten"),
        (["--junit", "report.xml"], "add --scenario"),
    ],
)
def test_mistakes_are_refused_before_the_run(draining, monkeypatch, options, message):
    monkeypatch.chdir(draining.parent)
    with pytest.raises(UserError, match=message):
        run(draining, *options)
    assert [path.name for path in draining.parent.iterdir()] == ["site.toml"]


def consumer(**pump):
    links = {"p": link("pump", "works", "a", **pump)}
    return site({"a": tank()}, links, [5], {"tanks": {"a": {"demand": "30 L/s"}}})


@pytest.mark.parametrize("pump", [{}, {"pumps": 2}])
def test_on_off_rules_swing_between_their_switches(pump):
    levels = simulate(Trial(consumer(**pump), 600), OnOff).levels
    assert (levels.lowest[0], levels.highest[0]) == pytest.approx((1 + 8 * 0.4, 1 + 8 * 0.8), abs=0.08)


def test_plain_pi_is_a_working_controller():
    levels = simulate(Trial(consumer(), 600, warm_up=500), PlainPi).levels
    assert (levels.lowest[0], levels.highest[0]) == pytest.approx((5, 5), abs=0.01)


@pytest.mark.parametrize("kind", [kind for kind, keys in KINDS.items() if keys.target == "device"])
def test_device_faults_act_offline_as_their_watchdog_and_master_would_make_them(tmp_path, kind):
    keys = {key: {"delay": "1 s", "drive": "10 %"}[key] for key in KINDS[kind].required}
    events = [{"kind": kind, "device": "pump_house", "duration": "1 min", **keys}]
    tables = tomllib.loads(DEMO.read_text())
    if kind in ("stray_byte", "bad_checksum", "local_echo", "line_speed"):
        tables["devices"]["pump_house"]["url"] = "rtu:///dev/ttyUSB0?baud=115200"
    demo = parse_site(tables, DEMO)
    scenario = load_scenario(
        save({"format": 1, "duration": "6 s", "events": events}, tmp_path / "s.toml"), demo
    )
    share = simulate(Trial(demo, 6, scenario=scenario)).tally.moved[0] / (0.06 * 6)
    stopped = ("silent", "slow", "late", "exception", "short_reply", "reboot", "ignores_writes")
    low, high = (
        (0, 0)
        if kind in stopped
        else {"wrong_echo": (0.01, 0.34), "clamps_writes": (0.05, 0.1)}.get(kind, (0.5, 1))
    )
    assert low <= share <= high


def test_the_csv_never_replaces_the_measurements_that_the_site_reads(tmp_path):
    (measurements := tmp_path / "demand.csv").write_text("precious")
    measured = {"file": "demand.csv", "column": "town", "unit": "L/s"}
    path = save(table({"a": tank()}, sim={"tanks": {"a": {"measured": measured}}}), tmp_path / "site.toml")
    with pytest.raises(UserError, match="would be overwritten"):
        run(path, "--csv", measurements)
    assert measurements.read_text() == "precious"


@pytest.mark.parametrize("rival", [PlainPi, OnOff])
def test_the_rivals_run_no_more_than_max_running(rival):
    batches = []
    simulate(Trial(parse_site(equipped(1.1)), 10), rival, [batches.append])
    assert batches[0].flows[:, 0].max() == pytest.approx(0.1)


@pytest.mark.parametrize(("rival", "low", "high"), [(PlainPi, 7, 7), (OnOff, 5.4, 8.6)])
@pytest.mark.parametrize(("ends", "demand"), [(("works", "a"), "50 L/s"), (("a", "works"), "-50 L/s")])
def test_the_rivals_aim_at_a_tanks_own_target(rival, low, high, ends, demand):
    truth = {"tanks": {"a": {"demand": demand}}}
    plant = site({"a": tank(target="75 %")}, {"p": link("pump", *ends)}, [7], truth)
    levels = simulate(Trial(plant, 2000, warm_up=1500), rival).levels
    assert (levels.lowest[0], levels.highest[0]) == pytest.approx((low, high), abs=0.06)

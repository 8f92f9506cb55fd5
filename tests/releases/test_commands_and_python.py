"""Today's commands and Python names offer all that each release did, and read its site and scenario files."""

from pathlib import Path

import pytest

import controller
from tests.releases import commands, python_api
from tests.releases.service import recorded
from tests.releases.superset import changed_calls, changed_output, changed_values, inlined, narrowed_input
from tests.releases.unused import unused_event_kinds, unused_site_keys


@pytest.fixture(scope="module")
def command_lines():
    return commands.all_command_lines()


def test_every_command_and_flag_remains(release, command_lines):
    assert list(changed_calls(recorded(release, "commands"), command_lines)) == []


def test_every_python_call_remains(release):
    assert list(changed_calls(recorded(release, "python")["signatures"], python_api.signatures())) == []


def test_python_results_keep_their_fields(release):
    assert list(changed_values(recorded(release, "python")["results"], python_api.results(release))) == []


def test_no_site_key_is_narrowed(release):
    old, new = recorded(release, "site-schema"), commands.site_schema()
    assert list(narrowed_input(inlined(old), inlined(new))) == []


def test_check_keeps_its_verdicts_and_fields(release):
    old, new = recorded(release, "check"), commands.check_reports(release)
    assert new["verdicts"] == old["verdicts"]
    assert list(changed_output(old["fields"], new["fields"])) == []


def test_the_sites_use_every_key_of_their_release(release):
    schema = recorded(release, "site-schema")
    assert unused_site_keys(schema, release) == []
    schema["$defs"]["Watchdog"]["properties"]["spare"] = {"type": "string"}
    assert unused_site_keys(schema, release) == ["Watchdog.spare"]


def test_the_sites_load_with_the_same_values(release):
    for name, old in recorded(release, "site-values").items():
        assert list(changed_values(old, python_api.site_values(release / name), name)) == []


def test_a_site_means_what_it_says(release):
    site = controller.load_site(release / "every-key.toml")
    tower, station = site.tanks["Château d'eau"], site.links["station"]
    assert (tower.min_level, tower.height) == pytest.approx((0.5, 20 * 0.3048))
    assert tower.max_demand == pytest.approx(30 * 3.785411784e-3 / 60)
    assert (station.pumps, station.min_rest) == (2, 600)
    assert station.stage_flows == pytest.approx((0.035, 0.06))
    assert [str(coil.address) for coil in station.coils] == ["coil:0", "coil:1"]


def test_the_scenario_plays(release):
    old, (rows, passed) = recorded(release, "scenario-run"), commands.play_scenario(release)
    assert passed == old["passed"]
    assert set(old["columns"]) <= rows[0].keys()
    at = {round(float(row["time [s]"]), 1): row for row in rows}
    # The cistern of 10 m^2 starts at 1.4 m and loses 10 L/s, but 50 L/s from 10 s to 20 s.
    levels = [float(at[time]["cistern level [m]"]) for time in (10, 20, 29)]
    assert levels == pytest.approx([1.39, 1.34, 1.331], abs=1e-5)
    assert float(at[12.5]["station flow [L/s]"]) == 0  # tripped
    assert float(at[14]["supply flow [L/s]"]) == pytest.approx(5)  # under local control, at 50 %


def test_the_inputs_are_ready_for_the_next_release(tmp_path):
    inputs = Path(__file__).with_name("inputs")
    assert unused_site_keys(commands.site_schema(), inputs) + unused_event_kinds(inputs, tmp_path) == []
    for name in commands.sites(inputs):
        controller.load_site(inputs / name)

import httpx
import pytest

from tests.plant_sim.epanet.models import HILL, import_file
from tests.support.processes import Process, command, service_command
from tests.support.samples import sample


@pytest.mark.parametrize("model", ["hill.inp", "CTOWN.INP"])
def test_the_service_controls_a_model_over_modbus(tmp_path, model):
    (tmp_path / "hill.inp").write_text(HILL)
    site, _ = import_file(tmp_path / model if model == "hill.inp" else sample(model), tmp_path)
    path, live = tmp_path / "site.toml", tmp_path / "live.toml"
    path.write_text(path.read_text().replace('period = "30 s"', 'period = "1 s"'))  # only to wait less
    name, supply = next(iter(site.links.items()))
    with Process(command("stillwell-sim", "serve", path, "--free-ports", live)) as plant:
        plant.wait_for(lambda: "Ready" in plant.output, "the plant")
        client = httpx.Client(trust_env=False, timeout=30)
        with client, Process(service_command(live, tmp_path / "state")) as service:
            url = service.wait_for_event("console_listening")["url"]

            def delivering():
                state = client.get(f"{url}/api/v1/state").json()
                link = state.get("links", {}).get(name)
                return link and link["meter"] and state

            state = service.wait_for(delivering, "the pumps to deliver")
    assert state["links"][name]["meter"] in [pytest.approx(flow, rel=0.15) for flow in supply.stage_flows]
    for tank, shown in state["tanks"].items():
        assert shown["quality"] == "good"
        assert shown["level"] == pytest.approx(site.sim.tanks[tank].initial_level, abs=0.1)

"""A tag against the real service and the simulator's devices."""

import signal

import httpx

from controller.web.users import add_token
from tests.support import sites
from tests.system.test_lifecycle import PATIENT, edit


def station():
    site = sites.blank()
    site["sources"]["works"] = {"target": "90 %"}
    sites.add_device(site, "plc", **PATIENT)
    sites.add_tank(site, "tower", "plc", 0.7, area="100 m^2")
    sites.add_station(site, "wells", "plc", "works", "tower", **sites.FLAT_OUT)
    for number, pump in enumerate(site["links"]["wells"]["pumps"]):
        word = {"address": f"input:{5 + number}", "type": "uint16"}
        pump["status"] |= word | {"ready": [1], "local": [4], "tripped": [7]}
    return site | {"alarms": {"delay": "0 s"}}


def rename_and_reorder(site):
    site["links"]["new"] = site["links"].pop("wells")
    site["links"]["new"]["pumps"].reverse()


def test_a_tagged_pump_is_never_told_to_run(plant_for, start_service, tmp_path):
    plant, state = plant_for(station()), tmp_path / "state"

    def start():
        service = start_service(plant.site_path)
        url = service.wait_for_event("console_listening")["url"]
        return service, httpx.Client(base_url=f"{url}/api/v1", headers=login, trust_env=False, timeout=60)

    def coils(since=0):
        """What P1 and P2 were told."""
        writes = [r for r in plant.requests[since:] if r.function in (5, 15)]
        return [
            [r.values[n - r.address] for r in writes if 0 <= n - r.address < len(r.values)] for n in (0, 1)
        ]

    def shown():
        now = api.get("state").json()
        pumps = [pump["state"] for pump in now["links"].get("new", {"pumps": []})["pumps"]]
        return pumps, {
            (alarm["kind"], alarm["subject"]) for alarm in now["alarms"] if alarm["state"] != "cleared"
        }

    state.mkdir()
    login = {"Authorization": f"Bearer {add_token(state, 'ann', 'operator')}"}
    service, api = start()
    service.wait_for(lambda: any(coils()[0]))
    with api:
        assert api.post("tag-out", json={"link": "wells", "pump": "P1", "note": "new seal"}).json()["saved"]
    service.stop(signal.SIGKILL)
    for name in ("state.json", "state.copy.json"):
        (state / name).write_text("{")
    service, api = start()
    since = len(plant.requests)
    with api:
        api.post("mode", json={"links": ["wells"], "mode": "auto"}).raise_for_status()
        service.wait_for(lambda: any(coils(since)[1]))
        edit(plant, rename_and_reorder)
        service.popen.send_signal(signal.SIGHUP)
        service.wait_for(lambda: shown() == (["running", "tagged_out"], set()))
        plant.inject("local", link="wells")
        service.wait_for(lambda: ("local_mode", "new/P2") in shown()[1])
        plant.clear()
        service.wait_for(lambda: shown()[0][0] == "running")
        plant.inject("tripped", link="wells")
        service.wait_for(lambda: shown()[0][0] == "tripped" and ("pump_fault", "new/P2") in shown()[1])
        assert not any(subject == "new/P1" for _, subject in shown()[1])
    assert set(coils(since)[0]) == {0}

"""A sensor dies at night: the real service, a real mail server, and `kill -9` in between."""

import signal
import time
import tomllib

import httpx

from controller.web.users import add_token
from tests.controller.alarms.receivers import SECRET, mail_server, web_server
from tests.support import sites

AFTER = 3


def subjects(box, person):
    return [mail["Subject"] for mail in box.to(person)]


def test_the_steps_outlive_a_kill_and_end_with_the_acknowledgement(plant_for, start_service, tmp_path):
    with mail_server() as box, web_server() as web:
        steps = [
            {"to": [web.url("hangs") + "?rto=600", "env:DUTY"], "priorities": ["medium"]},
            {"to": [box.url("manager")], "priorities": ["medium"], "after": f"{AFTER} s"},
        ]
        alarms = {
            "delay": "0 s",
            "call_out": steps,
            "heartbeat": "env:WATCH",
            "webhook": web.url("hook", "http"),
        }
        alarms["priorities"] = {"stalled": "low", "device_lost": "low"}
        site = sites.steady(period="500 ms", timeout="5 s", watchdog="60 s")
        plant = plant_for(site | {"name": "Hillside", "alarms": alarms}, free_ports=True)
        env = {"DUTY": box.url("duty"), "WATCH": web.url("watch", "http")}
        token = add_token(tmp_path / "state", "ann", "operator")

        first = start_service(plant.site_path, env=env)
        first.wait_for(lambda: web.to("watch"), "the heartbeat")
        web.status = 503
        fault = plant.inject("sensor_invalid", tank="plc.tank")
        first.wait_for(lambda: box.to("duty"), "the first call")
        called_at, early = time.time(), box.to("manager")
        first.stop(signal.SIGKILL)

        web.status, refused = 200, len(web.to("hook"))
        second = start_service(plant.site_path, env=env)
        second.wait_for(lambda: box.to("manager"), "the second call")
        url = second.wait_for_event("console_listening")["url"]
        with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {token}"}, trust_env=False) as api:
            (alarm,) = [each for each in api.get("/api/v1/alarms").json() if each["kind"] == "bad_sensor"]
            assert called_at - alarm["raised_at"] < 10
            assert not early or called_at - alarm["raised_at"] > AFTER
            order = {"alarms": [{"kind": "bad_sensor", "subject": "plc.tank"}], "note": "on my way"}
            api.post("/api/v1/alarms/acknowledge", json=order).raise_for_status()

            # A step that would be due at once, were it not for the acknowledgement.
            served = tomllib.loads(plant.site_path.read_text())
            served["alarms"]["call_out"].append({"to": [box.url("director")], "priorities": ["medium"]})
            sites.save(served, plant.site_path)
            second.popen.send_signal(signal.SIGHUP)
            second.wait_for_event("reloaded")
            plant.clear(fault)
            second.wait_for(lambda: all("Cleared" in subjects(box, p)[-1] for p in ("duty", "manager")))
            pages = ("api/v1/state", "api/v1/site", "api/v1/events", "metrics", "openapi.json")
            shown = "".join(api.get(f"/{page}").raise_for_status().text for page in pages)
        assert second.stop() == 0  # although one channel still hangs

    call, cleared = "Hillside: plc.tank: Bad sensor", "Hillside: Cleared: plc.tank: Bad sensor"
    assert subjects(box, "manager") == [call, cleared]
    assert subjects(box, "duty") in (
        [call, cleared],
        [call, call, cleared],
    )  # it may die before it can note that
    assert not box.to("director")
    assert f"Sent to DUTY: {cleared}" in shown + second.output
    assert "Acknowledged by ann: on my way" in box.to("duty")[-1].get_content()
    posts = [post["action"] for post in web.to("hook")[refused:] if post["kind"] == "bad_sensor"]
    assert posts == ["raised", "acknowledged", "cleared"]
    stored = b"".join(file.read_bytes() for file in (tmp_path / "state").iterdir() if file.is_file())
    assert SECRET not in first.output + second.output + shown + stored.decode("latin-1")

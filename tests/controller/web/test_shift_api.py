"""What the API gives a shift: who answered an alarm, and exports on the site's clocks."""

import time
from datetime import datetime

import pytest

from controller.history.records import Event, Layout
from tests.controller.web.calls import get, post, rows
from tests.controller.web.histories import running
from tests.controller.web.standin import StandIn
from tests.support.processes import wait_for

LOW = {"kind": "low_level", "subject": "north"}


def answered(api):
    (alarm,) = wait_for(lambda: get(api, "alarms"))
    return alarm["acknowledged_by"], alarm["acknowledgement_note"], alarm["acknowledged_at"]


def test_an_acknowledgement_keeps_its_note_until_the_alarm_calls_again(serve, as_operator):
    api = serve()
    api.headers.update(as_operator)
    api.service.step(levels=[0.2, 0.9])
    assert answered(api) == (None, None, None)
    post(api, "alarms/acknowledge", alarms=[LOW], note="<b>on my way")
    post(api, "alarms/acknowledge", alarms=[LOW], note="too late to count")
    first = answered(api)
    assert first == ("script", "<b>on my way", pytest.approx(time.time(), abs=60))

    api.close_console()
    api = serve(alarms={"delay": "1 h"})
    api.headers.update(as_operator)
    assert answered(api) == first
    post(api, "alarms/shelve", **LOW, seconds=60)
    assert answered(api) == first
    post(api, "alarms/unshelve", **LOW)
    assert answered(api) == (None, None, None)
    post(api, "alarms/acknowledge", alarms=[LOW])
    assert answered(api)[:2] == ("script", "")


@pytest.mark.parametrize(
    ("change", "clocks"),
    [
        ("2027-03-28T01:00Z", ["01:30:00.000+01:00", "03:00:00.000+02:00", "03:30:00.000+02:00"]),
        ("2027-10-31T01:00Z", ["02:30:00.000+02:00", "02:00:00.000+01:00", "02:30:00.000+01:00"]),
    ],
)
def test_an_export_follows_the_sites_clocks_when_they_change(serve, tmp_path, monkeypatch, change, clocks):
    at = datetime.fromisoformat(change).timestamp()
    began = time.monotonic()
    monkeypatch.setattr(time, "time", lambda: at + 7200 + time.monotonic() - began)
    service = StandIn(tmp_path)
    with running(tmp_path) as history:
        for moment in (at - 1800, at, at + 1800):
            history.add(Layout(service.site).sample(service.step(), moment, service.prices))
            history.record([Event("command", "stop", "", "Stopped all links", time=moment)])
    api = serve(calendar={"time_zone": "Europe/Berlin"})

    def times(path, **query):
        return sorted((row["time"] for row in rows(api.get(path, params=query))), key=datetime.fromisoformat)

    span, expected = {"start": at - 3600, "end": at + 3600}, [f"{change[:11]}{clock}" for clock in clocks]
    assert times("/api/v1/trends.csv", **span, time_zone="site") == expected
    assert times("/api/v1/events.csv", kind="command", time_zone="site") == expected
    assert times("/api/v1/trends.csv", **span)[1] == f"{change[:-1]}:00.000Z"


def test_a_site_without_a_time_zone_is_told_how_to_get_one(api):
    answer = api.get("/api/v1/trends.csv?time_zone=site")
    assert (answer.status_code, "set calendar.time_zone" in answer.text) == (422, True)

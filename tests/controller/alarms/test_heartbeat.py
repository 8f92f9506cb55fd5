"""The heartbeat, and the silence of an instance that is not in charge."""

import threading

import pytest

from controller.alarms import heartbeat, outbox
from controller.service.console_backend import ConsoleBackend
from tests.controller.alarms.receivers import web_server
from tests.controller.web.standin import StandIn, table
from tests.support.processes import wait_for


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Gives the server, the service, and a function that says whether a look at the alarms gives a beat."""
    monkeypatch.setattr(heartbeat, "EVERY", 0)
    with web_server() as web, web_server() as hook:

        def start(observing=False, **alarms):
            alarms |= {
                "delay": "0 s",
                "heartbeat": web.url("watch", "http"),
                "webhook": hook.url("a", "http"),
            }
            backend = ConsoleBackend(service := StandIn(tmp_path, table(alarms=alarms), observing))
            backend.history.start()
            started.append(backend)

            def beats():
                before = len(web.to("watch"))
                backend._look()
                for thread in threading.enumerate():
                    if thread.name == "heartbeat":
                        thread.join()
                return len(web.to("watch")) > before

            return hook, service, beats

        started = []
        yield start
        for backend in started:
            backend.outbox.stop()
            backend.history.stop()


def test_it_beats_only_while_cycles_finish_and_alarms_get_out(bench, monkeypatch):
    monkeypatch.setattr(outbox, "FAILED_AFTER", 0)
    monkeypatch.setattr(outbox, "FIRST_PAUSE", 0.01)
    hook, service, beats = bench()
    assert not beats()
    service.step()
    assert beats()
    service.step(time=service.latest.time - 60)
    assert not beats()
    hook.status = 503
    wait_for(lambda: service.step(0.1) and not beats())
    hook.status = 200
    wait_for(lambda: service.step() and beats())


def test_an_observer_neither_beats_nor_calls(bench, monkeypatch):
    monkeypatch.setattr("controller.alarms.call_out.GATHER", 0)
    monkeypatch.setattr(outbox, "send_letter", lambda *given: letters.append(given))
    letters = []
    hook, service, beats = bench(observing=True, call_out=[{"to": "json://duty"}])
    service.step(levels=[0.1, 1.0])
    assert not beats()
    assert wait_for(lambda: hook.posts)[0][1]["observing"]
    assert not beats()
    assert not letters

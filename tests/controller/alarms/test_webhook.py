from controller.service.console_backend import ConsoleBackend
from tests.controller.alarms.receivers import web_server
from tests.controller.web.standin import StandIn, table
from tests.support.processes import wait_for


def test_a_receiver_that_hangs_holds_up_no_alarm(tmp_path):
    with web_server() as web:
        service = StandIn(tmp_path, table(alarms={"webhook": web.url("hangs", "http"), "delay": "0 s"}))
        service.step(levels=[0.1, 1.0])
        with (backend := ConsoleBackend(service)).running():
            told = wait_for(lambda: web.posts)[0][1]
            service.step(levels=[0.1, 1.9])
            wait_for(lambda: len(backend.alarm_list.active) == 2)
            assert len(web.posts) == 1
    expected = {"site": "Test", "action": "raised", "kind": "low_level", "subject": "north"}
    assert expected.items() <= told.items()

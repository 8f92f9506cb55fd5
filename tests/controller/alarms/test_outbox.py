"""The queue, against real servers, on a clock of the test's own."""

import threading

import pytest

from controller.alarms import Letter, Outbox, outbox
from controller.history.recorder import History
from tests.controller.alarms.night import Memory, finish_sending
from tests.controller.alarms.receivers import SECRET, mail_server, web_server
from tests.controller.web.standin import table
from tests.support import sites
from tests.support.processes import wait_for


@pytest.fixture
def web():
    with web_server() as server:
        yield server


class Office:
    def __init__(self, history=None, observing=False, **alarms):
        self.now, self.history, self.observing = 0, history or Memory(), observing
        self.site, self._others = sites.parsed(table(alarms=alarms)), set(threading.enumerate())
        self.restart()

    def restart(self):
        self.outbox = Outbox(self.history, lambda: self.site, self.observing, lambda: self.now)

    def wait(self, seconds=0):
        finish_sending(self._others)
        self.now += seconds
        self.outbox.look()
        finish_sending(self._others)

    def post(self, *numbers):
        for number in numbers:
            self.outbox.post_to_webhook({"n": number, "text": "Raised"})

    def mail(self, **letter):
        self.outbox.post(self.site.alarms.call_out[0].to, Letter(subject="Report", text="Text", **letter))


def test_it_retries_in_order_but_not_what_is_refused_or_redirected(web):
    web.statuses = [503, None, 429, 200, 404, 307]
    office = Office(webhook=web.url("hook", "http") + "?key=1")
    office.post(0, 1, 2, 3)
    for pause in (1, 2, 4):
        office.wait(pause)
    assert [(path, body["n"]) for path, body in web.posts] == [
        (f"/hook/{SECRET}?key=1", n) for n in (0, 0, 0, 0, 1, 2, 3)
    ]
    assert office.outbox.webhook_failures == 5


def test_what_waits_survives_a_restart_and_a_day_and_then_says_its_age(web, tmp_path):
    web.status = 503
    (history := History(tmp_path / "history.sqlite3")).start()
    office = Office(history, webhook=web.url("broken", "http"))
    office.post(0, 1)
    office.wait(30)
    assert list(office.outbox.failed().values()) == ["the server answered with HTTP 503"]
    history.stop()
    assert not any(SECRET.encode() in file.read_bytes() for file in tmp_path.iterdir())
    (history := History(history.path)).start()
    web.status, office = 200, Office(history, webhook=web.url("mended", "http"))
    office.wait(86_400)
    history.stop()
    assert web.to("mended") == [{"n": n, "text": "24 h ago: Raised", "waited": 86_400} for n in (0, 1)]
    assert not history.memos("outbox")


def test_it_is_bounded_in_number_and_in_age(web, monkeypatch):
    monkeypatch.setattr(outbox, "MOST_WAITING", 3)
    web.status, office = 503, Office(webhook=web.url("hook", "http"))
    office.post(*range(10))
    office.wait(86_400)
    office.post(10)
    assert [memo["content"]["n"] for memo in office.history.memos("outbox").values()] == [8, 9, 10]
    office.wait(2.5 * 86_400)
    assert [memo["content"]["n"] for memo in office.history.memos("outbox").values()] == [10]


def test_a_later_releases_items_are_left_alone(web):
    office = Office(webhook=web.url("hook", "http"))
    office.history.kept["outbox", "7"] = later = {"format": 2, "lane": "webhook"}
    office.post(0)
    office.wait()
    assert (len(web.posts), office.history.memos("outbox")) == (1, {"7": later})


def test_a_channel_that_hangs_holds_up_no_other_and_is_tried_anew(web):
    pytest.importorskip("apprise")
    office = Office(call_out=[{"to": [web.url("hangs") + "?rto=600", web.url("works")]}])
    office.mail()
    wait_for(lambda: web.to("works") and web.to("hangs") and len(office.outbox.unproven()) == 1)
    for attempts in (2, 3, 3):
        for seconds in (61, 61):
            office.now += seconds
            office.outbox.look()
        wait_for(lambda attempts=attempts: len(web.to("hangs")) == attempts)
    assert [channel.name for channel in office.outbox.failed()] == ["alarms.call_out[0].to[0] (json)"]
    # Only these would hold up the interpreter's exit.
    assert all(thread.daemon for thread in set(threading.enumerate()) - office._others)


def test_a_letter_keeps_its_attachments_over_a_restart():
    with mail_server() as box:
        office = Office(call_out=[{"to": box.url("ann")}])
        office.outbox.stop()
        office.mail(attachments={"day\r\nBcc: x.csv": "é;1\r\n".encode()})
        office.mail(attachments={"huge.csv": bytes(outbox.MOST_BYTES)})
        office.restart()
        office.wait(7200)
        (mail,) = box.to("ann")
    (file,) = mail.iter_attachments()
    assert (file.get_filename(), file.get_payload(decode=True)) == ("day-Bcc-x.csv", "é;1\r\n".encode())
    assert mail.get_body().get_content().splitlines() == ["This message was held up for 2 h.", "Text"]


def test_an_observer_sends_no_letters(web):
    office = Office(observing=True, call_out=[{"to": web.url("ann")}], webhook=web.url("hook", "http"))
    office.mail()
    office.post(0)
    office.wait()
    assert (len(web.posts), len(web.to("hook"))) == (1, 1)

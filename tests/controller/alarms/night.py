"""The alarm list, call-out and the outbox on a clock of the test's own. Letters land in `inboxes`."""

import json
import threading
from collections import defaultdict
from dataclasses import replace

from controller.alarms import AlarmList, CallOut, Key, Outbox, Undelivered, outbox
from controller.service.alarm_scan import AlarmScan
from tests.controller.web.standin import StandIn, table

STEPS = [{"to": ["json://duty"]}, {"to": ["json://manager"], "after": "15 min"}]
LOW = Key("low_level", "north")


class Memory:
    """A history that keeps only its memos, as the disk would have them."""

    error = None

    def __init__(self):
        self.kept = {}

    def record(self, events, memos, wait=True):
        self.kept |= {key: json.loads(json.dumps(memo)) for key, memo in memos.items()}
        return True

    def memos(self, owner):
        return {key: memo for (who, key), memo in self.kept.items() if who == owner and memo is not None}


def finish_sending(others):
    """`others` are threads that earlier tests have left behind."""
    for thread in set(threading.enumerate()) - others:
        if thread.name == "outbox":
            thread.join()


class Night:
    def __init__(self, monkeypatch, steps=STEPS, site=table):
        self.now, self.history, self.down, self.inboxes = 0, Memory(), set(), defaultdict(list)
        self.service = StandIn(None, site(alarms={"call_out": steps, "delay": "0 s"}))
        monkeypatch.setattr(outbox, "send_letter", self._send)
        self._others = set(threading.enumerate())
        self.restart()

    def _send(self, url, letter):
        person = url.reveal({}).removeprefix("json://")
        if person in self.down:
            raise Undelivered("the network is out of reach")
        self.inboxes[person].append((self.now, letter))

    def restart(self):
        self.outbox = Outbox(self.history, lambda: self.service.site, False, lambda: self.now)
        self.alarm_list = AlarmList(self.history, lambda *_: None)
        self.alarm_list.restore(self.now)
        self.scan = AlarmScan(self.service, self.history, self.alarm_list, self.now, self.outbox)
        self.call_out = CallOut(self.history, self.alarm_list, self.outbox, lambda: self.now)

    def hold(self, seconds, north=1.0, **changes):
        """The looks are a second apart at first, and then further."""
        snapshot = self.service.step(**{"levels": [north, 1.0], "shortages": ()} | changes)
        began = self.now
        while (left := began + seconds - self.now) > 0:
            self.now += min(left, 1 if self.now - began < 40 else max(seconds // 100, 10))
            self.service.latest = replace(snapshot, time=self.now)
            self.scan.look(self.now)
            self.outbox.look()
            self.call_out.look(self.service.site, self.service.latest)
            finish_sending(self._others)

    def heard(self, person):
        """The subjects since the last time that this was asked."""
        return [letter.subject.removeprefix("Test: ") for _, letter in self.inboxes.pop(person, [])]

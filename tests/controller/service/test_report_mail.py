import time
from contextlib import closing
from datetime import datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from controller import SiteError
from controller.history import database
from controller.history.recorder import write_samples
from controller.history.records import Layout
from controller.service.console_backend import ConsoleBackend
from controller.service.report_mail import ReportMail
from tests.controller.alarms.receivers import SECRET, mail_server
from tests.controller.reports.runs import at
from tests.controller.web.histories import running
from tests.controller.web.standin import ODD, StandIn, table
from tests.support import sites
from tests.support.processes import wait_for


def asking(to="env:OFFICE", **daily):
    return table(calendar={"time_zone": "Europe/Berlin"}, reports={"daily": {"to": to, **daily}})


def mailed(folder, *moments, **daily):
    """The days that one run of the service mails, if it looks at these moments and has sampled at each."""
    service, letters = StandIn(folder, asking(**daily)), []
    snapshot, layout = service.step(), Layout(service.site)
    with closing(database.open_to_write(folder / "history.sqlite3")) as db, db:
        write_samples(db, [layout.sample(snapshot, at(f"2026-{each}"), service.prices) for each in moments])
    with running(folder) as history:
        mail = ReportMail(service, history, SimpleNamespace(), lambda _, letter: letters.append(letter))
        for moment in moments:
            history.record([])
            mail.reconcile(at(f"2026-{moment}"))
            letters.append(None)
    looks = "".join("|" if letter is None else f"{min(letter.attachments)[12:17]} " for letter in letters)
    return [days.split() for days in looks.split("|")[:-1]]


def test_each_day_is_mailed_once_and_late_rather_than_never(tmp_path):
    assert mailed(tmp_path, "01-05T05:59+01", "01-05T06:00+01", "01-05T06:01+01") == [[], ["01-04"], []]
    assert mailed(tmp_path, "01-05T07:00+01", "01-06T05:00+01") == [[], []]
    assert mailed(tmp_path, "01-09T15:00+01") == [["01-05", "01-06", "01-08"]]
    assert mailed(tmp_path, "01-06T07:00+01", "01-09T15:01+01") == [[], []]


def test_a_clock_that_ran_ahead_costs_no_day_its_report(tmp_path):
    assert mailed(tmp_path, "01-05T07:00+01", "01-08T07:00+01") == [["01-04"], ["01-05", "01-07"]]
    assert mailed(tmp_path, "01-07T07:00+01", "01-08T07:00+01") == [["01-06"], ["01-07"]]


@pytest.mark.parametrize(
    ("moments", "day"),
    [
        (["03-29T01:59+01", "03-29T03:00+02", "03-29T03:30+02"], "03-28"),
        (["10-25T02:29+02", "10-25T02:30+02", "10-25T02:30+01"], "10-24"),
    ],
)
def test_an_hour_that_the_clocks_skip_or_repeat_brings_one_mail(tmp_path, moments, day):
    assert mailed(tmp_path, *moments, at="2:30") == [[], [day], []]


def test_a_mail_server_gets_the_report_and_no_restart_repeats_it(tmp_path, capsys):
    zone = ZoneInfo("Etc/GMT" + f"{time.gmtime().tm_hour - 12:+d}")  # where it is about noon
    yesterday = datetime.now(zone).date() - timedelta(1)
    with mail_server() as server:
        site = asking(server.url("office")) | {"name": "Höhe", "calendar": {"time_zone": zone.key}}
        for _ in range(2):
            service = StandIn(tmp_path, site)
            service.step()
            with (backend := ConsoleBackend(service)).running():
                wait_for(lambda: server.to("office"))
                wait_for(lambda: backend.history.memos("reports") and not backend.history.memos("outbox"))
                ReportMail(service, backend.history, backend.books, pytest.fail).reconcile(time.time())
        [mail] = server.to("office")
    assert mail["subject"] == f"Höhe: report for {yesterday:%A} {yesterday.day} {yesterday:%B %Y}"
    assert f"- {ODD}: lowest unknown" in mail.get_body(("plain",)).get_content()
    files = {part.get_filename(): part.get_payload(decode=True).decode() for part in mail.iter_attachments()}
    assert "&lt;i&gt;" in files.pop(f"report-{yesterday}.html")
    assert files.pop(f"report-{yesterday}.csv").startswith("\ufeffsection,name")
    assert SECRET not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("site", "key"),
    [
        (asking(at="6 am"), "reports.daily.at"),
        (asking("office@water.example"), "reports.daily.to[0]"),
        (asking() | {"calendar": {}}, "calendar.time_zone"),
    ],
)
def test_a_bad_key_is_named(site, key):
    with pytest.raises(SiteError) as refusal:
        sites.parsed(site)
    assert [problem.key for problem in refusal.value.problems] == [key]

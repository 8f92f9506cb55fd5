"""What arrives at real servers, and what is said when nothing does."""

import html
import logging
import re

import pytest
from markdown_it import MarkdownIt

from controller.alarms import Letter, Undelivered, send_letter
from controller.alarms.sending import request
from controller.site.secret_urls import SecretUrl
from tests.controller.alarms.receivers import SECRET, mail_server, web_server
from tests.support.processes import free_port

NAME = r'<b>x</b> & *y* _z_ [a](b) `c` ~~d~~ C:\new\u0041 :smile: "é" {0} %s'


@pytest.fixture(scope="module")
def box():
    with mail_server() as server:
        yield server


@pytest.fixture(scope="module")
def web(box):
    with web_server() as server:
        yield server


def shown(markup):
    """What a reader sees of HTML, provided that it has no tags but those for lines."""
    text = re.sub(r"</?(p|br) ?/?>", "\n", markup)
    assert "<" not in text
    return re.split(r"\s*\n\s*", html.unescape(text).replace("\xa0", " ").strip())


@pytest.mark.parametrize("markup", ["text", "html"])
def test_a_name_stays_text_in_a_mail(box, markup):
    subject = "east_main\r\nBcc: eve@water.test\u2028=?utf-8?q?=0A?="
    send_letter(SecretUrl(f"{box.url(markup)}&format={markup}"), Letter(subject=subject, text=NAME))
    recipients, mail = box.mails[-1]
    assert (recipients, mail["Bcc"]) == ([f"{markup}@water.test"], None)
    assert mail["Subject"].replace("\u200b", "") == "east_main Bcc: eve@water.test =?utf-8?q?=0A?="
    body = mail.get_body().get_content()
    assert (shown(body) if markup == "html" else body.splitlines()) == [NAME]


@pytest.mark.parametrize(
    ("markup", "read"),
    [
        ("text", str.splitlines),
        ("html", shown),
        ("markdown", lambda text: shown(MarkdownIt().enable("strikethrough").render(text))),
    ],
)
def test_a_name_stays_text_in_a_chat(web, markup, read):
    send_letter(SecretUrl(f"{web.url(markup)}?format={markup}&emojis=yes"), Letter(subject=NAME, text=NAME))
    (post,) = web.to(markup)
    assert read(post["message"]) == [NAME, NAME]
    assert not set("<>*_[]`~\\&") & set(post["title"])


def test_a_name_mentions_nobody(web):
    send_letter(
        SecretUrl(web.url("mention")), Letter(subject="@all", text="@everyone <!channel> <@U1> <@&2>")
    )
    (post,) = web.to("mention")
    assert not re.search(r"@[\w&]|<[!@]", post["title"] + post["message"])
    assert post["message"].replace("\u200b", "") == "@everyone <!channel> <@U1> <@&2>"


def test_a_failure_gives_its_cause_and_no_secret(box, web, monkeypatch, capfd):
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler()])
    closed, web.statuses = f"127.0.0.1:{free_port()}/{SECRET}", [401, 500, None]
    letter = Letter(subject="a", text="b")
    for url, cause in [
        (box.url("ann", f"wrong-{SECRET}"), "the server refused the login"),
        (box.url("ann").replace("mailto:", "mailtos:"), "does not offer the encryption"),
        (web.url("fails"), "the server refused the login"),
        (web.url("fails"), "the server answered with HTTP 500"),
        (web.url("fails"), "the server closed the connection"),
        (f"json://{closed}", "the connection was refused"),
        (f"http://{closed}", "the connection was refused"),
        (f"nothing://{SECRET}", "Apprise does not know this service"),
        ("env:STILLWELL_UNSET", "the variable STILLWELL_UNSET is not set"),
    ]:
        with pytest.raises(Undelivered, match=cause) as failure:
            request(SecretUrl(url)) if url.startswith("http") else send_letter(SecretUrl(url), letter)
        assert SECRET not in str(failure.value)
    assert SECRET not in str(capfd.readouterr())

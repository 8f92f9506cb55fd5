"""`check` and `send-test` on sites whose URLs hold secrets, and what the start refuses."""

import sys

import pytest
import tomli_w
from typer.testing import CliRunner

from controller.cli.main import app
from controller.service.reload import load_to_run
from controller.site.errors import SiteError
from controller.site.load import load_site
from tests.controller.alarms.receivers import SECRET, mail_server
from tests.support.cases import case

URL, STEP = f"mailto://u:{SECRET}@127.0.0.1", "[[alarms.call_out]]\n"
WEB = f"http://127.0.0.1/{SECRET}"


@pytest.fixture
def site_with(tmp_path):
    def save(text):
        (path := tmp_path / "site.toml").write_text(f"{tomli_w.dumps(case('tower'))}\n{text}\n")
        return path

    return save


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    said = result.output + str(result.exception or "")
    assert SECRET[:4] not in said
    return result.exit_code, said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'{STEP}to = ["{URL}]', "not valid TOML"),
        (f"{STEP}to = [{URL}]", "not valid TOML"),
        (f"{STEP}to = [\u201c{URL}\u201d]", "straight quotes"),
        (f'{STEP}to = ["mailto://u:a\\x {SECRET}@h"]', "not valid TOML"),
        (f'{STEP}to = ["mailto:/u:{SECRET}@h]', "not valid TOML"),
        (f'{STEP}to = ["u:{SECRET}@127.0.0.1"]', "to[0]: is not usable"),
        (f'{STEP}to = [["{URL}"]]', "to[0]: is not usable"),
        (f'{STEP}to = ["env:{URL}"]', "to[0]: is not usable"),
        (f'{STEP}to = {{ url = "{URL}" }}', "must be a list"),
        (f"{STEP}to = {[URL] * 21}", "at most 20"),
        (f"{STEP}to = []", "at least 1"),
        (f'{STEP}to = ["{URL}{"x" * 4000}"]', "limit of 4,000"),
        (f'{STEP}to = "env:A"\nafter = "{URL}"', "after: "),
        (f'{STEP}to = "env:A"\nafter = ["{URL}"]', "after: "),
        (f'{STEP}to = "env:A"\npriorities = ["{URL}"]', "is not allowed"),
        (f'{STEP}"{URL}" = "15 min"', "unknown key"),
        (f'{STEP}too = ["{URL}"]', 'did you mean "to"'),
        (f'[alarms.call_out]\nto = ["{URL}"]', "[[alarms.call_out]]"),
        (f'[alarms]\ncall_out = ["{URL}"]', "must be a table"),
        (f'[[alarms]]\nwebhook = "{WEB}"', "must be a table"),
        (f'[alarms]\nwebhook = ["{WEB}"]', "webhook: is not usable"),
        (f'[alarms]\nheartbeat = "{WEB} x"', "heartbeat: is not usable"),
        (f"[alarms]\nheartbeat = watch.test/{SECRET}", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_but_not_quoted(site_with, text, words):
    assert words in run("check", site_with(text), "--json")[1]


def test_a_good_site_shows_none(site_with):
    pytest.importorskip("apprise")
    path = site_with(f'[alarms]\nwebhook = "{WEB}"\nheartbeat = "{WEB}"\n{STEP}to = ["{URL}?from=a@b.test"]')
    assert run("check", path)[0] == run("check", path, "--json")[0] == 0
    assert SECRET not in repr(load_site(path))


def test_a_variable_must_be_set_to_run_but_not_to_check_or_observe(site_with, monkeypatch):
    pytest.importorskip("apprise")
    path = site_with(f'[alarms]\nheartbeat = "env:WATCH"\n{STEP}to = ["env:DUTY"]')
    monkeypatch.delenv("DUTY", raising=False)
    monkeypatch.setenv("WATCH", WEB)
    code, said = run("check", path)
    assert (code, "Not checked: alarms.call_out[0].to[0]: the variable DUTY is not set" in said) == (0, True)
    load_to_run(path, observing=True)
    with pytest.raises(SiteError, match="the variable DUTY is not set"):
        load_to_run(path, observing=False)
    monkeypatch.setenv("DUTY", f"nothing://{SECRET}")
    monkeypatch.setenv("WATCH", SECRET)
    said = run("check", path)[1]
    assert "env:DUTY is not usable: Apprise does not know" in said
    assert "WATCH does not hold a URL" in said


def test_a_missing_extra_is_refused_with_its_command(site_with, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert run("check", site_with(f'[alarms]\nwebhook = "{WEB}"\nheartbeat = "{WEB}"'))[0] == 0
    path = site_with(f'{STEP}to = ["{URL}"]')
    for command in ("check", "send-test"):
        assert "-m pip install 'apprise>=" in run(command, path)[1]
    with pytest.raises(SiteError, match='needs the extra "call-out"'):
        load_to_run(path, observing=False)


def test_a_test_message_goes_to_each_and_says_who_did_not_get_it(site_with, monkeypatch):
    with mail_server() as box:
        monkeypatch.setenv("MANAGER", box.url("bob", f"not-{SECRET}"))
        path = site_with(f'{STEP}to = ["{box.url("ann")}"]\n{STEP}to = ["env:MANAGER"]\nafter = "15 min"')
        code, said = run("send-test", path)
        assert code == 1
        assert (
            "alarms.call_out[0].to[0] (mailto): sent\nMANAGER: FAILED: the server refused the login" in said
        )
        assert run("send-test", path, "--step", 1)[0] == 0
        assert "has no step 3" in run("send-test", path, "--step", 3)[1]
    assert [mail["Subject"] for mail in box.to("ann")] == ["site: Test message from Stillwell"] * 2

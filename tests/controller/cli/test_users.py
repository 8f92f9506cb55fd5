import json

import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from controller.web.users import digest, password_fits, read_accounts
from tests.support.processes import ROOT


@pytest.fixture
def users(tmp_path):
    def run(verb, *more, typed="long enough\n"):
        line = ["users", verb, str(ROOT / "config/minimal.toml"), *more, "--state-dir", str(tmp_path)]
        result = CliRunner().invoke(app, line, input=typed)
        return str(result.exception or result.output).strip()

    return run


def test_people_and_tokens_are_stored_as_hashes_for_the_owner_only(users, tmp_path):
    users("add", "Zoë", typed="pass word é\r\n")
    token, path = users("token", "prometheus"), tmp_path / "users.json"
    accounts = read_accounts(tmp_path)
    assert accounts["Zoë"].hash.startswith("$argon2id$")
    assert password_fits(accounts["Zoë"], "pass word e\u0301")
    assert not password_fits(accounts["Zoë"], "pass word e")
    assert accounts["prometheus"].hash == digest(token)
    assert not password_fits(accounts["prometheus"], token)
    assert path.stat().st_mode & 0o777 == 0o600
    assert users("list").split() == ["operator", "password", "Zoë", "viewer", "token", "prometheus"]
    users("password", "Zoë")
    users("remove", "prometheus")
    assert [password_fits(account, "long enough") for account in read_accounts(tmp_path).values()] == [True]


def test_mistakes_are_explained_and_lose_nothing(users, tmp_path):
    users("add", "ann")
    before = read_accounts(tmp_path)
    assert "exists already" in users("add", "ann")
    assert "8 to 256" in users("add", "bob", typed="short\n")
    assert "printable" in users("add", "a\nb")
    assert "time-of-day" in users("add", "Calendar")
    assert 'did you mean "ann"' in users("remove", "anne")
    assert read_accounts(tmp_path) == before


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (json.dumps({"format": 2}), "upgrade"),
        ("[]", 'damaged (it needs a number as "format"'),
        ('{"format": 1,\nusers}', "damaged (line 2 is not JSON)"),
        (json.dumps({"format": 1, "accounts": {"bo": 3}}), "damaged (accounts.bo: "),
    ],
)
def test_a_file_that_cannot_be_understood_is_left_alone(users, tmp_path, text, words):
    (tmp_path / "users.json").write_text(text)
    assert words in users("add", "ann")
    assert (tmp_path / "users.json").read_text() == text

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from controller.cli.schema import schema

ROOT = Path(__file__).parents[3]


@pytest.fixture
def published():
    return json.loads((ROOT / "docs" / "site.schema.json").read_text())


def test_the_published_schema_is_current(published, capsys):
    schema()
    assert json.loads(capsys.readouterr().out) == published, "run: stillwell schema > docs/site.schema.json"
    Draft202012Validator.check_schema(published)


def test_shipped_sites_fit_it(published):
    shipped = sorted((ROOT / "config").glob("*.toml"))
    assert shipped
    for path in shipped:
        Draft202012Validator(published).validate(tomllib.loads(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("min_level", "min_levle"), ('"3 m"\n', "3\n"), ('"pump"', '"pomp"'), ("format = 1", "")],
)
def test_it_catches_mistakes(published, right, wrong):
    text = (ROOT / "config" / "minimal.toml").read_text().replace(right, wrong)
    assert not Draft202012Validator(published).is_valid(tomllib.loads(text))


def test_every_default_is_one_that_a_file_could_have(published):
    root = Draft202012Validator(published)
    for table in (published, *published["$defs"].values()):
        for key, described in table.get("properties", {}).items():
            if "default" in described:
                assert root.evolve(schema=described).is_valid(described["default"]), key

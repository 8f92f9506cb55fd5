import tomllib
from pathlib import Path

import pytest

from controller.standby.plant_digest import differences, plant_digest
from tests.support import sites

RELEASED = (Path(__file__).parents[2] / "releases/b74fdba/every-key.toml").read_text(encoding="utf-8")
TEXT = (
    RELEASED.replace("read_back = false", "") + '[standby]\netcd = ["http://127.0.0.1:2379"]\nlease = "3 s"'
)


def digest(old="", new=""):
    assert old in TEXT
    return plant_digest(sites.parsed(tomllib.loads(TEXT.replace(old, new, 1))))


def test_it_stays_the_same_in_later_releases_so_that_one_machine_can_be_upgraded_first():
    assert digest() == {
        "control": "0c6d65a9325f605e",
        "sources": "72c087d5423e7ab2",
        "tanks": "be1fdcff609ec1e1",
        "links": "cb80d72bb879bb69",
        "devices": "55e3ae3b17fcac90",
        "tariffs": "44136fa355b3678a",
        "calendar": "218276079e4ffd1d",
        "hydraulics": "44136fa355b3678a",
        "standby.lease": "a4aab3f1f08004e9",
    }


@pytest.mark.parametrize(
    ("old", "new", "tables"),
    [
        ('"120 m^2"', '"1200000 cm^2"', []),
        ("127.0.0.1:5020", "127.0.0.2:502", []),
        ("tls/client.pem", "other.pem", []),
        ("water.example", "b.water.example", []),
        ('"120 m^2"', '"121 m^2"', ["tanks"]),
        ("unit_id = 3", "unit_id = 4", ["devices"]),
        ('"coil:0"', '"coil:7"', ["links"]),
        ('"22:00"', '"23:00"', ["calendar"]),
        ('lease = "3 s"', 'lease = "4 s"', ["standby.lease"]),
    ],
)
def test_only_what_bears_on_the_plant_counts(old, new, tables):
    assert differences(digest(), digest(old, new)) == tables

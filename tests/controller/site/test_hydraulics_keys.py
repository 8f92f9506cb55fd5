import pytest

from controller.site.errors import SiteError
from tests.support import sites
from tests.support.planned import pump, tank, town

GAIN = {"inflow": {"tower": "1 L/s"}}


@pytest.mark.parametrize(
    ("hydraulics", "said"),
    [
        ({"shut_when_full": ["towr"]}, 'unknown tank "towr"'),
        ({"pressures": {"ridge": "20 m"}}, "no effect gives it"),
        ({"effects": [{"pressure": {"ridge": "20 m"}}]}, 'unknown place "ridge"'),
        ({"effects": [{"running": {"well": 1}}]}, "changes nothing"),
        ({"effects": [GAIN | {"running": {"well": 3}}]}, "runs at most 2"),
        ({"effects": [GAIN | {"running": {"wel": 1}}]}, 'unknown link "wel"'),
        ({"effects": [GAIN | {"per_fill": "tower", "per_demand": True}]}, "cannot stand beside per_fill"),
        ({"effects": [{"inflow": {"tower": "1 m"}}]}, "a flow"),
        ({"effects": [GAIN] * 20_001}, "limit of 20,000"),
    ],
)
def test_a_wrong_key_is_named(hydraulics, said):
    with pytest.raises(SiteError, match=said):
        sites.parsed(town() | {"hydraulics": hydraulics})


def test_too_many_links_may_not_be_named_together():
    table = town()
    table["links"] |= {name: pump("works", "tower", 5, pumps=3) for name in "abc"}
    effects = [GAIN | {"running": {"well": 1, name: 1}} for name in "abc"]
    with pytest.raises(SiteError, match="can run in 192 ways; the limit is 64"):
        sites.parsed(table | {"hydraulics": {"effects": effects}})


def test_a_planned_site_has_at_most_500_tanks():
    table = town()
    table["tanks"] |= {f"t{n}": tank(10, 1) for n in range(500)}
    with pytest.raises(SiteError, match="may have 500 tanks"):
        sites.parsed(table)

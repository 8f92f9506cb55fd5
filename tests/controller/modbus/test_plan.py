import pytest

from controller.modbus.plan import Plan
from tests.support import sites


def plan_of(levels, kind="uint16", **device):
    site = sites.blank()
    sites.add_device(site, "plc", watchdog=None, **device)
    for number in levels:
        sites.add_tank(site, f"t{number}", "plc", 1)
        site["tanks"][f"t{number}"]["level"] |= {"address": f"input:{number}", "type": kind}
    return [(block.address.number, block.count) for block in Plan(sites.parsed(site)).blocks]


def test_only_neighbours_are_merged_unless_a_gap_is_allowed():
    assert plan_of([3, 0, 1, 9]) == [(0, 2), (3, 1), (9, 1)]
    assert plan_of([3, 0, 1, 9], max_gap=1) == [(0, 4), (9, 1)]


def test_a_long_read_is_split_between_points_and_never_inside_one():
    assert plan_of(range(130)) == [(0, 125), (125, 5)]
    assert plan_of([0, 2, 4], "float32", max_registers=5) == [(0, 4), (4, 2)]


@pytest.mark.parametrize(
    ("device", "counts"),
    [
        ({}, [3]),
        ({"write_function": 6}, [1, 1, 1]),
        ({"refresh": "1 h"}, [1, 1, 1]),
        ({"max_registers": 2}, [2, 1]),
    ],
)
def test_setpoints_are_merged_where_the_device_allows(device, counts):
    table = sites.steady(**device)
    for name in "ab":
        sites.add_link(table, name, "plc", "river", "plc.tank")
    site = sites.parsed(table)
    assert [block.count for block in Plan(site).writes("plc", site.devices["plc"])] == counts

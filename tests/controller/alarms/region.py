"""A site on which one fault reaches dozens of tanks."""

from tests.support import sites


def region(villages=40, hours=9, period="2 min", **control):
    """A main fills a hub, which feeds every village. One device reads all levels, and one drives all links.

    Each village holds `hours` of its demand above its minimum.
    """
    site = sites.blank(period, **control)
    site["sources"]["works"] = {"target": "50 %"}
    sites.add_device(site, "rtu", watchdog=None)
    sites.add_device(site, "plc", watchdog="12 min")
    demand, area = f"{2 * villages} L/s", 2 * hours * 7.2
    sites.add_tank(site, "hub", "rtu", 1.0, area=f"{villages * area / 2} m^2")
    sites.add_link(site, "main", "plc", "works", "hub", max_flow=f"{4 * villages} L/s")
    site["links"]["main"]["setpoint"]["unit"] = "L/s"
    site["links"]["main"]["initial_bias"] = demand
    for name in (f"village {number}" for number in range(1, villages + 1)):
        sites.add_tank(site, name, "rtu", 1.0, "2 L/s", area=f"{area} m^2", max_demand="2 L/s")
        sites.add_link(site, f"to {name}", "plc", "hub", name, max_flow="4 L/s", initial_bias="2 L/s")
    return site

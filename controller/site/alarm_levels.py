"""The levels at which a tank's alarms sound."""

from controller.site.model import Site
from controller.site.operations import LevelAlarms

_NO_LEVELS = LevelAlarms()


def alarm_levels(site: Site, name: str) -> tuple[float, float, float]:
    """A tank's low limit, high limit and deadband, with the defaults filled in."""
    tank, given = site.tanks[name], site.alarms.tanks.get(name, _NO_LEVELS)
    tolerance = tank.tolerance if tank.gives("tolerance") else tank.height / 200
    # No reading passes the floor or the rim, so an alarm that lay there would never sound.
    margin = min(max(tolerance, tank.height / 1000), (tank.max_level - tank.min_level) / 8)
    low = max(tank.min_level, 2 * margin) if given.low is None else max(given.low, margin)
    high = min(tank.max_level, tank.height - margin)
    if name in site.hydraulics.shut_when_full:  # to be full is its normal state
        high = min(tank.max_level + 2 * margin, tank.height)
    high = high if given.high is None else given.high
    return low, high, min(2 * tolerance, (high - low) / 4) if given.deadband is None else given.deadband

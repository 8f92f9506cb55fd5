"""The time of the week as the site's consumers live it, by which their demand is learnt."""

from datetime import datetime, tzinfo

from controller.planning.prices import site_zone
from controller.site.model import Site

_A_MONDAY = datetime(2001, 1, 1)


def local_clock(site: Site, wall_time: float, default_zone: tzinfo | None = None) -> float:
    """Seconds since a Monday at 00:00 on the site's clocks, so it steps when they are put forward or back."""
    local = datetime.fromtimestamp(wall_time, site_zone(site, default_zone))
    return (local.replace(tzinfo=None) - _A_MONDAY).total_seconds()

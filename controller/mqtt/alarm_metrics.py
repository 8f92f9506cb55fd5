"""A metric for every alarm that a site could raise, since a host learns of metrics only from the birth."""

from collections.abc import Iterator, Sequence
from typing import get_args

from controller.alarms import Alarm
from controller.mqtt.metric import DataType, Metric, Value, folders
from controller.site.model import Site
from controller.site.operations import AlarmKind

MOST_LISTED = 10

SUBJECTS: dict[str, tuple[str, ...]] = {
    "tank": ("low_level", "high_level", "bad_sensor", "sensors_disagree"),
    "zone": ("shortage", "unusual_demand", "estimate_ending"),
    "link": ("not_followed", "not_ready", "local_mode", "link_tripped"),
    "pump": ("pump_fault", "local_mode"),
    "device": ("device_lost",),
}
"""The kinds of alarm that each thing has. Any other kind is the site's, whatever its subject."""

_ACTIVE = Metric("alarms/active", DataType.INT64)
_UNACKNOWLEDGED = Metric("alarms/unacknowledged", DataType.INT64)
_SUMMARY = Metric("alarms/summary", DataType.STRING)


def _subjects(site: Site) -> Iterator[tuple[str, str, str]]:
    """Each thing's sort, its name in the alarm list, and its folder."""
    tanks = folders("tanks", site.tanks)
    zones = folders("zones", [zone for zone in site.zones if zone not in tanks])
    yield from (("tank", *each) for each in tanks.items())
    yield from (("zone", zone, tanks.get(zone) or zones[zone]) for zone in site.zones)
    for name, folder in folders("links", site.links).items():
        yield "link", name, folder
        for pump, its_folder in folders(f"{folder}/pumps", site.links[name].pump_names).items():
            yield "pump", f"{name}/{pump}", its_folder
    yield from (("device", *each) for each in folders("devices", site.devices).items())


def _summary(active: Sequence[Alarm]) -> str:
    lines = [": ".join(filter(None, (a.priority, a.subject, a.message))) for a in active[:MOST_LISTED]]
    return "\n".join(lines + [f"and {len(active) - MOST_LISTED} more"] * (len(active) > MOST_LISTED))


class AlarmMetrics:
    """For one version of the site."""

    def __init__(self, site: Site) -> None:
        of_things = {kind for kinds in SUBJECTS.values() for kind in kinds}
        self._flags: dict[Metric, tuple[str, str | None]] = {
            Metric(f"{folder}/alarms/{kind}", DataType.BOOLEAN): (kind, subject)
            for sort, subject, folder in _subjects(site)
            for kind in SUBJECTS[sort]
        }
        for kind in get_args(AlarmKind):
            if kind not in of_things:
                self._flags[Metric(f"alarms/{kind}", DataType.BOOLEAN)] = kind, None
        self.metrics = (*self._flags, _ACTIVE, _UNACKNOWLEDGED, _SUMMARY)

    def read(self, alarms: Sequence[Alarm]) -> dict[Metric, Value]:
        """`alarms` has the most urgent first."""
        shown = [alarm for alarm in alarms if alarm.shelved_until is None]
        active = [alarm for alarm in shown if alarm.active]
        keys = {(alarm.kind, subject) for alarm in active for subject in (alarm.subject, None)}
        return {
            **{metric: key in keys for metric, key in self._flags.items()},
            _ACTIVE: len(active),
            _UNACKNOWLEDGED: sum(alarm.state != "acknowledged" for alarm in shown),
            _SUMMARY: _summary(active),
        }

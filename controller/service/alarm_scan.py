"""Looks at the service now and then, and tells the alarm list which conditions hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from controller.alarms import AlarmList, Condition, Key, Outbox, PlantConditions
from controller.history.recorder import History
from controller.site.units import show_time
from controller.supervisor import stale_after

if TYPE_CHECKING:
    from controller.service.runner import Service

OVERRUN_MEMORY = 30.0
"""An overrun is over in a moment, so its condition is "there was one lately"."""
_OF_THE_SERVICE = (
    "stalled",
    "overrun",
    "history_failed",
    "state_not_saved",
    "price_file",
    "channel_failed",
    "mqtt_lost",
    "no_standby",
    "no_active",
    "etcd_lost",
)


class AlarmScan:
    def __init__(
        self,
        service: "Service",
        history: History,
        alarm_list: AlarmList,
        now: float,
        outbox: Outbox | None = None,
        others: Sequence[Callable[[], Iterable[Condition]]] = (),
    ) -> None:
        self._outbox, self._others = outbox, others
        self._service, self._history, self._alarm_list = service, history, alarm_list
        self._plant: PlantConditions | None = None
        self._raised_here: set[Key] = set()
        self._started, self._overruns, self._overran_at = now, 0, float("-inf")

    def look(self, now: float) -> None:
        snapshot, site, active = self._service.latest, self._service.site, self._alarm_list.active
        troubles = self._service.pairing.pair.view().troubles if self._service.pairing else {}
        holding: dict[Key, Callable[[], str]] = {
            Key(kind, ""): partial(str, troubles[kind]) for kind in troubles
        }
        if self._service.is_standby:  # the other alarms are the active instance's, and stay as it left them
            self._raised_here |= holding.keys()
            self._alarm_list.update(holding, site.alarms, now, active - self._raised_here)
            return
        holding.update(self._of_the_service(now))
        # Only a message that gets through shows that a channel is back.
        unproven = self._outbox.unproven() if self._outbox else ()
        unsure = [key for each in unproven if (key := Key("channel_failed", each.name)) in active]
        stalled = now - (snapshot.time if snapshot else self._started) > stale_after(site.control.period)
        if stalled:
            holding[Key("stalled", "")] = partial(str, "Control has stalled: no cycle has finished in time")
        if stalled or snapshot is None:
            unsure += [key for key in active if key.kind not in _OF_THE_SERVICE]
            self._alarm_list.update(holding, site.alarms, now, unsure)
            return
        if self._plant is None or self._plant.network is not snapshot.network:
            self._plant = PlantConditions(snapshot.network)
        holding.update(self._plant.find(snapshot, active))
        unsure += self._plant.unsure(snapshot, active)
        self._alarm_list.update(holding, site.alarms, now, unsure, self._plant.causes)

    def _of_the_service(self, now: float) -> Iterator[Condition]:
        service, site = self._service, self._service.site
        if (overruns := service.overruns) > self._overruns:
            self._overruns, self._overran_at = overruns, now
        if now - self._overran_at < OVERRUN_MEMORY + site.alarms.delay:
            message = f"Overrun: a cycle took longer than the period of {show_time(site.control.period)}"
            yield Key("overrun", ""), partial(str, message)
        if error := self._history.error:
            yield (
                Key("history_failed", ""),
                partial(str, f"History is not being recorded: {error}. Control goes on"),
            )
        for tariff, fault in service.price_faults.items():
            yield Key("price_file", tariff), partial(str, f"No day-ahead prices: {fault}")
        for channel, cause in self._outbox.failed().items() if self._outbox else ():
            message = f"Messages do not get through: {cause}. Stillwell keeps trying"
            yield Key("channel_failed", channel.name), partial(str, message)
        for find in self._others:
            yield from find()
        if error := service.state_error:
            message = f"State is not being saved, so commands may not survive a restart: {error}"
            yield Key("state_not_saved", ""), partial(str, message)

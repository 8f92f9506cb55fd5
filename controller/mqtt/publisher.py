"""Follows the snapshots and alarms into the journal, and keeps an edge node while the site has one."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import structlog

from controller.alarms import Alarm, Condition, Key
from controller.mqtt.alarm_metrics import AlarmMetrics
from controller.mqtt.journal import Journal
from controller.mqtt.metric import Metric, Value
from controller.mqtt.offer import Offer
from controller.mqtt.plant_metrics import PlantMetrics
from controller.mqtt.times import Times
from controller.site.model import Site
from controller.supervisor import Snapshot, stale_after

if TYPE_CHECKING:
    from controller.mqtt.edge_node import EdgeNode
    from controller.service.console_backend import ConsoleBackend

_LOST = Key("mqtt_lost", "")
_TO_STOP = 1.0  # seconds
_REST = 9  # times as long as a look took, so that a large site leaves the interpreter to the cycle

log = structlog.get_logger()


class _Values:
    """Of one version of the site. They are worked out again only when their source has changed."""

    def __init__(self, site: Site) -> None:
        self._plant, self._alarms = PlantMetrics(site), AlarmMetrics(site)
        self.metrics = self._plant.metrics + self._alarms.metrics
        self._snapshot: Snapshot | None = None
        self._list: tuple[Alarm, ...] | None = None
        self._of_alarms: dict[Metric, Value] = {}

    def record(self, journal: Journal, snapshot: Snapshot | None, alarms: tuple[Alarm, ...]) -> None:
        if alarms != self._list:
            self._of_alarms = self._alarms.read(alarms)
        elif snapshot is self._snapshot:
            return
        journal.record(self._plant.read(snapshot) | self._of_alarms)
        self._snapshot, self._list = snapshot, alarms


class Publisher:
    def __init__(self, backend: "ConsoleBackend", times: Times) -> None:
        self._backend, self._times = backend, times
        self._journal = Journal()
        self._site: Site | None = None
        self._values: _Values | None = None
        self._node: EdgeNode | None = None
        self._failed = self._was_standby = False
        self._started = time.monotonic()
        self._stopping, self._needed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt journal", daemon=True)

    def start(self) -> None:
        self._backend.service.on_cycle.append(lambda snapshot: self._wake_for(snapshot.site))
        self._backend.conditions.append(self._conditions)
        self._wake_for(self._backend.service.site)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._needed.set()
        self._thread.join(_TO_STOP)

    def _wake_for(self, site: Site) -> None:
        if site.mqtt and not self._needed.is_set():
            self._needed.set()

    def _conditions(self) -> Iterator[Condition]:
        if self._failed:
            yield (
                _LOST,
                partial(str, "MQTT lost: its values cannot be worked out; see the log. Control goes on"),
            )
        elif (node := self._node) and (
            message := node.outage.alarm(_LOST in self._backend.alarm_list.active)
        ):
            yield _LOST, partial(str, message)

    def _run(self) -> None:
        self._needed.wait()
        took = 0.0
        while not self._stopping.wait(max(self._times.look, _REST * took)):
            began = time.thread_time()
            try:
                self._look()
                self._failed = False
            except Exception:  # no session may go on showing values that nobody keeps current
                if not self._failed:
                    log.exception("mqtt_failed", message="Values for MQTT cannot be worked out")
                self._failed, self._site = True, None
                self._drop_node()
            took = time.thread_time() - began
        self._drop_node()

    def _look(self) -> None:
        backend, snapshot = self._backend, self._backend.service.latest
        site = snapshot.site if snapshot else backend.service.site
        if snapshot is None and time.monotonic() - self._started < stale_after(site.control.period):
            return
        is_standby = backend.service.is_standby
        is_new = site is not self._site or is_standby != self._was_standby
        self._site, self._was_standby = site, is_standby
        if is_new:
            self._values = (
                _Values(site) if site.mqtt and not (backend.service.observing or is_standby) else None
            )
        if self._values:
            self._values.record(self._journal, None if backend.stale else snapshot, backend.alarm_list.alarms)
        if is_new:
            self._follow(site)

    def _follow(self, site: Site) -> None:
        if site.mqtt and self._values:
            from controller.mqtt.edge_node import EdgeNode

            offer = Offer(settings=site.mqtt, metrics=self._values.metrics)
            if self._node:
                self._node.offer(offer)
            else:
                self._node = EdgeNode(self._backend.service.state_dir, self._journal, offer, self._times)
            return
        self._drop_node()
        self._journal = Journal()
        if site.mqtt and not self._was_standby:
            message = (
                f"Nothing is published while observing, as {site.mqtt.node} may be the node of a live one"
            )
            log.info("mqtt_not_publishing", message=message)

    def _drop_node(self) -> None:
        node, self._node = self._node, None
        if node:
            node.stop(_TO_STOP)


@contextmanager
def publishing(backend: "ConsoleBackend", times: Times | None = None) -> Iterator[Publisher]:
    publisher = Publisher(backend, times or Times())
    publisher.start()
    try:
        yield publisher
    finally:
        publisher.stop()

"""The publisher and the real alarm list, on a stand-in for the service, with short waits."""

from contextlib import ExitStack
from dataclasses import replace

from controller.mqtt.publisher import publishing
from controller.mqtt.times import Times
from controller.service.console_backend import ConsoleBackend
from tests.controller.web.standin import StandIn, table
from tests.support.processes import wait_for

LEVEL = "tanks/north/level"
QUICK = Times(
    look=0.002, first_pause=0.02, longest_pause=0.05, lost=60, steady=0, between_births=0, for_subscribers=0
)


def site_at(port, make=table, scheme="mqtt", **keys):
    mqtt = {"url": f"{scheme}://127.0.0.1:{port}", "group": "Water", "node": "hill"} | keys
    return make(mqtt=mqtt, alarms={"delay": "0 s"})


class Node:
    def __init__(self, folder, site, observing=False, **times):
        self.service = StandIn(folder, site, observing)
        self.service.step()
        self.backend, self._stack = ConsoleBackend(self.service), ExitStack()
        self._stack.enter_context(self.backend.running())
        self._publisher = self._stack.enter_context(publishing(self.backend, replace(QUICK, **times)))

    def step(self, north):
        """Returns once the journal has it."""
        self.service.step(levels=[north, 1.0])

        def recorded():
            return {metric.name: value for metric, value in self._publisher._journal._current.items()}

        wait_for(lambda: recorded().get(LEVEL) == north)

    @property
    def lost(self):
        """The alarm, if it is active."""
        return next((a for a in self.backend.alarm_list.alarms if a.kind == "mqtt_lost" and a.active), None)

    def close(self):
        self._stack.close()
